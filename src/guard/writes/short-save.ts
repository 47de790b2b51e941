import type { EntityMetadata, ObjectLiteral, QueryResult } from "typeorm";
import { attempt } from "../../base/attempt";
import { hasListeners, hearsStatements } from "../../database/internal";
import type { PersistCall } from "../../database/internal";
import { snapshotOf } from "../../rules/snapshot";
import { writtenByUpdate } from "../constraints/written-rows";
import type { GuardCore } from "../guard-core";
import type { GuardedModel, Row } from "../tables/guarded-table";
import type { Key } from "../tables/table-key";
import { EntityCopy, undoing } from "../tracking/entity-copy";
import { givenAssignments } from "./assignments";
import type { Assignments } from "./assignments";
import { oneStatement } from "./one-statement";
import { plainEdits } from "./plain-edits";
import { builtUpdate, plainUpdate } from "./plain-update";
import type { UpdateTarget } from "./plain-update";
import { Proposal } from "./proposal";
import { writeRows } from "./row-write";
import type { Sender } from "./row-write";
import { mayGoUnlocked, writeUnlocked } from "./unlocked-write";
import type { UnlockedRow } from "./unlocked-write";
import type { Write } from "./write";

/**
 * A `save` of one loaded entity that changes only its own columns, made without TypeORM's planning and builders. Until
 * its row is written it leaves the entity alone, so it can give way to the general `Save` at any step before that.
 */
export class ShortSave {
  /** The row that `locked` has locked and then left to the general way. */
  held: Row | undefined;
  private readonly key: Key;

  /** `undefined` where the result might differ from TypeORM's, or the application's code could tell. */
  static of(core: GuardCore, { method, given, options }: PersistCall, metadata: EntityMetadata): ShortSave | undefined {
    const model = core.catalog.modelOf(metadata);
    if (method !== "save" || !model || !core.alwaysEnforces || core.bypass) return undefined;
    if (options?.reload === false || options?.data) return undefined;
    if (hasListeners(metadata, "Update") || hasListeners(metadata, "Load") || hearsStatements(metadata.connection))
      return undefined;
    const edits = editsOf(core, model, given as ObjectLiteral);
    return edits && new ShortSave(core, model, given as ObjectLiteral, edits);
  }

  private constructor(
    private readonly core: GuardCore,
    private readonly model: GuardedModel,
    private readonly entity: ObjectLiteral,
    /** Going by the snapshot, and once the row is read by that. */
    private edits: Assignments,
  ) {
    this.key = model.table.key.bindable(model.table.key.partsOf(entity)!);
  }

  /** Tries with no transaction, if none is needed. Gives `true` if that was enough, and otherwise changes nothing. */
  unlocked(): Promise<boolean | undefined> | undefined {
    const { core, model, entity } = this;
    const { dialect, dataSource } = core.database;
    // A client that gave up on a statement that waits for a rival's lock could no longer roll it back.
    if (!dialect.rowVersion || dialect.abandonsStatements?.(dataSource) || model.hasDatedTimers) return undefined;
    const goals: unknown[] = [];
    for (const field of model.shape.members) {
      const value = this.edits.get(field.columns[0]!.databaseName);
      if (value === undefined) continue;
      const graph = model.book.graphs.get(field.path)?.graph;
      if (graph && (core.hooks.covers(model, "inside") || core.recorders.some((one) => one.records(model, field.path))))
        return undefined;
      goals.push(graph?.resolve(value, field.parts[0]!.isNumeric) ?? field);
    }
    if (!mayGoUnlocked(core, model.table, goals)) return undefined;
    const foreseen = this.edits;
    const label = { entityName: model.name, operation: "save" };
    return writeUnlocked(core, label, {
      model,
      key: this.key,
      entity,
      isSave: true,
      // A save that has nothing to write reads the row, to refresh a stale copy.
      guess: (_write, remembered) =>
        remembered && this.isOwned(remembered.row) && this.takeEdits(remembered.row)?.size ? remembered : undefined,
      run: (write, found) => this.tryUnlocked(write, found, goals, foreseen),
    });
  }

  /** Tries in the write's transaction. `false`, with nothing changed, if the save has to go the general way. */
  async locked(write: Write): Promise<boolean> {
    const { core, connection } = write;
    if (connection.depth === 0) return false;
    const [row] = await write.lock(this.model.table, [this.key]);
    const copy = row && this.copyOver(write, row);
    if (!copy) return ((this.held = row), false);

    connection.log.add(undoing([copy]));
    if (this.edits.size > 0) {
      const sender = new LockedSender(write, this);
      await writeRows(write, [this.propose(write, row, copy)], sender).catch((error) => this.explain(write, error));
      this.showWritten(sender.automatic);
    } else copy.refresh(row, undefined);
    copy.finish();
    core.automatic.followCopies(write, [copy]);
    return true;
  }

  /** The UPDATE of the edits, and of what events and stamps have added to them. */
  update(proposal: Proposal, target: UpdateTarget): [string, unknown[]] {
    const { model, edits } = this;
    const { shape } = model;
    const { unsent } = proposal;
    if (unsent.size === 0) return plainUpdate(model, edits, target)!;
    const values = shape.withValues(this.editedValues(), unsent);
    proposal.noteSent();
    return (
      plainUpdate(model, givenAssignments(shape, values), target) ?? builtUpdate(this.core.net, model, values, target)
    );
  }

