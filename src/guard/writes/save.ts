import type { ObjectLiteral } from "typeorm";
import { batchesOf } from "../../base/batches";
import { isUnobserved } from "../../database/internal";
import type { Builder, Loaded, LoadSteps, PersistMethod, Turn } from "../../database/internal";
import { setSnapshot, snapshotOf } from "../../rules/snapshot";
import { isDatabasesRefusal } from "../constraints/constraints";
import { InvalidModelError } from "../guard-errors";
import type { GuardedModel, GuardedTable, Row } from "../tables/guarded-table";
import { refuseOthersRows } from "../tenants/tenant-saves";
import { EntityCopy, undoing } from "../tracking/entity-copy";
import type { Assignments } from "./assignments";
import { proposalFor } from "./entity-proposal";
import { ListedChildren } from "./listed-children";
import { loadOldRows } from "./old-rows";
import type { OldRow, OldRowsQuery } from "./old-rows";
import { markPendingKeys } from "./pending-keys";
import type { Statement } from "./statement";
import type { Write } from "./write";

/** What one save knows of one row. */
interface Known {
  readonly copies: EntityCopy[];
  /** The row as it was locked, until something may have written it. */
  row?: Row | undefined;
  /** Where the save has no transaction: the row after its latest automatic move, and whether it was written since. */
  moved?: { readonly row: Row; isRewritten: boolean };
}

/**
 * One call of `save`, `remove`, `softRemove` or `recover`. TypeORM's own SELECT becomes the lock, which costs no round
 * trip, and each of its statements is checked when it is about to be sent, after every listener has had its say.
 */
export class Save {
  private readonly known = new Map<GuardedTable, Map<string, Known>>();
  private readonly unclaimed = new Map<GuardedModel, Set<EntityCopy>>();
  /** The copies of new rows that are not yet known by their keys. */
  private inserted: EntityCopy[] = [];
  /** New rows, with the foreign keys that TypeORM has yet to fill in. */
  private readonly incomplete = new Map<EntityCopy, string[]>();
  private readonly children: ListedChildren;
  /** By table: the rows that were loaded before TypeORM began the transaction. */
  private readonly toLock: Row[][] = [];
  private writesSeen: number;
  private hasMoved = false;

  constructor(
    readonly write: Write,
    private readonly turn: Turn,
    private readonly method: PersistMethod,
    private readonly copies: readonly EntityCopy[],
    /** A row that the write has just locked and read. */
    private held?: Row,
  ) {
    this.children = new ListedChildren(write, copies);
    this.writesSeen = write.connection.writes;
    write.connection.log.add(undoing(copies));
    for (const copy of copies) {
      const model = write.core.catalog.modelOf(copy.shape.metadata);
      const parts = model && keyPartsOf(model, copy);
      if (parts) this.knownOf(model.table, model.table.key.identity(parts)).copies.push(copy);
    }
    write.watchOnlyIfReporting(copies);
    write.holdsChanges = write.core.catalog.isAudited;
  }

  /** Answers the SELECT with which TypeORM loads the old rows. */
  async load(model: GuardedModel, builder: Builder, ids: ObjectLiteral[], steps: LoadSteps): Promise<Loaded> {
    const { write } = this;
    const { table } = model;
    // A DELETE picks and locks its rows itself, and so does each statement in report mode.
    const locks = this.method !== "remove" && !write.isReporting(model);
    const query: OldRowsQuery = {
      model,
      keys: ids.map((id) => table.key.partsOf(id) ?? []),
      locks: locks && write.connection.depth > 0,
      wasLoaded: (parts) => this.knownOf(table, table.key.identity(parts)).copies.some((copy) => copy.hasSnapshot),
      held: this.held,
    };
    this.held = undefined;
    // Nothing keeps these entities, so they need no snapshots.
    if (isUnobserved(write.connection.dataSource)) builder.callListeners(false);
    const { loaded, rows } = await loadOldRows(write, query, steps);
    if (write.core.tenants.heldTo() !== undefined)
      refuseOthersRows(
        write.core,
        model.metadata,
        rows.map(({ row }) => row),
      );
    for (const old of rows) this.reconcile(old);
    if (locks && !query.locks && rows.length > 1) this.toLock.push(rows.map(({ row }) => row));
    return loaded;
  }

  /** Runs one of TypeORM's statements, alone on the connection. */
  statement(work: () => Promise<unknown>): Promise<unknown> {
    const { connection } = this.write;
    return connection.hold(this.turn, async (own) => {
      own.activity = this;
      this.write.stopIfRefused();
      if (connection.writes !== this.writesSeen) this.forgetRows();
      if (this.toLock.length > 0) await this.lockLoaded();
      const hear = (row: Row): void => {
        this.knownOf(row.model.table, row.model.identity(row.values)).moved = { row, isRewritten: false };
        this.hasMoved = true;
      };
      const result = await (connection.depth > 0 ? work() : this.write.core.automatic.overhear(connection, hear, work));
      this.writesSeen = connection.writes;
      return result;
    });
  }

