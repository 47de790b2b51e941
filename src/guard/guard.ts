import type { StandardSchemaV1 } from "@standard-schema/spec";
import type { DataSource, DeepPartial, ObjectLiteral } from "typeorm";
import { InvalidArgumentError } from "../base/invalid-argument-error";
import { quote } from "../base/message-text";
import { checkOptions } from "../base/option-checks";
import { Database, SetupError } from "../database/internal";
import type { OnlyEvents } from "../rules/declaration";
import type { KnownField, ValueOf } from "../rules/field-path";
import type { Target } from "../rules/model-state-graph";
import type { GroupName, State, StatusGraph } from "../rules/status-graph";
import { Validator } from "../rules/validator";
import type { Violation } from "../rules/violation";
import { withContext } from "../rules/write-context";
import { auditRows } from "./audit";
import { bypassing } from "./bypass";
import { ChangeReader } from "./changes/change-reader";
import type { ChangesOptions, FieldChange } from "./changes/change-reader";
import { dryRun } from "./dry-run";
import type { GuardValidateOptions } from "./dry-run";
import { GuardCore } from "./guard-core";
import type { RowViolation } from "./guard-errors";
import { checkGuardOptions } from "./guard-options";
import type { GuardOptions } from "./guard-options";
import { saveValid } from "./imports/save-valid";
import type { SaveValidResult } from "./imports/save-valid";
import { install } from "./install";
import { Machine } from "./machines/machine";
import type { EntityOrId } from "./machines/machine";
import type { ManagerOption, Where } from "./machines/transition-options";
import { checkWhere } from "./tables/selector-of";
import { checkTriggers, triggerSql } from "./triggers/triggers";
import type { TriggerDrift, TriggerSql } from "./triggers/triggers";
import { withLock } from "./with-lock";
import type { LockedWork, LockOptions } from "./with-lock";

/** The states that a field's type allows, or any state if its type does not say. */
type StatesOf<Value> = [Extract<Value, State>] extends [never] ? State : Extract<Value, State>;

export interface AuditOptions<Entity = object> {
  readonly where?: Where<Entity>;
  /** Hears after each batch how many rows have been judged so far. */
  readonly onProgress?: (rows: number) => void;
}

const guards = new WeakMap<DataSource, Guard>();

/**
 * Checks every write that this DataSource makes. If it is initialized already, `stateGraphEntities` must be among its
 * entities, unless `history` is off. A wrong definition fails `initialize()` with all its faults, or this call if it
 * comes later.
 *
 * @example
 * ```ts
 * const guard = createGuard(dataSource, { constraints: true });
 * await dataSource.initialize();
 * ```
 */
export function createGuard(dataSource: DataSource, options: GuardOptions = {}): Guard {
  checkGuardOptions(options);
  const database = Database.of(dataSource, "createGuard");
  if (guards.has(dataSource))
    throw new SetupError("already_guarded", "This DataSource has a guard already. Share that one.");
  const guard = new Guard(new GuardCore(database, options));
  install(guard.core);
  guards.set(dataSource, guard);
  return guard;
}

/** The guard of a DataSource, for the entry points that are given only that. */
export function guardOf(dataSource: DataSource): Guard | undefined {
  return guards.get(dataSource);
}

