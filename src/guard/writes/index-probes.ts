import type { ObjectLiteral } from "typeorm";
import { BATCH_SIZE, batchesOf } from "../../base/batches";
import { groupBy } from "../../base/group-by";
import { Parameters } from "../../database/internal";
import type { Bind, ColumnMetadata, Connection } from "../../database/internal";
import type { GuardedTable } from "../tables/guarded-table";
import { among } from "../tables/table-key";
import type { Key } from "../tables/table-key";

const PROBE = "state_graph_probe";
/** Up to here a SELECT for each probe, all in one statement, is faster than a second round trip. */
const FEW = 50;

interface ProbedIndex {
  readonly columns: readonly ColumnMetadata[];
  /** Escaped and qualified. */
  readonly names: readonly string[];
}

/** Values to look for in one unique index. */
export interface IndexProbe {
  readonly index: ProbedIndex;
  readonly values: readonly unknown[];
}

/** Finds the rows that have given values in unique indexes. The database says what is equal, since it knows the collation. */
export class IndexProbes<Own extends IndexProbe> {
  private readonly found = new Map<Own, Key[]>();

  /** `predicate` is that of a partial index. */
  static async find<Own extends IndexProbe>(
    connection: Connection,
    table: GuardedTable,
    predicate: string | undefined,
    probes: readonly Own[],
  ): Promise<ReadonlyMap<Own, readonly Key[]>> {
    const search = new IndexProbes<Own>(connection, table, predicate ? ` AND (${predicate})` : "");
    if (probes.length <= FEW) await search.oneByOne(probes);
    else for (const [index, own] of groupBy(probes, (probe) => probe.index)) await search.together(index, own);
    return search.found;
  }

  private constructor(
    private readonly connection: Connection,
    private readonly table: GuardedTable,
    private readonly inIndex: string,
  ) {}

  private async together(index: ProbedIndex, probes: readonly Own[]): Promise<void> {
    const { keyList, path } = this.table;
    const { inserts } = this.connection.dialect;
    const equal = index.names.map((name, at) => `${name} = ${PROBE}_${at}`).join(" AND ");
    // Several columns are joined by OR, which SQLite nests only so deep.
    for (const batch of batchesOf(probes, index.names.length === 1 ? 2 * BATCH_SIZE : BATCH_SIZE)) {
      if (!inserts.typedTuples) await this.bySpelling(index, batch);
      else {
        await this.noteNumbered(batch, (bind) => {
          const tuples = inserts.typedTuples!(
            PROBE,
            path,
            index.names,
            batch.map(({ values }) => values.map(bind)),
          );
          return `SELECT ${PROBE} AS probe, ${keyList} FROM ${tuples}, ${path} WHERE ${equal}${this.inIndex}`;
        });
      }
    }
  }

  /** A row is a probe's if it spells its values alike. Only if the other probes meet any row is each asked about. */
  private async bySpelling({ columns, names }: ProbedIndex, probes: readonly Own[]): Promise<void> {
    const { table } = this;
    const select = (list: string, some: readonly Own[]): Promise<ObjectLiteral[]> =>
      this.select((bind) => {
        const condition = among(
          names,
          some.map(({ values }) => values),
          bind,
        );
        return `SELECT ${list} FROM ${table.path} WHERE ${condition}${this.inIndex}`;
      });
    const texts = names.map((name, at) => `${this.connection.dialect.keyAsText(name, columns[at]!)} AS v${at}`);
    const records = await select(`${texts.join(", ")}, ${table.keyList}`, probes);
    if (records.length === 0) return;
    const spelt = groupBy(records, (record) => JSON.stringify(names.map((_name, at): unknown => record[`v${at}`])));
    const others: Own[] = [];
    for (const probe of probes) {
      const keys = spelt.get(JSON.stringify(probe.values))?.map((record) => table.toKey(record));
      if (keys) this.found.set(probe, keys);
      else others.push(probe);
    }
    if (others.length > 0 && (await select("1", others)).length > 0) await this.oneByOne(others);
  }

  /** SQLite joins no more SELECTs by UNION than a batch has. */
  private async oneByOne(probes: readonly Own[]): Promise<void> {
    const { keyList, path } = this.table;
    for (const batch of batchesOf(probes)) {
      await this.noteNumbered(batch, (bind) => {
        const select = ({ index, values }: Own, at: number): string =>
          `SELECT ${at} AS probe, ${keyList} FROM ${path} WHERE ${among(index.names, [values], bind)}${this.inIndex}`;
        return batch.map(select).join(" UNION ALL ");
      });
    }
  }

  /** The statement gives each row with the position of its probe. */
  private async noteNumbered(probes: readonly Own[], statement: (bind: Bind) => string): Promise<void> {
    for (const record of await this.select(statement)) {
      const [probe, key] = [probes[Number(record.probe)]!, this.table.toKey(record)];
      if (!this.found.get(probe)?.push(key)) this.found.set(probe, [key]);
    }
  }

  private select(statement: (bind: Bind) => string): Promise<ObjectLiteral[]> {
    const { bind, values } = new Parameters(this.table.driver);
    return this.connection.select(statement(bind), values);
  }
}