  /** The row that an UPDATE of this save names, if it is still as it was locked. */
  lockedRowOf({ facts: { entities }, model: { table } }: Statement): Row | undefined {
    const parts = entities.length === 1 && table.key.partsOf(entities[0]!);
    return parts ? this.knownOf(table, table.key.identity(parts)).row : undefined;
  }

  /** The entity that a statement on this row comes from. */
  copyOf(row: Row, assignments: Assignments): EntityCopy | undefined {
    if (this.inserted.length > 0) this.fileInserted();
    const known = this.knownOf(row.model.table, row.model.identity(row.values));
    const { copies } = known;
    const copy =
      copies.length > 1 ? (copies.find((one) => !one.isJudged && gives(one, assignments)) ?? copies[0]) : copies[0];
    known.row = undefined;
    if (known.moved) known.moved.isRewritten = true;
    this.children.relink(row, assignments);
    if (!copy) return undefined;
    // The row was written after it was locked: it is twice in the batch, or a listener has been at it.
    if (copy.locked && copy.locked !== row && copy.hasSnapshot && !copy.isJudged) {
      const { shape, guarded } = row.model;
      const isStale = (index: number): boolean =>
        guarded[index]! &&
        shape.members[index]!.isAmong(assignments) &&
        !row.model.holds(row, index, copy.locked!.values[index]) &&
        !row.model.holds(row, index, (copy.locked!.beforeListeners ?? copy.locked!.values)[index]);
      this.write.refuseStale(
        row,
        shape.fields.filter((_field, index) => isStale(index)),
      );
    }
    copy.isJudged = true;
    return copy;
  }

  /** The entity that a new row comes from. TypeORM does not say, but two that give the same values are as good. */
  copyOfNew(model: GuardedModel, values: ObjectLiteral, assignments: Map<string, unknown>): EntityCopy | undefined {
    if (!this.unclaimed.has(model)) {
      this.unclaimed.set(model, new Set(this.copies.filter(({ shape, locked }) => shape === model.shape && !locked)));
    }
    const unclaimed = this.unclaimed.get(model)!;
    const copy = sourceAmong(unclaimed, values);
    if (!copy) return undefined;
    unclaimed.delete(copy);
    this.inserted.push(copy);
    const pending = markPendingKeys(copy, assignments, (related) =>
      this.copies.some(({ entity, parent }) => entity === related && (parent?.relation.isCascadeInsert ?? true)),
    );
    if (pending.length > 0) this.incomplete.set(copy, pending);
    copy.isJudged = true;
    return copy;
  }

  /** The foreign keys that a new row was inserted without, until the UPDATE that follows it. */
  pendingKeysOf(copy: EntityCopy | undefined): readonly string[] | undefined {
    return copy && this.incomplete.get(copy);
  }

  /** Whether an UPDATE only fills in foreign keys that were judged, as relations, with the row's insert. */
  completesInsert(copy: EntityCopy | undefined, model: GuardedModel, assignments: Assignments): boolean {
    const pending = copy && this.incomplete.get(copy);
    if (!pending) return false;
    this.incomplete.delete(copy);
    const names = [...assignments.keys()];
    const hasOwnRules = (name: string): boolean =>
      model.book.guardedFields.includes(model.shape.columnNamed(name)!.column.propertyPath) &&
      !model.metadata.hasRelationWithPropertyPath(model.shape.columnNamed(name)!.column.propertyPath);
    return names.length > 0 && names.every((name) => pending.includes(name) && !hasOwnRules(name));
  }

  finish(): void {
    for (const copy of this.copies) {
      copy.finish();
      if (this.method === "remove" && !copy.shape.metadata.hasId(copy.entity)) setSnapshot(copy.entity, undefined);
    }
    if (this.hasMoved) this.adoptMoves();
    this.write.core.automatic.followCopies(this.write, this.copies);
  }

  /** TypeORM stops at the first refused statement. This judges the entities that it never got to, and throws. */
  async refuseWhole(thrown: unknown): Promise<never> {
    const { write, copies, method } = this;
    const { constraints, options } = write.core;
    // The entities still show what listeners have made of them, as the refused statement does.
    const error = isDatabasesRefusal(thrown) ? constraints.inSave(thrown, copies) : thrown;
    if (!(error instanceof InvalidModelError)) throw error;
    if (error !== thrown && !write.isRefused && !write.isForced && options.mode === undefined) {
      write.refuse(error.violations);
      write.cause = error.cause;
    }
    if (!write.isRefused) throw error;
    await write.connection.hold(this.turn, async () => {
      for (const copy of copies.filter(({ isJudged }) => !isJudged)) {
        const proposal = proposalFor(write.core.catalog, copy, method, copy.locked, write.context);
        // Without the rows that were never written, a rule may well fail. The refusal stands either way.
        if (proposal) await write.check([proposal]).catch(() => undefined);
      }
    });
    const order = new Map(copies.map(({ path }, at) => [JSON.stringify(path), at]));
    const rank = (path: readonly unknown[]): number =>
      order.get(JSON.stringify(path)) ?? (path.length > 0 ? rank(path.slice(0, -1)) : copies.length);
    write.violations.sort((one, other) => rank(one.path) - rank(other.path));
    write.stopIfRefused();
    throw error;
  }