/**
 * Made by `createGuard`. It checks writes through repositories, managers, query runners and `BaseEntity`, with or
 * without listeners, and inserts from a SELECT too. Under single-table inheritance each row is judged by its own class.
 *
 * Its `validate` runs what a save would run: cascades, column defaults and invariants included. It reads the related
 * rows that the entity does not hold. A violation of another row's invariant names that row.
 *
 * These are the finer points in which a guarded write differs from plain TypeORM.
 *
 * **Subscribers and listeners**
 * - Subscribers hear only of the transactions that TypeORM would have opened, and only those are sure to take the
 *   DataSource's `isolationLevel`. Inside any other, a subscriber's runner has no `isTransactionActive`. They also hear
 *   of the empty transaction of a transition that writes nothing.
 * - The errors of load listeners are ignored for the rows that a write reads.
 * - `beforeQuery` and `afterQuery` hear of the guard's own statements, except those for a write that such a subscriber
 *   makes. With better-sqlite3, TypeORM 0.3 does not wait for `beforeQuery`, so a guarded write that it makes for a
 *   BEGIN fails that transaction.
 * - SQLite gives each caller its own query runner, and all share one `data`. A subscriber's `event.queryRunner` is that
 *   of the caller whose turn it is, and `createQueryRunner()` inside a transaction gives that same one. Transactions
 *   begin with `BEGIN IMMEDIATE`. One from `startTransaction()` is joined by its own runner, and by the async function
 *   that opened it.
 *
 * **When rules run**
 * - They run after the statement, and so see it in their own queries, if a value is an SQL expression, the table has
 *   generated columns, the rows come from a SELECT, or one upsert writes a row twice. An expression's result comes as
 *   `find()` gives it, so a decimal may be a string.
 * - They run again if the database rounds a number or cuts a text short. They do not for a rounded time, or after a
 *   transformer of anything but a number.
 * - They may be asked about a row that an upsert then skips. Only their verdict on a written row counts.
 *
 * **Statements**
 * - A `save()` of one loaded entity that changes only its own columns is sent without TypeORM's `save` or its builders,
 *   so code that patches those does not see it. Loggers do.
 * - On PostgreSQL that save takes no lock, unless it is given a runner, is on a foreign table, or needs a transaction:
 *   for an `isolationLevel`, a `query_timeout`, a transaction subscriber, an `onTransition` hook, a timer, an outbox, a
 *   flow, an invariant, an automatic move or a rule's query. If it loses a race it is sent again under the lock, so a
 *   statement-level trigger fires twice.
 * - An UPDATE or DELETE is narrowed to the rows that it has locked. If several would fail, the database's error may
 *   name another of them.
 * - A write to over 500 rows copies them to a temporary table. Memory stays bounded, except for rows that a hook or an
 *   invariant waits for.
 * - An upsert first locks the rows that it expects to meet. If it meets another, such as a rival's or one that collides
 *   on a prefix or an expression, it is rolled back and sent again, row by row if need be. An upsert from a SELECT is
 *   sent up to three times. Both leave gaps in generated keys.
 * - An insert that is too large for one statement, on SQLite one of over 900 rows, is sent in parts. Each object gets
 *   its own row's key and defaults, also where TypeORM would guess wrongly. On MySQL, new rows whose keys come from
 *   neither you nor AUTO_INCREMENT are found by reading the table's keys before and after.
 * - A write reads `select: false` columns too, though one that is also `insert: false` may have been dropped. After a
 *   save, a nullable `select: false` column that the entity left out stays absent. A virtual column is read only once a
 *   rule asks for it, or for an entity that a machine or a hook hands to you.
 * - On PostgreSQL, a user who may delete a row but not update it cannot lock it. If it changes while its rules run, the
 *   delete rejects with `WriteConflictError`. Such a delete holds the keys of all its rows in memory.
 *
 * **Stale copies**
 * - A copy that was loaded in a transaction which then rolled back is simply stale: saving it does not write those
 *   values again.
 * - If a load listener has kept a column's value in another property, that is refreshed with the column. So a stale
 *   copy does not hash a password again.
 * - `reload()` of a guarded `BaseEntity` class is wrapped, to renew the snapshot. Nothing else outside the DataSource
 *   is patched, unless the guard comes after `initialize()`.
 */
export class Guard extends Validator<object, GuardValidateOptions> {
  /** @internal */
  readonly core: GuardCore;
  /** @internal */
  protected readonly moreOptions = ["target"];

  /** @internal */
  constructor(core: GuardCore) {
    super();
    this.core = core;
  }

  /**
   * The machine of a field that has a status graph. Given that graph too, it is typed by its events and groups as well,
   * and given the `input` schemas of its events, by those.
   *
   * @example guard.machine(Claim, "status", claimStatus, { reject: rejection })
   */
  machine<
    Entity extends object,
    Field extends string,
    S extends State = StatesOf<ValueOf<Entity, Field>>,
    E extends string = string,
    G extends string = string,
    Schemas extends { readonly [Name in E]?: StandardSchemaV1 } = Record<never, never>,
  >(
    target: Target<Entity>,
    field: KnownField<Entity, Field>,
    graph?: StatusGraph<S, E, G>,
    schemas?: Schemas & OnlyEvents<Schemas, E>,
  ): Machine<Entity, NoInfer<S>, NoInfer<E>, NoInfer<GroupName<G>>, NoInfer<Schemas>> {
    return new Machine(this.core, target, field, graph, schemas);
  }

  /**
   * Runs `work` with no rules, for test data and repairs. History records its transitions as forced. Hooks still run,
   * and the rules apply again as soon as `work` ends.
   *
   * @example
   * ```ts
   * await guard.withoutRules("Ticket 42", () => orders.update(id, { status: "pending" }));
   * ```
   */
  async withoutRules<Result>(reason: string, work: () => Result): Promise<Awaited<Result>> {
    if (typeof reason !== "string" || reason.trim() === "" || typeof work !== "function") {
      throw new InvalidArgumentError(
        "reason",
        `withoutRules needs a reason and then a function, not ${quote(reason)} and ${quote(work)}.`,
      );
    }
    return withContext({ reason }, () => bypassing(this.core, this.core.bypass ?? "forced", work));
  }

