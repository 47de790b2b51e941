import { AsyncLocalStorage } from "node:async_hooks";
import type { DataSource } from "typeorm";
import { asClientMistake, NO_SUCH_THREAD } from "../base/client-mistake";
import { InvalidArgumentError } from "../base/invalid-argument-error";
import { quote } from "../base/message-text";
import { checkOptions } from "../base/option-checks";
import { Database, SetupError } from "../database/internal";
import type { Connection } from "../database/internal";
import { InvalidResumeError, ThreadBusyError } from "../flows/index";
import type { BaseSaver } from "../flows/index";
import { asThreadId, runningNode } from "../flows/internal";
import { guardOf, optionsOf, withRecorderRollback } from "../guard/internal";
import type { ManagerOption } from "../guard/internal";
import type { State } from "../rules/status-graph";
import { currentContext, withContext } from "../rules/write-context";
import { cancelThread } from "./cancel-thread";
import { DecisionEvents } from "./decisions/decision-events";
import type { EventListener } from "./decisions/decision-events";
import { NodeSource } from "./decisions/decision-node";
import { DecisionRun } from "./decisions/decision-run";
import type { DecisionFlow } from "./decisions/define-flow";
import { metadataAt } from "./decisions/metadata-at";
import { moveThread } from "./decisions/move-thread";
import type { MoveToOptions } from "./decisions/move-thread";
import { FlowRegistry } from "./flow-registry";
import type { AnyFlow, NamedGraph } from "./flow-registry";
import { runStoredGraph } from "./graph-run";
import { deleteThread } from "./housekeeping/delete-thread";
import { prune } from "./housekeeping/prune";
import type { PruneOptions, PruneResult } from "./housekeeping/prune";
import { deliver } from "./inbox/deliver";
import type { DeliverOptions } from "./inbox/deliver";
import { runChildren } from "./inbox/run-children";
import { Lease } from "./lease";
import { listThreads } from "./list-threads";
import type { ThreadFilter } from "./list-threads";
import { checkThreadRunOptions } from "./run-request";
import type { RunRequest, ThreadRunOptions } from "./run-request";
import { startThread } from "./start-thread";
import type { StartOptions } from "./start-thread";
import type { ThreadRow } from "./storage/thread-entities";
import { among } from "./storage/thread-table";
import type { Condition } from "./storage/thread-table";
import { takeLease } from "./take-lease";
import type { Admits } from "./take-lease";
import { hasEnded } from "./thread";
import type { StateGraphCheckpoint, StateGraphThread } from "./thread";
import { WrongFlowError } from "./thread-errors";
import { ThreadSaver } from "./thread-saver";
import { ThreadStore } from "./thread-store";
import type { DueThread } from "./thread-store";
import { checkThreadsOptions } from "./threads-options";
import type { ThreadsOptions } from "./threads-options";

const DEFAULT_LEASE_MS = 30_000;

/** The leases of the runs that the calling code is a part of. */
const enclosing = new AsyncLocalStorage<readonly Lease[]>();

const instances = new WeakMap<DataSource, Threads>();

/**
 * Keeps flows' threads in this DataSource's database. If it is initialized already, it must list `threadEntities`.
 * Threads read from the primary, and keep no state on a connection outside a transaction.
 *
 * @example
 * ```ts
 * const threads = createThreads(dataSource, { flows: [fulfilment], inbox: true });
 * await dataSource.initialize();
 * ```
 */
export function createThreads(dataSource: DataSource, options: ThreadsOptions = {}): Threads {
  checkThreadsOptions(dataSource, options);
  const database = Database.of(dataSource, "createThreads");
  if (instances.has(dataSource)) {
    throw new SetupError(
      "already_has_threads",
      "createThreads was called for this DataSource before. Share its result.",
    );
  }
  // Writes must not follow flows that have no threads.
  return withRecorderRollback(guardOf(dataSource), () => {
    const threads = new Threads(database, options);
    database.extend({ name: "threadEntities", schemas: threads.store.schemas }, () => undefined);
    instances.set(dataSource, threads);
    return threads;
  });
}

/** The threads of a DataSource, for the entry points that are given only that. */
export function threadsOf(dataSource: DataSource): Threads | undefined {
  return instances.get(dataSource);
}