  /** Without a transaction, rows move as each statement commits, before TypeORM is done with the entities. */
  private adoptMoves(): void {
    for (const { entity, shape } of this.copies) {
      const table = this.write.core.catalog.modelOf(shape.metadata)?.table;
      const parts = table?.key.partsOf(entity);
      const moved = table && parts && this.knownOf(table, table.key.identity(parts)).moved;
      if (!moved) continue;
      const { row, isRewritten } = moved;
      const later = isRewritten && snapshotOf(entity, shape);
      new EntityCopy(entity, row.model.shape, []).adopt(later ? { ...row, values: [...later.values] } : row, []);
    }
  }

  private reconcile({ row, databaseEntity, isLocked }: OldRow): void {
    const known = this.knownOf(row.model.table, row.model.identity(row.values));
    known.row = isLocked ? row : undefined;
    for (const copy of known.copies) {
      if (copy.locked) continue;
      copy.locked = row;
      if (this.method !== "save" || !copy.isUpdatable) continue;
      this.write.refuseStale(row, copy.conflictsWith(row));
      copy.refresh(row, databaseEntity);
    }
  }

  /** TypeORM's statements come in the caller's order, in which two batches would deadlock. */
  private async lockLoaded(): Promise<void> {
    for (const rows of this.toLock.splice(0)) {
      const { table } = rows[0]!.model;
      const reader = this.write.reader(table);
      for (const batch of batchesOf(rows)) {
        const selector = reader.byKeys(batch.map(({ key }) => key));
        await this.write.invariants.lockParentsOf(table, selector);
        await reader.readKeys(selector, true);
      }
    }
  }

  /** TypeORM may update a row that it has just inserted, before it gives the entity its key. */
  private fileInserted(): void {
    for (const copy of this.inserted.splice(0)) {
      const model = this.write.core.catalog.modelOf(copy.shape.metadata)!;
      const values = snapshotOf(copy.entity, copy.shape)?.values;
      const known = values && this.knownOf(model.table, model.identity(values));
      if (known && !known.copies.includes(copy)) known.copies.push(copy);
    }
  }

  private knownOf(table: GuardedTable, identity: string): Known {
    let rows = this.known.get(table);
    if (!rows) this.known.set(table, (rows = new Map<string, Known>()));
    let known = rows.get(identity);
    if (!known) rows.set(identity, (known = { copies: [], row: undefined }));
    return known;
  }

  private forgetRows(): void {
    for (const rows of this.known.values()) for (const known of rows.values()) known.row = undefined;
  }
}

/** A key that is a relation to the parent is filled in from the parent, as TypeORM does. */
function keyPartsOf({ table }: GuardedModel, copy: EntityCopy): unknown[] | undefined {
  return table.key.partsOf(copy.entity) ?? (copy.parent && table.key.partsOf(copy.source));
}

/**
 * References are not compared, since TypeORM fills some in, so their order tells such rows apart. It keeps that order,
 * except that it may insert the rows without any value last.
 */
function sourceAmong(copies: Iterable<EntityCopy>, values: ObjectLiteral): EntityCopy | undefined {
  let blank: EntityCopy | undefined;
  for (const copy of copies) {
    if (!isSourceOf(copy, values)) continue;
    if (copy.parent || !isBlank(copy, copy.entity) || isBlank(copy, values)) return copy;
    blank ??= copy;
  }
  return blank;
}

const isBlank = ({ shape }: EntityCopy, values: ObjectLiteral): boolean =>
  shape.members.every((field) => field.columns[0]!.isDiscriminator || field.get(values) === undefined);

function isSourceOf({ entity, shape }: EntityCopy, values: ObjectLiteral): boolean {
  return shape.members.every((field) => {
    const { referencedColumn, isDiscriminator } = field.columns[0]!;
    return referencedColumn || isDiscriminator || field.same(field.get(entity), field.get(values));
  });
}

function gives({ entity, shape }: EntityCopy, assignments: Assignments): boolean {
  return shape.members.every((field) => {
    const { referencedColumn, databaseName } = field.columns[0]!;
    return (
      referencedColumn || !assignments.has(databaseName) || field.same(field.get(entity), assignments.get(databaseName))
    );
  });
}
