import type { EntityManager } from "typeorm";
import { attempt } from "../base/attempt";
import { BOOLEAN, CONTAINER, FUNCTION } from "../base/expectations";
import { checkOptions, isRecord, LONGEST_TIMER_MS } from "../base/option-checks";
import type { Expected } from "../base/option-checks";
import { ModelStateGraph } from "../rules/model-state-graph";
import type { BuiltModel } from "../rules/model-state-graph";
import type { Container } from "../rules/rule";
import type { Actor, WriteContext } from "../rules/write-context";
import type { RowViolation } from "./guard-errors";
import { ID_LENGTH, storeContext } from "./history/stored-context";

/**
 * In `report` mode no write is refused or changed, a machine's included, and history is kept. `onViolation` hears each
 * violation, and also the codes `write_conflict` and `unguarded_write`. Whatever else a rule throws goes to `onError`.
 *
 * - Load listeners do not run for rows that are read only for a report, so those rules see the stored values.
 * - A write that fails does so as in plain TypeORM: with the driver's own error, and with the same statements kept or
 *   the same transaction aborted.
 * - With `transaction: false` each statement commits by itself, so hooks and invariants follow each.
 * - A write in a transaction that was begun with SQL text is reported as `unguarded_write`, and leaves no history.
 */
export type GuardMode = "enforce" | "report";

export interface GuardOptions {
  /** Rules made with `ModelStateGraph.for`. Decorated entities need not be listed. */
  readonly models?: readonly BuiltModel[];
  /** Builds rule classes. Without it they are built by `new`. */
  readonly container?: Container;
  /** `false` records no transitions, and adds no tables. */
  readonly history?: boolean;
  /**
   * Turns the database's refusals, such as of a duplicate, into `InvalidModelError`. Raw SQL keeps the driver's error.
   *
   * | Code | For | Params |
   * |---|---|---|
   * | `unique` | A key, a unique index of any kind, or an exclusion constraint | |
   * | `foreign_key` | A reference to no row, or deleting a row that is referred to | For the latter, `referenced` |
   * | `not_null` | A missing value | |
   * | `too_long` | Text that is longer than its column | `maximum` |
   * | `out_of_range` | A number that is too large, or a value of another type | `minimum`, `maximum` |
   * | `check` | A check, or a value that an enum lacks | For an enum, `allowed` |
   *
   * - A constraint on several columns gives a violation for each but the tenant's, with all of them as `params.fields`.
   *   One that cannot be tied to a field has its name as `params.constraint`, and in its message. No message or param
   *   holds a stored value.
   * - The `path` names the row of a list or a cascade. If the database does not say which it was, a few reads find it.
   *   If they cannot, as for a duplicate in an upsert of several rows, the `path` is empty.
   * - A many-to-many relation builder's violation names the junction table's columns, and a refused automatic move its
   *   own row's fields. On PostgreSQL, a value that is too long for its index may have no field, and an id in a
   *   condition that its column cannot hold is `out_of_range`.
   * - A deferred constraint rejects the commit. In a transaction of your own, it has its entity and field but no row.
   *   MariaDB has no deferred constraints.
   * - The database stops at its first objection. So a refused write also gets what the metadata foresees: missing
   *   values, lengths, ranges and enums. So does `guard.validate` for a guarded entity, where a plain object counts as
   *   a new row. Metadata alone never refuses a write, since the schema may differ from it.
   * - On PostgreSQL, a write that rules have a say in has a savepoint, and leaves the transaction usable. After any
   *   other has failed, the commit rejects with `TransactionAbortedError`.
   * - `tryTransition` gives `"refused"`, and `transitionMany` lists the row and goes on.
   */
  readonly constraints?: boolean;
  /**
   * The field that holds a row's tenant: one name for all entities that have it, or names by entity. It may be a
   * column, a part of the key or a many-to-one relation. Writes are held to the context's tenant, and a row without a
   * tenant counts as another's. **A context without a tenant is not held to any. Reads, references, many-to-many
   * relation builders and raw SQL are not checked.**
   *
   * - An omitted tenant is filled in, also on a reference whose foreign key includes it. A tenant relation gets a bare
   *   key, such as `{ id: 7 }`. Any other value, even `null` or a property's initial one, is refused with
   *   `wrong_tenant`.
   * - Tenants are compared by their exact characters, whatever the collation. With a transformer, the context's tenant
   *   spells the property's value, or the stored one if the property is an object.
   * - What cannot be narrowed is an `UnguardedWriteError`: an insert from a SELECT, a tenant or a conflict clause in
   *   raw SQL, a write in a CTE, a builder made with `new`, and `clear({ cascade: true })`.
   * - An upsert meets another tenant's row inside its statement. So on PostgreSQL, for an entity without rules, it
   *   aborts the transaction.
   * - A thread's subject must be the tenant's.
   */
  readonly tenantField?: string | Readonly<Record<string, string>>;
  /** In `report` mode no write is refused or changed, and `onViolation` hears what would have been. */
  readonly mode?: GuardMode | ((entityName: string, context: WriteContext) => GuardMode);
  readonly onViolation?: (violation: RowViolation, context: WriteContext) => unknown;
  /** Hears of errors that no caller can be given, such as an `afterCommit` handler's. They are logged without it. */
  readonly onError?: (error: unknown) => unknown;
  /**
   * Fails a write with `RuleTimeoutError` if one of its rules or hooks takes longer, and refuses that code's further
   * statements. Without it, `onError` hears of one that takes 10 seconds.
   *
   * A caller's transaction around the write goes on, unless a statement of that code is still under way: a server's
   * connection is then closed, and the whole transaction is lost. In report mode a slow rule is given up and told to
   * `onError`, and the write goes on.
   */
  readonly ruleTimeoutMs?: number;
  /** The actor of timers and automatic moves. Without it they keep the actor of the write that caused them. */
  readonly systemActor?: Actor;
  /** Gives the manager of the ambient transaction, for machines and threads to join. */
  readonly currentManager?: () => EntityManager | undefined;
}

const OPTIONS: Record<keyof GuardOptions, Expected> = {
  models: {
    text: "a list of what ModelStateGraph.for() gives",
    fits: (value) => Array.isArray(value) && value.every((model) => model instanceof ModelStateGraph),
  },
  container: CONTAINER,
  history: BOOLEAN,
  constraints: BOOLEAN,
  tenantField: {
    text: "a field's name, or one for each entity",
    fits: (value) => (isRecord(value) ? Object.values(value) : [value]).every((field) => typeof field === "string"),
  },
  mode: {
    text: '"enforce", "report" or a function',
    fits: (value) => value === "enforce" || value === "report" || typeof value === "function",
  },
  onViolation: FUNCTION,
  onError: FUNCTION,
  ruleTimeoutMs: {
    text: `a number of milliseconds above 0 and up to ${LONGEST_TIMER_MS}`,
    fits: (value) => typeof value === "number" && value > 0 && value <= LONGEST_TIMER_MS,
  },
  systemActor: {
    text: `an object whose \`id\` is a number, or a string of at most ${ID_LENGTH} characters`,
    fits: (actor) => typeof attempt(() => storeContext({ actor: actor as Actor }).actorId) === "string",
  },
  currentManager: FUNCTION,
};

export function checkGuardOptions(options: GuardOptions): void {
  checkOptions("createGuard", options, OPTIONS);
}
