import type { ObjectLiteral } from "typeorm";
import { BATCH_SIZE, batchesOf } from "../../base/batches";
import type { InvariantDeclaration } from "../../rules/declaration";
import type { GuardedTable } from "../tables/guarded-table";
import type { Selector } from "../../database/internal";
import type { Key } from "../tables/table-key";
import { noteWarnings } from "../warnings";
import type { Proposal } from "../writes/proposal";
import type { Write } from "../writes/write";
import { checkInvariants } from "./invariant-check";
import { ReadAhead } from "./read-ahead";
import type { Booking } from "./read-ahead";
import { noteTouched } from "./related-rows";
import { boundTuples, tuplesOf } from "./watch";
import type { Watch } from "./watch";

/** The values that a row has at the moments that matter. */
type Versions = (proposal: Proposal) => (readonly unknown[] | undefined)[];

/**
 * Locks the parents that one write bears on, and books their invariants and automatic moves for the end of the transaction. Parents are
 * locked before their children are written: a child's foreign key takes a shared lock on its parent, and two writers
 * who both hold that could never get the exclusive one.
 */
export class InvariantKeeper {
  constructor(private readonly write: Write) {}

  /** Before rows are locked, locks the parents that they have now, so that every writer goes from parent to child. */
  async lockParentsOf(table: GuardedTable, selector: Selector): Promise<void> {
    if (this.write.isForced) return;
    const reader = this.write.reader(table);
    for (const watch of table.watches) {
      const list = watch.columns
        .map(({ databaseName }, at) => `${table.columnName(databaseName)} AS c${at}`)
        .join(", ");
      const records = await reader.select(list, { ...selector, limit: selector.limit ?? BATCH_SIZE });
      const values = (raw: ObjectLiteral): unknown[] =>
        watch.columns.map((column, at): unknown => table.driver.prepareHydratedValue(raw[`c${at}`], column));
      await this.lock(watch, records.map(values));
    }
  }

  /** Before rows are written: the parents that they have and will have. A delete may take the way to them with it. */
  async lockParents(proposals: readonly Proposal[]): Promise<void> {
    await this.bookParents(proposals, ({ change }) => [change.before, change.after]);
  }

  /** After rows are written: their own invariants, and the parents that only the database could tell. */
  async schedule(table: GuardedTable, proposals: readonly Proposal[]): Promise<void> {
    if (this.write.isForced) return;
    for (const { model, stored } of proposals) {
      if (stored) this.book(table, stored.key, model.book.invariants);
      if (stored && model.hasAutoMoves) this.write.core.automatic.bookWritten(this.write, stored);
    }
    await this.bookParents(proposals, ({ isKept, before, stored }) => (isKept && before ? [] : [stored?.values]));
  }

  /** Runs now what the transaction has booked since this was last called. It runs before the commit all the same. */
  async checkBooked(): Promise<void> {
    await this.write.connection.log.makeLastWrites();
    const unchecked = this.unchecked();
    const reader = new ReadAhead(this.write.core, this.write.connection, [...unchecked]);
    unchecked.clear();
    for (const position of reader.bookings.keys()) await checkInvariants(reader, position);
  }

  private unchecked(): Set<Booking> {
    return this.write.connection.log.note(InvariantKeeper, () => new Set());
  }

  private async bookParents(proposals: readonly Proposal[], versions: Versions): Promise<void> {
    const table = proposals[0]?.model.table;
    if (!table || this.write.isForced) return;
    for (const watch of table.watches) {
      const tuples = proposals.flatMap((proposal) => tuplesOf(watch, proposal.model.shape, versions(proposal)));
      const keys = await this.lock(watch, tuples);
      const { watcher } = watch;
      const parents = this.parentTable(watch);
      const written = proposals.flatMap((proposal) => {
        const row = proposal.before ?? proposal.stored;
        return row ? { key: row.key, tuples: tuplesOf(watch, proposal.model.shape, versions(proposal)) } : [];
      });
      noteTouched(this.write.connection, watch, parents, keys, written);
      for (const key of keys) {
        if (watcher.kind === "invariant") this.book(parents, key, [watcher]);
        else this.write.core.automatic.book(this.write, parents, key);
      }
    }
  }

