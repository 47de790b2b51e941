import type { Bind, Connection, OwnTable } from "../../database/internal";
import type { StoredTransition } from "./history-entities";
import { ofTenant } from "./stored-context";

/** The most records, of whatever field, that are searched for the ends of stays. */
const WINDOW = 5000;
/** A longer period is searched in this many runs of ids, evenly spread. */
const RUNS = 50;

/** The record by which a row left a state. */
export type Exit = Pick<StoredTransition, "id" | "fromState">;

/** The same, with the record by which the row had entered a state before it, if that is still there. */
export interface RecordedStay {
  readonly rowKey: string;
  readonly left: string;
  readonly entered: string | null;
  readonly ms: number;
}

/** Which records count. */
export interface StayFilter {
  readonly tableName: string;
  readonly field: string;
  readonly tenant: string | undefined;
  readonly since: Date | undefined;
}

/** Finds stays in history at a cost that does not grow with it, through its primary key and its index by row. */
export class StayReader {
  constructor(
    private readonly transitions: OwnTable<StoredTransition>,
    private readonly connection: Connection,
    private readonly filter: StayFilter,
  ) {}

  /** The period's exits, or those of an even sample of it. */
  async exits(): Promise<{ exits: Exit[]; isSample: boolean }> {
    const { path, names } = this.transitions;
    const [first, last] = [
      await this.recordAt(`ORDER BY ${names.id}`),
      await this.recordAt(`ORDER BY ${names.id} DESC`),
    ];
    if (!first || !last) return { exits: [], isSample: false };
    const start = await this.startOfPeriod(first.id, last.id);
    const isSample = (await this.recordAt(`WHERE ${names.id} >= ${start} ORDER BY ${names.id}`, WINDOW)) !== undefined;
    const [runs, length] = isSample ? [RUNS, WINDOW / RUNS] : [1, last.id - start + 1];
    const step = (last.id - start + 1) / runs;
    const columns = [
      names.id,
      names.tableName,
      names.field,
      names.tenant,
      names.fromState,
      names.toState,
      names.createdAt,
    ];
    const ranges = Array.from({ length: runs }, (_, run) => {
      // Equal steps could meet the same hour of every day, so each run is shifted within its step.
      const low = start + Math.floor(run * step + ((run * Math.SQRT2) % 1) * (step - length));
      return `SELECT ${columns.join(", ")} FROM ${path} WHERE ${names.id} BETWEEN ${low} AND ${low + length - 1}`;
    });
    // COALESCE hides the index by table from the planner, which would read all of that for each run.
    const exits = await this.exitsIn(`(${ranges.join(" UNION ALL ")})`, (bind) => {
      return `COALESCE(t.${names.tableName}, '') = ${bind(this.filter.tableName)}`;
    });
    return { exits, isSample };
  }

  /** All the period's exits of these rows, unless there are too many. */
  async exitsOf(rowKeys: readonly string[]): Promise<Exit[] | undefined> {
    const { path, names } = this.transitions;
    const exits = await this.exitsIn(path, (bind) => {
      return `t.${names.tableName} = ${bind(this.filter.tableName)} AND t.${names.rowKey} IN (${rowKeys.map(bind).join(", ")})`;
    });
    return exits.length > WINDOW ? undefined : exits;
  }

  async staysEndedBy(exits: readonly Exit[]): Promise<RecordedStay[]> {
    if (exits.length === 0) return [];
    const { transitions } = this;
    const { path, names } = transitions;
    const same = [names.tableName, names.rowKey, names.field].map((name) => `e.${name} = t.${name}`).join(" AND ");
    // Ordering as the index does keeps the planner from walking the whole table backwards.
    const order = [names.tableName, names.rowKey, names.id].map((name) => `e.${name} DESC`).join(", ");
    const entry =
      `SELECT e.${names.id} FROM ${path} e WHERE ${same} AND e.${names.id} < t.${names.id} ` +
      `AND COALESCE(e.${names.fromState} <> e.${names.toState}, TRUE) ORDER BY ${order} LIMIT 1`;
    const ends: (StoredTransition & { entry?: unknown })[] = await transitions.read(
      this.connection,
      () =>
        `SELECT ${transitions.select(["rowKey", "fromState", "createdAt"], "t")}, (${entry}) AS entry FROM ${path} t ` +
        `WHERE t.${names.id} IN (${exits.map(({ id }) => id).join(", ")})`,
    );
    const ids = ends.flatMap((end) => (end.entry === null ? [] : Number(end.entry)));
    const starts = await transitions.read(
      this.connection,
      () =>
        `SELECT ${transitions.select(["id", "toState", "createdAt"])} FROM ${path} WHERE ${names.id} IN (${ids.join(", ") || "NULL"})`,
    );
    const byId = new Map(starts.map((start) => [start.id, start]));
    return ends.map((end) => {
      const start = byId.get(Number(end.entry));
      // Two processes' clocks may disagree.
      const ms = start ? Math.max(0, end.createdAt.getTime() - start.createdAt.getTime()) : 0;
      return { rowKey: end.rowKey, left: end.fromState!, entered: start?.toState ?? null, ms };
    });
  }

  /** History has no index by time, but its ids rise with time, so halving finds one shortly before the period. */
  private async startOfPeriod(first: number, last: number): Promise<number> {
    const { since } = this.filter;
    const { id } = this.transitions.names;
    if (!since || last - first < WINDOW) return first;
    let [low, high] = [first, last];
    while (high - low > WINDOW / 10) {
      const middle = Math.floor((low + high) / 2);
      const record = await this.recordAt(`WHERE ${id} >= ${middle} ORDER BY ${id}`);
      if (record && record.createdAt < since) low = middle;
      else high = middle;
    }
    return low;
  }

  private async recordAt(clauses: string, offset = 0): Promise<StoredTransition | undefined> {
    const { transitions } = this;
    const sql = `SELECT ${transitions.select(["id", "createdAt"])} FROM ${transitions.path} ${clauses} LIMIT 1 OFFSET ${offset}`;
    return (await transitions.read(this.connection, () => sql))[0];
  }

  /** Neither a creation nor a self-edge leaves a state. */
  private async exitsIn(source: string, condition: (bind: Bind) => string): Promise<Exit[]> {
    const { transitions } = this;
    const { names } = transitions;
    const { field, tenant, since } = this.filter;
    const { records } = await transitions.execute(
      this.connection,
      (bind) =>
        `SELECT ${transitions.select(["id", "fromState"], "t")} FROM ${source} t WHERE ${condition(bind)} ` +
        `AND t.${names.field} = ${bind(field)} AND ${ofTenant(`t.${names.tenant}`, tenant, bind)} ` +
        (since ? `AND t.${names.createdAt} >= ${bind(transitions.toStored("createdAt", since))} ` : "") +
        `AND t.${names.fromState} <> t.${names.toState} LIMIT ${WINDOW + 1}`,
    );
    return records as Exit[];
  }
}