/** The engine's advice for a missing id is about `configurable`, which these methods lack. */
function checkedId(id: unknown): string {
  if (id !== undefined) return asThreadId(id);
  throw asClientMistake(new InvalidArgumentError("id", "Expected a thread's id, not undefined."), NO_SUCH_THREAD);
}

interface DueOptions {
  /** Asked of a thread that waits for a time, after it was read. If it changes meanwhile, this is asked again. */
  readonly hasWaitEnded?: (connection: Connection) => boolean | Promise<boolean>;
  readonly retriesFailed?: boolean;
  /** Once this has fired, the step under way is the last. */
  readonly pause?: AbortSignal;
}

/** Made by `createThreads`. */
export class Threads {
  /** The checkpointer that keeps a `StateGraph`'s threads here. */
  readonly saver: BaseSaver;
  /** @internal */
  readonly store: ThreadStore;
  /** @internal */
  readonly flows: FlowRegistry;
  private readonly events: DecisionEvents;

  /** @internal */
  constructor(database: Database, options: ThreadsOptions) {
    const guard = guardOf(database.dataSource);
    const store = new ThreadStore(
      database,
      options.leaseMs ?? DEFAULT_LEASE_MS,
      options.maxCheckpointBytes,
      options.inbox ?? false,
    );
    const nodes = new NodeSource(options.container ?? optionsOf(guard).container);
    this.store = store;
    this.saver = new ThreadSaver(store);
    const onError = (store.database.onStagingError = options.onError ?? optionsOf(guard).onError);
    this.events = new DecisionEvents(store, onError);
    this.flows = new FlowRegistry({ store, guard, nodes, events: this.events });
    for (const flow of options.flows ?? []) this.flows.add(flow);
  }

  /** Adds a flow, as the option `flows` does. A graph that is compiled with `threads.saver` can only come this way. */
  register<Flow extends AnyFlow>(flow: Flow): Flow {
    this.flows.add(flow);
    return flow;
  }

  /**
   * Stores a thread that is ready, and runs nothing. If the subject has an unfinished one in this flow, gives that. The
   * flow must be registered, and may be given by name.
   *
   * @example
   * ```ts
   * const thread = await threads.start(fulfilment, { subject: order });
   * ```
   */
  async start<Subject extends object = object>(
    flow: DecisionFlow<State, Subject> | NamedGraph | string,
    options: StartOptions<NoInfer<Subject>> = {},
  ): Promise<StateGraphThread> {
    return this.shown(await startThread(this.store, this.flows.given("start", flow), options));
  }

  /** Runs one node. A failure is stored on the thread, and then thrown. */
  async step(id: string, options: ThreadRunOptions = {}): Promise<StateGraphThread> {
    checkThreadRunOptions("step", options);
    return this.advance(id, { ...options, isLastStep: () => true });
  }

  /**
   * Runs nodes until the thread finishes or waits. A failure is stored on the thread, and then thrown. A call that is
   * refused changes nothing, and a step that fails changes only the thread's `status` and `error`.
   *
   * If the connection breaks while a step commits, the step may be stored. `run` without `data` goes on from a stored
   * step, and `run` with the same `data` and `from` repeats one that is not. In an ambient transaction, the thread's
   * row stays locked until that ends.
   *
   * @example
   * ```ts
   * const { status } = await threads.run(threadId, { data: "approved", from: "pending" });
   * ```
   */
  async run(id: string, options: ThreadRunOptions = {}): Promise<StateGraphThread> {
    checkThreadRunOptions("run", options);
    return this.advance(id, { ...options, isLastStep: () => false });
  }

  /** Ends a thread and its children where they are, and leaves their subjects alone. A step under way is not stored. */
  async cancel(id: string, options: ManagerOption = {}): Promise<StateGraphThread> {
    checkOptions("cancel", options, ["manager"]);
    return this.shown(await cancelThread(this.store, checkedId(id), this.store.database.runnerFor(options.manager)));
  }

