import type { EntityMetadata, ObjectLiteral, QueryRunner } from "typeorm";
import {
  describeWrite,
  entityOf,
  hasListeners,
  hearsTransactions,
  relationOf,
  runnerOf,
  withCallers,
  withValues,
  writesInCte,
} from "../../database/internal";
import type { Answer, Builder, Connection, Execute, PersistCall } from "../../database/internal";
import { currentContext } from "../../rules/write-context";
import type { GuardCore } from "../guard-core";
import { duringMigration } from "../migrations";
import type { GuardedModel } from "../tables/guarded-table";

import type { EntityCopy } from "../tracking/entity-copy";
import { detachValues, updateAssignments } from "./assignments";
import { clearTable } from "./clear-path";
import { insertRows } from "./insert-path";
import { persistedBy, targetsOf } from "./persisted";
import { areOnlyReported, betweenListeners, entitiesWrittenFor, passInRawTransaction } from "./reporting";
import { Save } from "./save";
import { ShortSave } from "./short-save";
import { sendUnchecked } from "./statement";
import type { Statement } from "./statement";
import { updateOrDelete } from "./update-path";
import { guardedWrite, inTransaction } from "./guarded-write";
import type { Write } from "./write";

/** Sends each of TypeORM's writes to the path that checks it. */
export class Interception {
  constructor(private readonly core: GuardCore) {}

  /** `save` and its kin. What is wrong with the arguments is TypeORM's to say. */
  persist(call: PersistCall): Promise<unknown> | undefined {
    const { core } = this;
    if (core.bypass === "unseen") return undefined;
    const { dataSource } = core.database;
    const metadata = targetsOf(dataSource, call).find((target) => core.catalog.isReachedFrom(target));
    if (!metadata) return undefined;

    const copies = (): EntityCopy[] => persistedBy(dataSource, call);
    const guarded = (): Promise<unknown> => this.save(call, metadata, copies);
    if (core.bypass !== "migration") return guarded();
    return duringMigration(core, call.runner, metadata, guarded, () => call.pass());
  }

  private async save(call: PersistCall, metadata: EntityMetadata, copies: () => EntityCopy[]): Promise<unknown> {
    const { core } = this;
    const { dataSource } = core.database;
    const { options } = call;
    const entityName = metadata.name;
    const short = ShortSave.of(core, call, metadata);
    const unlocked = !call.runner && short?.unlocked();
    if (unlocked && (await unlocked)) return call.given;

    const failsAsPlain = areOnlyReported(core, () => entitiesWrittenFor(copies()));
    const passed = failsAsPlain && passInRawTransaction(core, call.runner, entityName, () => call.pass());
    if (passed) return passed;

    const announced = options?.transaction !== false && dataSource.driver.transactionSupport !== "none";
    // Beginning before TypeORM's SELECT lets that take the locks, which saves a round trip where nothing can tell.
    const defers = ({ readView }: Connection): boolean =>
      failsAsPlain || (announced && (readView?.isStrict || hearsTransactions(dataSource)));
    return guardedWrite(
      core,
      call.runner,
      { entityName, operation: call.method },
      async (write, turn) => {
        if (short && (await short.locked(write))) return call.given;
        const save = new Save(write, turn, call.method, copies(), short?.held);
        turn.activity = save;
        const result = await call
          .run(write.connection.runner.manager)
          .catch((error: unknown) => save.refuseWhole(error));
        save.finish();
        return result;
      },
      { announced, defers, failsAsPlain, isBatch: true, data: options?.data as ObjectLiteral | undefined },
    );
  }

  /** The SELECT with which a save loads its old rows is answered by the rows that it locks. */
  loadOldRows(builder: Builder, ids: ObjectLiteral[]): Answer | undefined {
    const model = this.modelOf(builder);
    const save = model && this.saveAround(builder);
    return save && ((steps) => save.load(model, builder, ids, steps));
  }

