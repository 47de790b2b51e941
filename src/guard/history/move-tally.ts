import type { Bind, Connection, OwnTable } from "../../database/internal";
import type { StoredTransition } from "./history-entities";

/** How many ids one statement covers. */
const IDS_AT_A_TIME = 100_000;

/** The records that say the same, letter for letter. */
export interface MoveTally extends Pick<StoredTransition, "isCreation" | "fromState" | "toState" | "forced"> {
  readonly count: number;
  readonly lastAt: Date;
}

/** Some tallies of a longer count, and the share of it that is done with them. */
export interface TallyBatch {
  readonly tallies: readonly MoveTally[];
  readonly done: number;
}

/** Counts the records of one field in SQL. Each statement gives at most `limit` tallies. */
export class MoveCounter {
  constructor(
    private readonly transitions: OwnTable<StoredTransition>,
    private readonly field: { readonly tableName: string; readonly name: string },
    private readonly limit: number,
  ) {}

  /** All records that are there when it starts, a range of ids at a time. */
  async *all(connection: Connection): AsyncGenerator<TallyBatch> {
    const { path, names } = this.transitions;
    const idAt = async (end: "MIN" | "MAX", from: number): Promise<number | null> => {
      const sql = `SELECT ${end}(${names.id}) AS id FROM ${path} WHERE ${names.id} >= ${from}`;
      return (await this.transitions.read(connection, () => sql))[0]!.id;
    };
    const [first, last] = [await idAt("MIN", 0), await idAt("MAX", 0)];
    if (first === null || last === null) return;
    for (let start: number | null = first; start !== null && start <= last;) {
      const end = Math.min(start + IDS_AT_A_TIME - 1, last);
      const range = `${names.id} BETWEEN ${start} AND ${end}`;
      // COALESCE hides the index by table from the planner, which would read all of that for each range.
      const tallies = await this.tally(
        connection,
        (bind) => `${range} AND COALESCE(${names.tableName}, '') = ${bind(this.field.tableName)}`,
      );
      yield { tallies, done: (end - first + 1) / (last - first + 1) };
      start = await idAt("MIN", end + 1);
    }
  }

  ofRows(connection: Connection, rowKeys: readonly string[]): Promise<MoveTally[]> {
    const { tableName, rowKey } = this.transitions.names;
    return this.tally(
      connection,
      (bind) => `${tableName} = ${bind(this.field.tableName)} AND ${rowKey} IN (${rowKeys.map(bind).join(", ")})`,
    );
  }

  private async tally(connection: Connection, condition: (bind: Bind) => string): Promise<MoveTally[]> {
    const { transitions } = this;
    const { path, names } = transitions;
    const alike = ["isCreation", "fromState", "toState", "forced"] as const;
    const columns = alike.map((name) => names[name]).join(", ");
    const groups: (StoredTransition & { total?: unknown })[] = await transitions.read(
      connection,
      (bind) =>
        `SELECT ${transitions.select([...alike, "createdAt"])}, total FROM (` +
        `SELECT ${columns}, MAX(${names.createdAt}) AS ${names.createdAt}, COUNT(*) AS total FROM ${path} ` +
        `WHERE ${condition(bind)} AND ${names.field} = ${bind(this.field.name)} ` +
        // MariaDB's comparison ignores trailing spaces.
        `GROUP BY ${columns}, LENGTH(${names.fromState}), LENGTH(${names.toState}) LIMIT ${this.limit}) t`,
    );
    return groups.map(({ total, createdAt, ...move }) => ({ ...move, count: Number(total), lastAt: createdAt }));
  }
}