  /**
   * Stores a message for a node's `receive`, and makes the thread ready if it waits for it. It runs nothing. `data` is
   * anything that a checkpoint can hold.
   *
   * It rejects with `InvalidResumeError` if the thread has ended, with `SerializationError` for data of over 4 MB, with
   * `InboxFullError` at 10,000 unread messages, and with `InvalidArgumentError` for a name of over 160 characters.
   *
   * @example
   * ```ts
   * await threads.deliver(threadId, "paid", { cents: 500 }, { idempotencyKey: "evt_1" });
   * ```
   */
  async deliver(id: string, name: string, data?: unknown, options: DeliverOptions = {}): Promise<StateGraphThread> {
    return this.shown(await deliver(this.store, this.flows, { threadId: checkedId(id), name, data }, options));
  }

  /**
   * Puts a Decision thread that drives no column into any state, on record. A step that is under way is not stored. It
   * needs no edge. The move is a checkpoint, whose `metadata` is `{ state, forced: true, reason, actorId }`.
   */
  async moveTo(id: string, state: State, options: MoveToOptions): Promise<StateGraphThread> {
    return this.shown(await moveThread(this.store, this.flows, { id: checkedId(id), state }, options));
  }

  /**
   * A Decision thread's metadata as that checkpoint left it, which is what the next node saw. It stays right after
   * `prune`.
   */
  async metadataAt(
    checkpoint: Pick<StateGraphCheckpoint, "threadId" | "id">,
    options: ManagerOption = {},
  ): Promise<Record<string, unknown>> {
    checkOptions("metadataAt", options, ["manager"]);
    const { store } = this;
    return store.on(store.database.runnerFor(options.manager), (connection) =>
      metadataAt(store, connection, checkpoint),
    );
  }

  /** The thread as it is now. Rejects with `ThreadNotFoundError` if there is none. */
  async get(id: string, options: ManagerOption = {}): Promise<StateGraphThread> {
    checkOptions("get", options, ["manager"]);
    const { store } = this;
    const threadId = checkedId(id);
    const row = await store.on(store.database.runnerFor(options.manager), (connection) =>
      store.threads.find(connection, store.threads.withId(threadId)),
    );
    return this.shown(store.present(threadId, row));
  }

  /**
   * One page of threads, newest first. Every filter has an index. A thread whose stored data is damaged is shown with
   * that `SerializationError` in place of its own error.
   */
  async list(filter: ThreadFilter = {}): Promise<StateGraphThread[]> {
    return (await listThreads(this.store, this.flows, filter)).map((row) => this.shown(row));
  }

  /** Hears of Decisions' events after the outermost commit, in order and at most once. Gives a function to remove it. */
  onEvent<Event = unknown>(listener: EventListener<Event>): () => void {
    return this.events.add(listener as EventListener);
  }

  /**
   * Removes old checkpoints. Those that stay can all still be read, and running threads are left alone.
   *
   * A checkpoint whose parent goes is rewritten whole, and a subgraph's call goes with the checkpoint that it ran
   * under. Each thread is pruned in a short transaction. One that is damaged, or whose state would not fit
   * `max_allowed_packet` as one record, is left, and its error is thrown once the others are done.
   *
   * @example
   * ```ts
   * await threads.prune({ keep: 10 });
   * ```
   */
  prune(options: PruneOptions): Promise<PruneResult> {
    return prune(this.store, options);
  }

  /** Removes a thread and its checkpoints for good. Rejects with `ThreadBusyError` while it runs. */
  async deleteThread(id: string, options: ManagerOption = {}): Promise<void> {
    checkOptions("deleteThread", options, ["manager"]);
    await deleteThread(this.store, checkedId(id), this.store.database.runnerFor(options.manager));
  }

  /** @internal Runs a thread if it is ready or abandoned, or if its wait has ended. Otherwise just gives it. */
  runIfDue(id: string, options: DueOptions = {}): Promise<StateGraphThread> {
    const { hasWaitEnded = () => false, retriesFailed = false, pause } = options;
    // `wakeAt` does not tell: on MySQL it is in the zone of whoever wrote it.
    const isDue: Admits = ({ status, wakeAt }, connection) =>
      status === "waiting" ? wakeAt !== null && hasWaitEnded(connection) : status !== "failed" || retriesFailed;
    return this.advance(id, { isLastStep: () => pause?.aborted === true }, isDue);
  }