  private parentTable({ parent }: Watch): GuardedTable {
    return this.write.core.catalog.modelOf(parent)!.table;
  }

  private async lock(watch: Watch, tuples: readonly unknown[][]): Promise<Key[]> {
    const parents = this.parentTable(watch);
    const reader = this.write.reader(parents);
    const bound = boundTuples(watch, tuples);
    await this.lockAncestors(watch, bound);
    const held = this.heldIn(parents);
    // A save locks the parents of all its rows at once, and then comes back with each row.
    const known = bound.length === 1 && watch.holdsParentKey && held.get(parents.key.text(bound[0] as Key));
    if (known) return [known];
    const keys: Key[] = [];
    for (const batch of batchesOf(bound))
      keys.push(
        ...(await reader.readKeys(
          reader.where((bind) => watch.parents(batch, bind)),
          true,
        )),
      );
    for (const key of keys) held.set(parents.key.text(key), key);
    // A rollback to a savepoint may give the locks up.
    if (keys.length > 0 && this.write.connection.depth > 0) this.write.connection.log.add({ undo: () => held.clear() });
    return keys;
  }

  /** The rows of a table that this write has locked as parents in the open transaction, by the text of their keys. */
  private heldIn(table: GuardedTable): Map<string, Key> {
    const { depth, log } = this.write.connection;
    if (depth === 0) return new Map();
    const tables = log.note(this, () => new Map<GuardedTable, Map<string, Key>>());
    if (!tables.has(table)) tables.set(table, new Map());
    return tables.get(table)!;
  }

  /** A parent that moves by itself is written in turn, so its own parents come before it. */
  private async lockAncestors(watch: Watch, tuples: readonly unknown[][]): Promise<void> {
    const parents = this.parentTable(watch);
    if (parents.watches.length === 0 || !parents.models.some(({ hasAutoMoves }) => hasAutoMoves)) return;
    // A transaction climbs from each row once, which also ends a circle.
    const { log } = this.write.connection;
    const visited = log.note(watch, () => new Set<string>());
    const fresh = tuples.filter((tuple) => !visited.has(JSON.stringify(tuple)));
    const names = fresh.map((tuple) => JSON.stringify(tuple));
    for (const name of names) visited.add(name);
    log.add({ undo: () => names.forEach((name) => visited.delete(name)) });
    const reader = this.write.reader(parents);
    for (const batch of batchesOf(fresh))
      await this.lockParentsOf(
        parents,
        reader.where((bind) => watch.parents(batch, bind)),
      );
  }

  /** However many writes of a transaction bear on a row, each of its invariants runs once. */
  private book(table: GuardedTable, key: Key, invariants: readonly InvariantDeclaration[]): void {
    if (invariants.length === 0) return;
    const { core, connection, context } = this.write;
    const { log } = connection;
    const booking = log.note(`invariants ${table.path} ${table.key.text(key)}`, () => {
      const { bookings, reader } = log.note(ReadAhead, () => {
        const all: Booking[] = [];
        return { bookings: all, reader: new ReadAhead(core, connection, all) };
      });
      const made = { table, key, context, due: new Set<InvariantDeclaration>() };
      const position = bookings.push(made) - 1;
      // They may run earlier too, but warn only here.
      const beforeCommit = async (): Promise<void> => {
        const warnings = await checkInvariants(reader, position);
        noteWarnings(connection, () => warnings);
      };
      log.add({ beforeCommit, undo: () => bookings.pop() });
      return made;
    });
    for (const invariant of invariants) booking.due.add(invariant);
    this.unchecked().add(booking);
  }
}