  private async tryUnlocked(
    write: Write,
    found: UnlockedRow | undefined,
    goals: readonly unknown[],
    foreseen: Assignments,
  ): Promise<boolean> {
    const { core, model } = this;
    try {
      const copy = found && (found.isGuess ? this.copyOf(found.row) : this.copyOver(write, found.row));
      // What needs a transaction was told from the edits as they were.
      if (!copy || [...this.edits.keys()].some((name) => !foreseen.has(name))) return false;
      if (this.edits.size === 0) return (copy.refresh(found.row, undefined), true);
      // Handlers may come and go while the statement is under way.
      let readsRow = false;
      const sender = oneStatement(write, found, {
        goals,
        update: (proposal, condition) => this.update(proposal, condition),
        returning: (proposal) => {
          readsRow = core.hooks.awaits(proposal);
          return readsRow ? model.table.selectList : model.automaticList || "1";
        },
        take: (proposal, record) => {
          if (readsRow) proposal.readStored(model.table.toRow(record));
          else proposal.assumeStored();
          this.showWritten(record);
          copy.finish();
        },
        skipped: (proposal) => {
          proposal.readStored(found.row);
          this.showWritten(undefined);
          copy.finish();
        },
        doubt: () => copy.doubt(),
      });
      await writeRows(write, [this.propose(write, found.row, copy)], sender);
      return true;
    } catch (error) {
      return this.explain(write, error);
    }
  }

  /** The entity as a copy of the row that was read, if its edits are still plain ones. Throws if they conflict. */
  private copyOver(write: Write, row: Row): EntityCopy | undefined {
    if (!this.isOwned(row)) return undefined;
    const copy = this.copyOf(row);
    write.refuseStale(row, copy.conflictsWith(row));
    return this.takeEdits(row) && copy;
  }

  private copyOf(row: Row): EntityCopy {
    const copy = new EntityCopy(this.entity, this.model.shape, []);
    copy.locked = row;
    return copy;
  }

  private isOwned(row: Row): boolean {
    return this.core.tenants.over(this.model.metadata)?.ownsRow(row) !== false;
  }

  private takeEdits(row: Row): Assignments | undefined {
    const edits = editsOf(this.core, this.model, this.entity, row);
    if (edits) this.edits = edits;
    return edits;
  }

  private propose({ context }: Write, row: Row, copy: EntityCopy): Proposal {
    return new Proposal(this.model, row, this.edits, { context, copy });
  }

  private editedValues(): ObjectLiteral {
    const values = {};
    for (const field of this.model.shape.members) {
      const value = this.edits.get(field.columns[0]!.databaseName);
      if (value !== undefined) field.put(values, value);
    }
    return values;
  }

  private async explain({ connection }: Write, error: unknown): Promise<never> {
    const { constraints } = this.core;
    const written = () => [writtenByUpdate(this.model.metadata, this.editedValues(), this.entity)];
    throw constraints.areOn ? await constraints.explain(error, connection.runner, written) : error;
  }

  /** Does to the entity what TypeORM does after an UPDATE. `record` has the columns that it keeps up. */
  private showWritten(record: ObjectLiteral | undefined): void {
    const { entity } = this;
    const { metadata, table } = this.model;
    for (const column of metadata.columns) {
      if (column.isVirtual || column.isDeleteDate) continue;
      if (record && (column.isVersion || column.isUpdateDate))
        column.setEntityValue(
          entity,
          table.driver.prepareHydratedValue(record[table.columns.selectedAs(column)], column),
        );
      else if (column.isNullable && column.getEntityValue(entity) === undefined) column.setEntityValue(entity, null);
    }
    for (const relationId of metadata.relationIds) relationId.setValue(entity);
  }
}

/** What saving the entity would write over a row, or without one over its snapshot. */
function editsOf(core: GuardCore, { shape, metadata }: GuardedModel, entity: ObjectLiteral, row?: Row) {
  const snapshot = snapshotOf(entity, shape);
  const ownership = core.tenants.over(metadata);
  // The general way shows the tenant in a column that was left out.
  if (!snapshot || (ownership && !ownership.field.column.isVirtual && ownership.isOmittedBy(entity))) return undefined;
  // What a getter or a transformer throws, it will throw at TypeORM too.
  return attempt(() => plainEdits(shape, entity, snapshot, (row ?? snapshot).values));
}

/** Updates the locked row, and learns the version and the time that it got. */
class LockedSender implements Sender {
  automatic: ObjectLiteral | undefined;

  constructor(
    private readonly write: Write,
    private readonly save: ShortSave,
  ) {}

  async send([proposal]: readonly Proposal[]): Promise<boolean> {
    const { table, automaticList } = proposal!.model;
    const { key } = proposal!.before!;
    const [update, parameters] = this.save.update(proposal!, key);
    const isReturned = automaticList !== "" && table.driver.isReturningSqlSupported("update");
    const sql = isReturned ? `${update} RETURNING ${automaticList}` : update;
    const result: QueryResult<ObjectLiteral> = await this.write.connection.runner.query(sql, parameters, true);
    if (isReturned) [this.automatic] = result.records;
    else if (automaticList) {
      const reader = this.write.reader(table);
      [this.automatic] = await reader.select(automaticList, reader.byKeys([key]));
    }
    // A trigger may skip the row.
    return (isReturned ? result.records.length : result.affected) === 0;
  }
}