  /** @internal The threads of registered flows whose lease has run out, those that it ran out for first. */
  async abandoned(limit: number): Promise<DueThread[]> {
    const { threads } = this.store;
    const known = this.flows.all().map(({ name }) => name);
    if (known.length === 0) return [];
    const rows = await this.store.on(undefined, (connection) => {
      const { names } = threads;
      const where: Condition = (bind) =>
        `${names.leaseExpiresAt} <= ${threads.now} AND ${names.deletedAt} IS NULL AND ${among(names.graphName, known)(bind)}`;
      const tail = ` ORDER BY ${names.leaseExpiresAt} LIMIT ${Math.floor(limit)}`;
      return threads.pick(connection, ["id", "graphName", "tenant"], where, tail);
    });
    return rows.map(({ id, graphName, tenant }) => ({ threadId: id, graphName, tenant, at: null }));
  }

  /** A thread that has fallen asleep goes on if what it waits for has come meanwhile, or its children can be run here. */
  private async advance(id: string, request: RunRequest, isDue?: Admits): Promise<StateGraphThread> {
    const { store } = this;
    const { signal, context, isLastStep } = request;
    let { row, lease } = await this.runOnce(id, request, isDue);
    while (lease?.waits?.hasFallenAsleep && !isLastStep()) {
      if (row.status === "waiting" && lease.waits.awaitsChildren && !store.hasWorkers) {
        const ofChild = { signal, context, isLastStep };
        await runChildren(store, row.id, signal, (child, isChildDue) => this.advance(child, ofChild, isChildDue));
      } else if (row.status !== "ready") break;
      try {
        const again = { ...request, data: undefined, from: undefined };
        ({ row, lease } = await this.runOnce(id, again, ({ status }) => status === "ready"));
      } catch (error) {
        // Another runner was quicker, and all that this call was given is stored.
        if (error instanceof ThreadBusyError && error.threadId === row.id) return this.get(id);
        throw error;
      }
    }
    return this.shown(row);
  }

  private async runOnce(id: string, request: RunRequest, isDue?: Admits): Promise<{ row: ThreadRow; lease?: Lease }> {
    const { store, flows } = this;
    const { onBusy, signal } = request;
    if (onBusy === "wait") this.refuseOwnRun(id);
    const admits: Admits = (row, connection) => this.needsRun(row, request) && (isDue?.(row, connection) ?? true);
    const lease = await takeLease(store, checkedId(id), { onBusy, signal, admits, isSystems: isDue !== undefined });
    if (!(lease instanceof Lease)) return { row: lease };
    const { bound, compiled } = flows.get(lease.row.graphName);
    const outer = (enclosing.getStore() ?? []).filter((other) => !other.isEnded);
    const work = (): Promise<ThreadRow> =>
      enclosing.run([...outer, lease], () =>
        bound ? new DecisionRun(bound, lease, request).run() : runStoredGraph(compiled!, lease, request),
      );
    const { tenant } = lease.row;
    const lacksTenant = tenant !== null && currentContext().tenant === undefined;
    return { row: await (lacksTenant ? withContext({ tenant }, work) : work()), lease };
  }

  /** A run waits for its nodes, hooks and listeners, so one of those that waited for the run would wait for ever. */
  private refuseOwnRun(id: string): void {
    const running = this.store.runs.get(checkedId(id));
    const own: unknown[] = [...(enclosing.getStore() ?? []), runningNode()?.lock];
    if (!running || !own.includes(running)) return;
    throw new ThreadBusyError(id, "This call comes from inside that run, so it cannot wait for it");
  }

  /** Throws what can be known without the lease. */
  private needsRun(row: ThreadRow, { data, from }: RunRequest): boolean {
    if (hasEnded(row)) {
      if (data === undefined) return false;
      throw new InvalidResumeError(`Thread ${quote(row.id)} is ${row.status}, so it takes no more data`);
    }
    const { bound, name } = this.flows.get(row.graphName);
    if ((row.currentState === null) !== !bound) throw new WrongFlowError(row.id, row.graphName, name);
    if (bound && !bound.machine) bound.stateOf(row);
    if (bound || from === undefined) return true;
    throw new InvalidArgumentError(
      "from",
      `Thread ${quote(row.id)} is a StateGraph's, which has no state for \`from\`.`,
    );
  }

  /** @internal */
  shown(row: ThreadRow): StateGraphThread {
    const state = this.flows.find(row.graphName)?.definition?.graph.resolve(row.currentState);
    return this.store.threads.toThread({ ...row, currentState: state ?? row.currentState });
  }
}