  /** An INSERT, UPDATE or DELETE. */
  write(builder: Builder, run: Execute): Promise<unknown> {
    const { core } = this;
    const { database, net } = core;
    const model = this.modelOf(builder);
    if (!model || core.bypass === "unseen") {
      const refusal =
        core.history?.refusalToChange(entityOf(builder)) ?? core.changes.refusalToChange(entityOf(builder));
      return refusal && !core.bypass ? Promise.reject(refusal) : database.execute(builder, run);
    }

    const send: Execute = (ready) => run(net.approve(ready));
    const facts = describeWrite(builder);
    const { callsListeners, operation, opensTransaction: announced } = facts;
    const save = callsListeners ? undefined : this.saveAround(builder);
    if (save) {
      const statement = { builder, model, facts, run, send };
      return save.statement(() =>
        operation === "delete" && isHarmless(builder, model)
          ? send(builder)
          : inTransaction(save.write, () => route(save.write, statement, save)),
      );
    }

    const guarded = async (): Promise<unknown> => {
      const own = builder.clone();
      // What is written must be what was checked, whatever the caller does to its object meanwhile.
      const { values } = describeWrite(own);
      if (operation === "update" && values && !(callsListeners && hasListeners(model.metadata, "Update")))
        withValues(own, detachValues(model.metadata, values));
      if (isHarmless(own, model)) return database.execute(own, (ready) => this.sendHarmless(ready, model, send));

      const given = runnerOf(builder);
      const failsAsPlain = areOnlyReported(core, () => [model.metadata]);
      const passed =
        failsAsPlain && passInRawTransaction(core, given, model.name, () => database.execute(builder, run));
      if (passed) return passed;
      const check = (runner: QueryRunner | undefined, tells: boolean): Promise<unknown> =>
        guardedWrite(
          core,
          runner,
          { entityName: model.name, operation },
          (write) => {
            own.setQueryRunner(write.connection.runner).callListeners(false);
            const told = { ...describeWrite(own), callsListeners: tells };
            return route(write, { builder: own, model, facts: told, run, send });
          },
          { announced, failsAsPlain },
        );
      const tellsOutside = failsAsPlain && callsListeners && (!announced || given?.isTransactionActive);
      return tellsOutside
        ? betweenListeners(core, own, model.metadata, (runner) => check(runner, false))
        : check(given, callsListeners);
    };
    if (core.bypass !== "migration") return guarded();
    return duringMigration(core, runnerOf(builder), model.metadata, guarded, () => database.execute(builder, run));
  }

  /** TypeORM removes first and then adds. Where the second write is refused, the first must not stay. */
  addAndRemove(builder: Builder, run: Execute): Promise<unknown> {
    const { core } = this;
    if (core.bypass) return run(builder);
    const relation = relationOf(builder);
    if (!relation?.isOneToMany || !core.catalog.modelOf(relation.inverseEntityMetadata)) return run(builder);
    if (areOnlyReported(core, () => [relation.inverseEntityMetadata])) return run(builder);
    return core.database.transaction(runnerOf(builder), ({ runner }) => run(builder.clone().setQueryRunner(runner)), {
      announced: false,
    });
  }

  /** A TRUNCATE. */
  clearTable(runner: QueryRunner, tablePath: string, options: unknown): Promise<void> | undefined {
    const { core } = this;
    if (typeof tablePath !== "string" || (core.bypass && core.bypass !== "forced")) return undefined;
    const refusal = core.bypass
      ? undefined
      : (core.history?.refusalToClear(tablePath) ?? core.changes.refusalToClear(tablePath));
    return refusal ? Promise.reject(refusal) : clearTable(core, runner, tablePath, options as { cascade?: boolean });
  }

  /** No rule has a say in this write, but its transaction must not be lost in silence. */
  private async sendHarmless(builder: Builder, model: GuardedModel, send: Execute): Promise<unknown> {
    const result = await send(builder).catch((error: unknown) => Promise.reject(withCallers(error)));
    const runner = runnerOf(builder);
    const caller = runner && this.core.database.callerOn(runner);
    if (caller?.isInTransaction && !this.core.isReporting(model.name, currentContext()))
      caller.connection.hasGuardedWrite = true;
    return result;
  }

  private modelOf(builder: Builder): GuardedModel | undefined {
    const metadata = entityOf(builder);
    return metadata && this.core.catalog.modelOf(metadata);
  }

  private saveAround(builder: Builder): Save | undefined {
    const runner = runnerOf(builder);
    const activity = runner && this.core.database.callerOn(runner)?.scope.activity;
    return activity instanceof Save && activity.write.core === this.core ? activity : undefined;
  }
}

function route(write: Write, statement: Statement, save?: Save): Promise<unknown> {
  // The WITH clause is sent twice, to pick the rows and to write them, so it must not write anything itself.
  if (writesInCte(statement.builder)) {
    return sendUnchecked(
      write,
      statement,
      "its WITH clause writes too",
      "Send the two writes apart, in one transaction",
    );
  }
  return statement.facts.operation === "insert"
    ? insertRows(write, statement, save)
    : updateOrDelete(write, statement, save);
}

/** Whether no rule can have a say in a statement, so that it may go to the database as it is. */
function isHarmless(builder: Builder, model: GuardedModel): boolean {
  const { table, metadata } = model;
  const { operation } = describeWrite(builder);
  if (operation === "delete") return !table.judgesDeletes;
  if (operation === "insert" || table.actsAtCommit || table.hasGeneratedColumns || hasListeners(metadata, "Update"))
    return false;
  const assignments = updateAssignments(builder, metadata);
  return table.models.every(
    ({ book, shape, guarded, audited, hasDatedTimers }) =>
      !book.judgesEveryChange &&
      !hasDatedTimers &&
      shape.members.every((field, index) => {
        const matters =
          guarded[index] ||
          audited.includes(index) ||
          field.columns.some((column) => column.isPrimary || column.isDiscriminator);
        return !matters || !(field.isAutomatic || field.isAmong(assignments));
      }),
  );
}