  /**
   * Runs `work` with the locked row, as `find` loads it, and a manager. All of it is one transaction, which the
   * DataSource's repositories join. The entity needs no rules.
   *
   * Rejects with `RowNotFoundError` if the row is missing, soft-deleted or outside `where`, and with a
   * `WriteConflictError` whose code is `version_mismatch` if it has another `version`.
   *
   * @example guard.withLock(Order, id, { version: request.get("if-match") }, (order, manager) => manager.save(order))
   */
  async withLock<Entity extends object, Result>(
    target: Target<Entity>,
    entityOrId: NoInfer<EntityOrId<Entity>>,
    options: NoInfer<LockOptions<Entity>>,
    work: LockedWork<NoInfer<Entity>, Result>,
  ): Promise<Awaited<Result>> {
    const metadata = this.core.catalog.metadataOf(target);
    const result = withLock(
      this.core,
      metadata,
      entityOrId,
      options as LockOptions,
      work as LockedWork<ObjectLiteral, unknown>,
    );
    return result as Promise<Awaited<Result>>;
  }

  /**
   * Saves the rows that pass, in one transaction and in their order, and lists all the others.
   *
   * - A row is refused by the rules, the database, the tenant, a stale copy's conflict, or a listener's
   *   `BusinessRuleViolationError`, with or without `constraints`. So is one with the key of an earlier row. Any other
   *   error rejects the call, and nothing is stored. Either way the caller's transaction stays usable.
   * - Rows are saved up to 500 at a time, and one is refused only when it has failed alone. So rules and listeners may
   *   meet a row more than once. Its properties are put back before that, except for `#private` ones.
   * - They are saved one by one, which is slower, if the entity has insert or update listeners, is a tree or has
   *   subclasses, or if a rule or hook uses the database. So is a row that cascades or lists related rows.
   * - Invariants and deferred constraints are left to the commit, since they may need all the rows. If the call's own
   *   commit fails on one, it starts again and checks them as it goes. In a transaction of yours, they fail that.
   *
   * @example
   * ```ts
   * const { saved, refused } = await guard.saveValid(Order, [{ total: 5 }, { total: -1 }]);
   * ```
   */
  async saveValid<Entity extends object>(
    target: Target<Entity>,
    rows: readonly NoInfer<DeepPartial<Entity>>[],
    options: ManagerOption = {},
  ): Promise<SaveValidResult<Entity>> {
    const metadata = this.core.catalog.metadataOf(target);
    return saveValid(this.core, metadata, rows as readonly ObjectLiteral[], options) as Promise<
      SaveValidResult<Entity>
    >;
  }

  /**
   * The changes of a row's audited fields, oldest first. The row may have been deleted.
   *
   * @example
   * ```ts
   * for (const { field, from, to } of await guard.changes(Order, id, { limit: 50 })) console.log(field, from, to);
   * ```
   */
  async changes<Entity extends object>(
    target: Target<Entity>,
    entityOrId: NoInfer<EntityOrId<Entity>>,
    options: ChangesOptions = {},
  ): Promise<FieldChange[]> {
    return ChangeReader.needed(this.core, this.core.catalog.metadataOf(target)).changesOf(entityOrId, options);
  }

  /** Deletes the changes of an entity's table from before that time, and gives their number. */
  async pruneChanges(target: Target<object>, before: Date): Promise<number> {
    return ChangeReader.needed(this.core, this.core.catalog.metadataOf(target)).prune(before);
  }

  /**
   * The violations of the stored rows, each judged as it stands. It only reads, a batch at a time.
   *
   * @example
   * ```ts
   * for await (const { entityId, message } of guard.audit(Order)) console.log(entityId, message);
   * ```
   */
  async *audit<Entity extends object>(
    target: Target<Entity>,
    options: AuditOptions<Entity> = {},
  ): AsyncIterable<RowViolation> {
    checkOptions("audit", options, ["where", "onProgress"]);
    if (options.where !== undefined) checkWhere(options.where, "where");
    yield* auditRows(this.core, this.core.catalog.metadataOf(target), options.where, options.onProgress);
  }

  /** The statements of a migration whose triggers hold raw SQL and other services to the status graphs. */
  triggerSql(): TriggerSql {
    return triggerSql(this.core);
  }

  /** The tables whose triggers are missing, or were made from another graph. */
  async checkTriggers(): Promise<TriggerDrift[]> {
    return checkTriggers(this.core);
  }

  /** @internal */
  protected findViolations(entity: object, options: GuardValidateOptions): Promise<Violation[]> {
    return dryRun(this.core, entity, options);
  }
}
