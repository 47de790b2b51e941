import { batchesOf } from "../../base/batches";
import { declaredName, Parameters } from "../../database/internal";
import type { ConflictClause, UniqueIndex } from "../../database/internal";
import type { GuardedModel, Row } from "../tables/guarded-table";
import { among, bindable } from "../tables/table-key";
import type { Key } from "../tables/table-key";
import { UNKNOWN } from "./assignments";
import { IndexProbes } from "./index-probes";
import type { IndexProbe } from "./index-probes";
import type { Insertion } from "./insertion";
import { encodeKey } from "./key-code";
import type { Write } from "./write";

/** The values that one insertion has in one unique index. */
interface Probe extends IndexProbe {
  readonly insertion: Insertion;
}

/** Foresees which rows an upsert collides with. Only the statement itself can tell for sure. */
export class Collisions {
  /** The database finds no collision that equal values do not show, unless a rival or a trigger is at work. */
  isExact: boolean;
  private readonly probes: Probe[] = [];
  /** By the code of a row's key: the first probe that found it. */
  private readonly firstProbes = new Map<string, Probe>();

  static async of(
    write: Write,
    model: GuardedModel,
    clause: ConflictClause,
    insertions: readonly Insertion[],
  ): Promise<Collisions> {
    const { connection } = write;
    const { path } = model.table;
    const indexes = await connection.log.note(`unique indexes ${path}`, async () =>
      connection.dialect.inserts.uniqueIndexes?.(connection.select, path),
    );
    return new Collisions(write, model, clause, indexes ?? [{ columns: clause.target }], insertions);
  }

  private constructor(
    private readonly write: Write,
    private readonly model: GuardedModel,
    private readonly clause: ConflictClause,
    indexes: readonly UniqueIndex[],
    insertions: readonly Insertion[],
  ) {
    const { metadata, shape, table } = model;
    this.isExact = !clause.predicate && insertions.length > 0 && !indexes.some(({ isPrefix }) => isPrefix);
    for (const { columns: names } of indexes) {
      const places = names.flatMap((name) => (name && shape.columnNamed(declaredName(metadata, name))) || []);
      if (places.length === 0 || places.length < names.length) {
        this.isExact = false;
        continue;
      }
      const columns = places.map(({ column }) => column);
      const index = { columns, names: columns.map(({ databaseName }) => table.columnName(databaseName)) };
      for (const insertion of insertions) {
        const given = places.map(({ column }) => insertion.assignments.get(column.databaseName) ?? null);
        if (places.some(({ column }, at) => column.isGenerated && given[at] === null)) continue;
        // NULL may stand for a generated column's value, and an index may take NULLs for equal.
        const isKnown = given.every((value) => value !== null && value !== UNKNOWN);
        this.isExact &&= isKnown && places.every(({ values }, at) => values.isKept(given[at]));
        if (!isKnown) continue;
        const values = places.map(({ column }, at) => bindable(table.driver, column, given[at]));
        this.probes.push({ insertion, index, values });
      }
    }
  }

  /** For each insertion, what it collides by: the rows that it meets, and its values in each index. */
  marks(targets: ReadonlyMap<Insertion, readonly string[]>): Map<Insertion, string[]> {
    const marks = new Map([...targets].map(([insertion, codes]) => [insertion, [...codes]]));
    for (const { insertion, index, values } of this.probes)
      marks.get(insertion)!.push(index.names.join() + JSON.stringify(values));
    return marks;
  }

  /** The keys of the rows that each insertion meets now. It locks none: to lock an absent row would lock a gap. */
  async look(): Promise<Map<Insertion, Key[]>> {
    const met = await IndexProbes.find(this.write.connection, this.model.table, this.clause.predicate, this.probes);
    const found = new Map<Insertion, Key[]>();
    this.firstProbes.clear();
    for (const probe of this.probes) {
      for (const key of met.get(probe) ?? []) {
        if (!found.get(probe.insertion)?.push(key)) found.set(probe.insertion, [key]);
        const code = encodeKey(key);
        if (!this.firstProbes.has(code)) this.firstProbes.set(code, probe);
      }
    }
    return found;
  }

  /** Locks those of the rows that exist, in one order for all writers, and gives them by their keys' codes. */
  async lock(keys: readonly Key[]): Promise<Map<string, Row>> {
    const { write } = this;
    const { table } = this.model;
    const reader = write.reader(table);
    const distinct = [...new Map(keys.map((key) => [encodeKey(key), key]))];
    // Shorter first, which puts whole numbers in their own order.
    distinct.sort(([one], [other]) => one.length - other.length || (one < other ? -1 : 1));
    const rows = new Map<string, Row>();
    for (const batch of batchesOf(distinct)) {
      const selector = reader.byKeys(batch.map(([, key]) => key));
      await write.invariants.lockParentsOf(table, selector);
      if (write.connection.dialect.locksGaps) await this.lockIndexEntries(batch.map(([code]) => code));
      for (const row of await reader.read(selector, true)) rows.set(encodeKey(row.key), row);
    }
    return rows;
  }

  /** An upsert locks the index entry that it collides with before the row. The other way round would deadlock with it. */
  private async lockIndexEntries(codes: readonly string[]): Promise<void> {
    const { connection } = this.write;
    const { driver, key, path } = this.model.table;
    const probes = codes.flatMap((code) => this.firstProbes.get(code) ?? []);
    if (probes.every(({ index }) => index.names.every((name) => key.names.includes(name)))) return;
    const parameters = new Parameters(driver);
    const selects = probes.map(
      ({ index, values }) =>
        `(SELECT 1 FROM ${path} WHERE ${among(index.names, [values], parameters.bind)}${connection.dialect.lockClause})`,
    );
    await connection.execute(selects.join(" UNION ALL "), parameters.values);
  }
}
