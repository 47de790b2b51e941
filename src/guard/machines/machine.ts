import { In } from "typeorm";
import type { FindOperator } from "typeorm";
import { batchesOf } from "../../base/batches";
import { LIST } from "../../base/expectations";
import { InvalidArgumentError } from "../../base/invalid-argument-error";
import { checkArgument, checkOptions } from "../../base/option-checks";
import { SetupError, watched } from "../../database/internal";
import type { Selector } from "../../database/internal";
import { describeLifecycle } from "../../rules/describe-lifecycle";
import type { MachineDescription } from "../../rules/describe-lifecycle";
import type { FieldValues } from "../../rules/event-options";
import type { Target } from "../../rules/model-state-graph";
import type { State, StatusGraph } from "../../rules/status-graph";
import { withWarnings } from "../../rules/violation";
import type { Warnings } from "../../rules/violation";
import { extendContext, inContext } from "../../rules/write-context";
import type { WriteContext } from "../../rules/write-context";
import { StatusField } from "../access/status-field";
import type { GuardCore } from "../guard-core";
import { RowNotFoundError } from "../guard-errors";
import type { RowViolation } from "../guard-errors";
import { storeContext } from "../history/stored-context";
import type { Timeline, TransitionRecord } from "../history/timeline";
import type { Catalog } from "../tables/catalog";
import { checkWhere, selectorFor } from "../tables/selector-of";
import { transitionMany } from "./bulk-transition";
import { choicesOf } from "./choices";
import { findRows, recordedRow, rowsInStateSince } from "./machine-reads";
import { addressOf, checkInput, checkSchemas, stateNamed, stateOrGroupNamed, targetOf } from "./machine-arguments";
import { transitionOrThrow, tryTransition } from "./single-transition";
import { storable } from "./status-among";
import type { Hook, TransitionFilter, TransitionInProgress, TransitionNotice } from "./transition-hooks";
import { DATE, HANDLER, IDEMPOTENCY_KEY, LIMIT, MANY_OPTIONS, SINGLE_OPTIONS } from "./transition-options";
import type { ManagerOption, TransitionManyOptions, TransitionOptions, Where, WithInput } from "./transition-options";
import { TransitionRequest } from "./transition-request";
import type { SingleTransition } from "./transition-request";
import type { Choice, TransitionManyResult, TransitionResult, TryTransitionResult } from "./transition-results";

/** An entity, or its key: a value, or an object if it is composite. */
export type EntityOrId<Entity> = Entity | Partial<Entity> | string | number | bigint | Date | Uint8Array;

type ChoiceOptions<Entity> = ManagerOption & { readonly set?: FieldValues<Entity>; readonly where?: Where<Entity> };
const CHOICE_OPTIONS = ["set", "where", "manager"];

/**
 * The transitions of one status field. Made by `guard.machine`. It can be made, and given hooks, before `initialize()`.
 */
export class Machine<
  Entity extends object = object,
  S extends State = State,
  E extends string = string,
  G extends string = never,
  Schemas = object,
