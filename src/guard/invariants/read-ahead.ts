import type { ObjectLiteral } from "typeorm";
import { BATCH_SIZE } from "../../base/batches";
import { groupBy } from "../../base/group-by";
import type { Connection } from "../../database/internal";
import type { InvariantDeclaration } from "../../rules/declaration";
import type { WriteContext } from "../../rules/write-context";
import type { GuardCore } from "../guard-core";
import type { GuardedTable, Row } from "../tables/guarded-table";
import { RowReader } from "../tables/row-reader";
import type { Key } from "../tables/table-key";
import { loadAllLocked, lockedBy } from "./load-related";
import { RelatedRows } from "./related-rows";

/** Nothing tells yet how many related rows each row has. */
const FIRST_BATCH = 16;
/** Later batches are sized to hold about this many. */
const RELATED_AT_ONCE = 20_000;

/** A locked row whose invariants are to run. */
export interface Booking {
  readonly table: GuardedTable;
  readonly key: Key;
  readonly context: WriteContext;
  readonly due: ReadonlySet<InvariantDeclaration>;
}

/** What they are to see. */
export interface Subject {
  readonly row: Row;
  readonly entity: ObjectLiteral;
  readonly invariants: readonly InvariantDeclaration[];
  /** One for each invariant. */
  readonly related: readonly RelatedRows[];
}

export async function subjectOf(
  connection: Connection,
  row: Row,
  entity: ObjectLiteral,
  invariants: readonly InvariantDeclaration[],
): Promise<Subject> {
  const related = invariants.map((invariant) => new RelatedRows(connection, row, invariant));
  for (const rows of related) await rows.prepare();
  return { row, entity, invariants, related };
}

export function dueFor(row: Row | undefined, { due }: Booking): InvariantDeclaration[] {
  return row?.model.book.invariants.filter((invariant) => due.has(invariant)) ?? [];
}

/** Reads a booking's row and relations together with those of the bookings after it, in a few statements for all. */
export class ReadAhead {
  /** `undefined` for a row that is gone, or has nothing to check. */
  private readonly ready = new Map<Booking, Subject | undefined>();
  /** The connection's count of writes when those were read. */
  private writes = 0;
  private readonly sizes = new Map<GuardedTable, number>();
  private isSpoilt = false;

  constructor(
    readonly core: GuardCore,
    readonly connection: Connection,
    readonly bookings: readonly Booking[],
  ) {}

  /** Drops what has been read. */
  forget(): void {
    this.ready.clear();
  }

  /** A reported row is read and judged in a savepoint of its own, and so alone. */
  covers({ table, context }: Booking): boolean {
    return !table.models.some(({ name }) => this.core.isReporting(name, context));
  }

  async take(position: number): Promise<Subject | undefined> {
    const { ready } = this;
    const booking = this.bookings[position]!;
    // An invariant that writes may change any row, and the next one would too.
    if (ready.size > 0 && this.connection.writes !== this.writes) {
      this.isSpoilt = true;
      ready.clear();
    }
    if (!ready.has(booking)) await this.read(this.batchFrom(position));
    const subject = ready.get(booking);
    ready.delete(booking);
    return subject;
  }

  /** A write to children and their parents books the rows of several tables in turns. */
  private batchFrom(position: number): Booking[] {
    const { bookings } = this;
    const first = bookings[position]!;
    const size = this.isSpoilt ? 1 : (this.sizes.get(first.table) ?? FIRST_BATCH);
    const batch = [first];
    for (let at = position + 1; at < bookings.length && batch.length < size; at++)
      if (bookings[at]!.table === first.table && this.covers(bookings[at]!)) batch.push(bookings[at]!);
    return batch;
  }

  private async read(batch: readonly Booking[]): Promise<void> {
    const { connection, ready } = this;
    const { table } = batch[0]!;
    const rows = await this.rowsOf(batch);
    const due = batch.flatMap((booking, at) => {
      const invariants = dueFor(rows[at], booking);
      return invariants.length > 0 ? { booking, row: rows[at]!, invariants } : [];
    });
    const kinds = groupBy(due, ({ row: { model }, invariants }) =>
      [model.name, ...invariants.map((one) => model.book.invariants.indexOf(one))].join(),
    );
    const subjects = new Map<Booking, Subject>();
    let related = 0;
    for (const alike of kinds.values()) {
      const relations = lockedBy(connection, alike[0]!.row, alike[0]!.invariants);
      const entities = await loadAllLocked(
        connection,
        alike.map(({ row }) => row),
        relations,
        false,
      );
      for (const [at, { booking, row, invariants }] of alike.entries()) {
        const entity = entities[at];
        if (!entity) continue;
        subjects.set(booking, await subjectOf(connection, row, entity, invariants));
        for (const relation of relations) related += (relation.getEntityValue(entity) as unknown[] | null)?.length ?? 1;
      }
    }
    for (const booking of batch) ready.set(booking, subjects.get(booking));
    this.writes = connection.writes;
    this.sizes.set(table, Math.min(BATCH_SIZE, Math.ceil((RELATED_AT_ONCE * batch.length) / (related + 1))));
  }

  private async rowsOf(batch: readonly Booking[]): Promise<(Row | undefined)[]> {
    const { table } = batch[0]!;
    const reader = new RowReader(this.connection, table);
    const read = await reader.readLocked(batch.map(({ key }) => key));
    if (batch.length === 1) return read;
    const byKey = new Map(read.map((row) => [table.key.text(row.key), row]));
    const rows = batch.map(({ key }) => byKey.get(table.key.text(key)));
    if (rows.filter(Boolean).length === read.length) return rows;
    // Under a lenient collation, a key may have been spelt anew since it was booked.
    for (const [at, { key }] of batch.entries()) rows[at] ??= (await reader.readLocked([key]))[0];
    return rows;
  }
}