> {
  private resolved: { readonly catalog: Catalog; readonly field: StatusField } | undefined;

  /** @internal */
  constructor(
    /** @internal */
    readonly core: GuardCore,
    private readonly entity: Target<Entity>,
    readonly field: string,
    graph: StatusGraph | undefined,
    schemas: unknown = {},
  ) {
    core.whenStarted(() => {
      checkSchemas(this.statusField, schemas);
      if (this.statusField.graphs.includes(graph ?? this.graph)) return;
      throw new InvalidArgumentError("graph", `That is not the graph of ${this.statusField.metadata.name}.${field}.`);
    });
  }

  /** @internal A machine may be made before the DataSource is initialized, and outlive it. */
  get statusField(): StatusField {
    const { catalog } = this.core;
    if (this.resolved?.catalog !== catalog) {
      this.resolved = { catalog, field: StatusField.of(this.core, catalog.metadataOf(this.entity), this.field) };
    }
    return this.resolved.field;
  }

  /** The field's status graph. */
  get graph(): StatusGraph<S, E> {
    return this.statusField.graphs[0] as StatusGraph<S, E>;
  }

  /**
   * The find operator for the rows in a state or a group, or in any of several, also under an alias. Call it once the
   * DataSource is initialized.
   *
   * @example claims.findBy({ status: machine.where("review") })
   */
  where(statesOrGroups: S | G | readonly (S | G)[]): FindOperator<S> {
    const { statusField } = this;
    const states = [statesOrGroups].flat().flatMap((name) => {
      const found = stateOrGroupNamed(statusField, "statesOrGroups", name);
      return found instanceof Set ? [...found] : found;
    });
    const spellings = states.flatMap((state) => statusField.graphs.flatMap((graph) => graph.spellingsOf(state)));
    return In(storable(statusField, spellings)) as FindOperator<S>;
  }

  /**
   * Moves a row from its stored state to `to`. Throws unless the outcome is `"applied"` or `"already"`.
   *
   * An entity that you pass in is updated only on success, also with what a hook wrote to its row. Its unsaved edits
   * are not written, and stay dirty.
   *
   * Update listeners and subscribers hear of it as they would of a `find` and a `save`, so they see no `select: false`
   * column that `set` does not give. Unlike a save, it does not write again what TypeORM cannot compare, such as an
   * interval, or a tree's unchanged path.
   *
   * @example
   * ```ts
   * await status.transition(id, "paid", { set: { paymentId: "pi_1" }, idempotencyKey: "evt_1" });
   * ```
   */
  transition(
    entityOrId: EntityOrId<Entity>,
    to: S,
    options?: TransitionOptions<Entity, S>,
  ): Promise<TransitionResult<Entity, S> & Warnings<RowViolation>> {
    return this.move(entityOrId, { to }, options, transitionOrThrow) as Promise<
      TransitionResult<Entity, S> & Warnings<RowViolation>
    >;
  }

  /**
   * As `transition`, by the name of an event.
   *
   * A row that is in one of its targets is `"already"`. For an event with `input`, `rules`, `back` or several targets,
   * that is so only if this event put the row there, and otherwise it is a conflict. If no record tells, it is
   * `"already"` if no other event leads to that state.
   *
   * @example await status.fire(id, "reject", { input: { reason: "Not covered" } })
   */
  fire<Event extends E>(
    entityOrId: EntityOrId<Entity>,
    event: Event,
    ...options: WithInput<TransitionOptions<Entity, S>, Schemas, Event>
  ): Promise<TransitionResult<Entity, S> & Warnings<RowViolation>> {
    return this.move(entityOrId, { event }, options[0], transitionOrThrow) as Promise<
      TransitionResult<Entity, S> & Warnings<RowViolation>
    >;
  }

  /**
   * As `transition`, but a refusal, a conflict and a missing row are outcomes.
   *
   * @example
   * ```ts
   * const result = await status.tryTransition(id, "shipped", { from: "paid" });
   * if (result.outcome === "refused") console.log(result.violations);
   * ```
   */
  tryTransition(
    entityOrId: EntityOrId<Entity>,
    to: S,
    options?: TransitionOptions<Entity, S>,
  ): Promise<TryTransitionResult<Entity, S> & Warnings<RowViolation>> {
    return this.move(entityOrId, { to }, options, tryTransition) as Promise<
      TryTransitionResult<Entity, S> & Warnings<RowViolation>
    >;
  }

  /** As `fire`, but a refusal, a conflict and a missing row are outcomes. */
  tryFire<Event extends E>(
    entityOrId: EntityOrId<Entity>,
    event: Event,
    ...options: WithInput<TransitionOptions<Entity, S>, Schemas, Event>
  ): Promise<TryTransitionResult<Entity, S> & Warnings<RowViolation>> {
    return this.move(entityOrId, { event }, options[0], tryTransition) as Promise<
      TryTransitionResult<Entity, S> & Warnings<RowViolation>
    >;
  }

  /**
   * Moves every matching row that the rules allow, in one transaction, and lists the others. An empty `where` is
   * refused, and rows that would be a conflict are passed over.
   *
   * If moving the rows together breaks an invariant, that is undone, and they are moved one by one and refused where
   * they break it. `onTransition` handlers then run a second time. Inside your own transaction, invariants wait for its
   * commit.
   *
   * @example
   * ```ts
   * const { applied, refused } = await status.transitionMany({ status: "pending" }, "cancelled");
   * ```
   */
  transitionMany(
    where: Where<Entity>,
    to: S,
    options?: TransitionManyOptions<Entity, S>,
  ): Promise<TransitionManyResult & Warnings<RowViolation>> {
    return this.moveMany("transitionMany", where, { to }, options);
  }

  /** As `transitionMany`, by the name of an event. Each row takes its own target. */
  fireMany<Event extends E>(
    where: Where<Entity>,
    event: Event,
    ...options: WithInput<TransitionManyOptions<Entity, S>, Schemas, Event>
  ): Promise<TransitionManyResult & Warnings<RowViolation>> {
    return this.moveMany("fireMany", where, { event }, options[0]);
  }

  /**
   * Each way out of the row's stored state, once for each of its events, and what the rules say to it. It writes
   * nothing. Where the rules accept a move, it also asks the invariants of the row and of the rows that watch it.
   *
   * @example
   * ```ts
   * const buttons = (await status.choices(id)).filter(({ allowed }) => allowed);
   * ```
   */
  async choices(
    entityOrId: EntityOrId<Entity>,
    options: ChoiceOptions<Entity> = {},
  ): Promise<(Choice<S, E> & Warnings)[]> {
    checkOptions("choices", options, CHOICE_OPTIONS);
    const address = addressOf(this.statusField, entityOrId);
    const [choices] = await this.choicesAt([address], options);
    if (choices) return choices;
    throw new RowNotFoundError(this.statusField.metadata.name, address.id);
  }

  /**
   * The same for each of many rows, in their order. A row that is not found has none. It sends the same few statements
   * for each 500 rows, beside those of your rules, and of invariants over a relation that `set` changes.
   */
  async choicesMany(
    rows: readonly EntityOrId<Entity>[],
    options: ChoiceOptions<Entity> = {},
  ): Promise<(Choice<S, E> & Warnings)[][]> {
    checkArgument("rows", rows, LIST, "choicesMany needs");
    checkOptions("choicesMany", options, CHOICE_OPTIONS);
    const addresses = rows.map((row) => addressOf(this.statusField, row));
    const lists: (Choice<S, E> & Warnings)[][] = [];
    for (const batch of batchesOf(addresses))
      for (const choices of await this.choicesAt(batch, options)) lists.push(choices ?? []);
    return lists;
  }

  /** The graph and all that is declared on it, as JSON for a front end. */
  describe(): MachineDescription<S, E> {
    return describeLifecycle(this.statusField.declaration) as MachineDescription<S, E>;
  }

  /**
   * The row's records, oldest first. With `tenant`, only those written for that tenant. Records outlive their row, but
   * a new row with the same key starts without them.
   *
   * @example
   * ```ts
   * for (const { from, to, actorId } of await status.history(id)) console.log(from, to, actorId);
   * ```
   */
  async history(
    entityOrId: EntityOrId<Entity>,
    options: ManagerOption & { readonly tenant?: string | number } = {},
  ): Promise<TransitionRecord<S>[]> {
    checkOptions("history", options, ["tenant", "manager"]);
    if ("tenant" in options) checkWhere({ tenant: options.tenant }, "options");
    const { statusField } = this;
    const address = addressOf(statusField, entityOrId);
    const records = await this.core.database.using(
      this.core.database.runnerFor(options.manager),
      async ({ connection }) => {
        const timeline = this.needHistory("This method");
        const { key, isVisible } = await recordedRow(this.core, connection, statusField, address);
        return key
          ? (await timeline.recordsOf(key, {}, connection)).filter(({ record }) => isVisible(record.tenant))
          : [];
      },
    );
    return records
      .map(({ record }) => record as TransitionRecord<S>)
      .filter(({ tenant }) => options.tenant === undefined || tenant === String(options.tenant))
      .reverse();
  }

  /**
   * The rows that entered `state` before that time and are still in it, in key order. Without `limit` it gives them
   * all. A self-edge does not reset the time. A row with no record of entering its state is left out, since its age is
   * unknown.
   */
  async inStateSince(
    state: S,
    before: Date,
    options: ManagerOption & { readonly where?: Where<Entity>; readonly limit?: number } = {},
  ): Promise<Entity[]> {
    checkOptions("inStateSince", options, ["where", "limit", "manager"]);
    const { limit = Infinity } = options;
    checkArgument("limit", limit, LIMIT);
    const wanted = stateNamed(this.statusField, "state", state);
    checkArgument("before", before, DATE);
    const query = { state: wanted, before, scope: this.scopeFor(options), limit };
    return this.core.database.using(this.core.database.runnerFor(options.manager), ({ connection }) =>
      rowsInStateSince(connection, this.statusField, this.needHistory("This method"), query),
    ) as Promise<Entity[]>;
  }

  /**
   * Deletes this field's records and idempotency keys from before that time, and gives the number of records. It keeps
   * the record by which each living row entered its present state.
   */
  async pruneHistory(before: Date): Promise<number> {
    checkArgument("before", before, DATE);
    return this.core.database.using(undefined, ({ connection }) =>
      this.needHistory("This method").prune(
        connection,
        before,
        this.core.tenants.over(this.statusField.metadata)?.tenant.toString(),
      ),
    );
  }

  /**
   * Runs inside the transaction of each matching transition, once the whole write is stored and recorded. A throw
   * undoes it. Gives a function that removes the handler.
   *
   * @example
   * ```ts
   * status.onTransition({ to: "cancelled" }, ({ entity, manager }) => manager.delete("Hold", { orderId: entity.id }));
   * ```
   */
  onTransition<Event extends E>(
    filter: TransitionFilter<S | G, Event>,
    handler: (transition: TransitionInProgress<Entity, S>) => unknown,
  ): () => void {
    return this.hook("inside", filter, handler);
  }

  /**
   * Runs at most once, after the outermost commit and in the order of the records. Its errors go to `onError`, and the
   * other handlers still run. The write's promise waits for it, or with a query runner of your own, `release()` does.
   * Gives a function that removes the handler.
   *
   * @example
   * ```ts
   * status.afterCommit({ to: "paid" }, ({ entity }) => console.log(`Order ${entity.id} is paid`));
   * ```
   */
  afterCommit<Event extends E>(
    filter: TransitionFilter<S | G, Event>,
    handler: (transition: TransitionNotice<Entity, S>) => unknown,
  ): () => void {
    return this.hook("afterCommit", filter, handler);
  }

  /** @internal Checks a filter's states, at start-up if that is yet to come. The result is filled in by then. */
  filterOf(filter: TransitionFilter<S | G, string>): TransitionFilter {
    checkOptions("A transition filter", filter, ["from", "to", "event"]);
    const checked: Record<string, unknown[]> = {};
    this.core.whenStarted(() => {
      if (filter.event !== undefined) checked.event = [filter.event].flat();
      for (const event of checked.event ?? []) targetOf(this.statusField, event);
      for (const end of ["from", "to"] as const) {
        // `from: null` stands for a row's creation.
        if (filter[end] !== undefined)
          checked[end] = [filter[end]]
            .flat()
            .map((state) =>
              state === null && end === "from" ? state : stateOrGroupNamed(this.statusField, end, state),
            );
      }
    });
    return checked as TransitionFilter;
  }

  private hook(when: Hook["when"], filter: TransitionFilter<S | G, string>, handler: unknown): () => void {
    checkArgument("handler", handler, HANDLER, "Expected a filter and then");
    const covers: Hook["covers"] = (model) => model.isA(this.statusField.metadata);
    return this.core.hooks.add({
      when,
      field: this.field,
      filter: this.filterOf(filter),
      covers,
      handler: handler as Hook["handler"],
    });
  }

  private move(...call: Parameters<Machine<Entity, S, E>["moveRow"]>): Promise<TryTransitionResult> {
    return watched(this.moveRow(...call));
  }

  private async moveMany(
    caller: string,
    where: Where<Entity>,
    goal: { to: S } | { event: E },
    options: TransitionManyOptions<Entity, S> = {},
  ): Promise<TransitionManyResult & Warnings<RowViolation>> {
    checkOptions(caller, options, "event" in goal ? [...MANY_OPTIONS, "input"] : MANY_OPTIONS);
    const request = this.requestFor(goal, options);
    const selector = this.scopeFor({ where })!;
    const runner = this.core.database.runnerFor(options.manager);
    return inContext(this.contextFor(options), () => transitionMany(this.core, runner, request, selector));
  }

  /** `undefined` for a row that is not found. */
  private async choicesAt(
    addresses: readonly ReturnType<typeof addressOf>[],
    options: ChoiceOptions<Entity>,
  ): Promise<((Choice<S, E> & Warnings)[] | undefined)[]> {
    const { core, statusField } = this;
    const scope = this.scopeFor(options);
    const runner = core.database.runnerFor(options.manager);
    const rows = await core.database.using(runner, ({ connection }) =>
      findRows(connection, statusField, addresses, scope),
    );
    const choosers = rows.flatMap((row, at) => (row ? { row, source: addresses[at]!.entity } : []));
    const { manager } = runner ?? core.database.dataSource;
    const lists = (await choicesOf(statusField, choosers, manager, options.set)).values();
    return rows.map((row) => row && (lists.next().value as (Choice<S, E> & Warnings)[]));
  }

  private async moveRow(
    entityOrId: unknown,
    goal: { to: S } | { event: E },
    options: TransitionOptions<Entity, S> = {},
    run: typeof tryTransition,
  ): Promise<TryTransitionResult> {
    checkOptions("A transition", options, "event" in goal ? [...SINGLE_OPTIONS, "input"] : SINGLE_OPTIONS);
    const { core, statusField } = this;
    const { idempotencyKey } = options;
    if (idempotencyKey !== undefined) {
      this.needHistory("idempotencyKey");
      checkArgument("idempotencyKey", idempotencyKey, IDEMPOTENCY_KEY);
    }
    const call: SingleTransition = {
      request: this.requestFor(goal, options),
      address: addressOf(statusField, entityOrId),
      scope: this.scopeFor(options),
      idempotencyKey,
    };
    const runner = core.database.runnerFor(options.manager);
    const result = await inContext(this.contextFor(options), () => run(core, runner, call));
    return withWarnings(result, result.outcome === "applied" ? call.warnings! : []);
  }

  private requestFor(
    goal: { to: S } | { event: E },
    { from, set, input }: TransitionManyOptions<Entity, S> & { readonly input?: unknown },
  ): TransitionRequest {
    const { statusField } = this;
    const to = "to" in goal ? stateNamed(statusField, "to", goal.to) : targetOf(statusField, goal.event);
    const source = from === undefined ? undefined : stateNamed(statusField, "from", from);
    const event = "event" in goal ? goal.event : undefined;
    if (event !== undefined) checkInput(statusField, event, input);
    return TransitionRequest.to(statusField, to, { event, input, from: source, set });
  }

  private contextFor({ reason, metadata }: TransitionManyOptions<Entity, S>): WriteContext {
    if (reason === undefined && metadata === undefined) return extendContext(undefined);
    storeContext({ reason, metadata });
    return extendContext({ reason, metadata });
  }

  /** `where: undefined` is most likely a scope that went missing, so it is refused like an empty one. */
  private scopeFor(options: { readonly where?: unknown }): Selector | undefined {
    if ("where" in options) checkWhere(options.where, "where");
    const { metadata, ownRows } = this.statusField;
    return this.core.tenants.narrow(
      metadata,
      options.where === undefined ? ownRows : selectorFor(metadata, options.where),
    );
  }

  private needHistory(feature: string): Timeline {
    const { history } = this.statusField;
    if (history) return history;
    throw new SetupError(
      "history_disabled",
      `${feature} needs the history tables, but the guard has \`history: false\`.`,
    );
  }
}
