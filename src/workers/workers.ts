import type { DataSource } from "typeorm";
import { FUNCTION } from "../base/expectations";
import { InvalidArgumentError } from "../base/invalid-argument-error";
import { quote } from "../base/message-text";
import { BY_NAME, checkArgument, checkOptions } from "../base/option-checks";
import { Database, SetupError } from "../database/internal";
import type { Machine, TransitionFilter, TransitionNotice } from "../guard/index";
import { addRecorder, guardOf, isMachineOf, statusFieldsOf } from "../guard/internal";
import type { Key, StatusField } from "../guard/internal";
import type { State } from "../rules/status-graph";
import { addListener, DecisionFlow, threadsOf, whileTimePasses } from "../threads/internal";
import type { OutboxMessage } from "./job";
import { EventOutbox } from "./kinds/event-outbox";
import type { EventFilter } from "./kinds/event-outbox";
import { TimerHandler } from "./kinds/fire-timer";
import { checkTopic, Outbox, topicRoute } from "./kinds/outbox";
import { messageLane } from "./kinds/row-lane";
import { startTimers } from "./kinds/start-timers";
import type { Since } from "./kinds/start-timers";
import { threadLane, ThreadWork } from "./kinds/thread-work";
import { lanesOfRow, routesOf } from "./kinds/timer-places";
import { Timers } from "./kinds/timers";
import { BullQueue } from "./running/bull-queue";
import { JobPool } from "./running/job-pool";
import { Handlers } from "./running/handlers";
import { feedFromTable } from "./running/feed-from-table";
import { readQueueOption } from "./running/queue-connection";
import { Poller } from "./running/poller";
import { passTime, readClock } from "./storage/pass-time";
import { PassedTime } from "./storage/passed-time";
import { discardWork, replayWork } from "./storage/repairs";
import { listWorkByTime } from "./storage/work-by-time";
import type { WorkQuery } from "./storage/work-by-time";
import { countWork, findWork, listWork } from "./storage/work-list";
import type { TenantOption, WorkFilter, WorkItem, WorkStats } from "./storage/work-list";
import { WorkTable } from "./storage/work-table";
import { readSettings } from "./workers-options";
import type { Settings, WorkersOptions } from "./workers-options";

const made = new WeakMap<DataSource, Workers>();

/**
 * Stores timers, outbox messages and ready threads with the writes that cause them, and runs them. Call it in every
 * process that writes. If the DataSource is initialized already, it must list `workEntities`.
 *
 * @example
 * ```ts
 * const workers = createWorkers(dataSource, { queue: "redis://localhost:6379" });
 * await dataSource.initialize();
 * await workers.start();
 * ```
 */
export function createWorkers(dataSource: DataSource, options: WorkersOptions = {}): Workers {
  const database = Database.of(dataSource, "createWorkers");
  if (made.has(dataSource))
    throw new SetupError("already_has_workers", "This DataSource has workers already. Share those.");
  const workers = new Workers(database, options);
  made.set(dataSource, workers);
  return workers;
}

/** The workers of a DataSource, for the entry points that are given only that. */
export function workersOf(dataSource: DataSource): Workers | undefined {
  return made.get(dataSource);
}

/** Made by `createWorkers`. */
export class Workers {
  private readonly table: WorkTable;
  private readonly settings: Settings;
  private readonly subscriptions: Outbox;
  private readonly queue: BullQueue | undefined;
  private readonly handlers = new Handlers();
  private readonly threadWork: ThreadWork | undefined;
  private readonly events: EventOutbox | undefined;
  /** The calls of `runDue` that are under way. */
  private readonly rounds = new Map<JobPool, Promise<unknown>>();
  private poller: Poller | undefined;
  /** `start` and `stop` take turns. */
  private turn: Promise<unknown> = Promise.resolve();

  /** @internal */
  constructor(database: Database, options: WorkersOptions) {
    const { dataSource } = database;
    const settings = (this.settings = readSettings(dataSource, options));
    const jobSize = (): number => Math.max(1, this.poller?.pool.ahead ?? 0);
    const target = options.queue === undefined ? undefined : readQueueOption(options.queue, settings.queueName);
    this.queue = target && new BullQueue(target, settings, jobSize);
    const table = (this.table = new WorkTable(database));
    this.subscriptions = new Outbox(table);
    table.onDue = (ids) => (this.poller ? this.poller.wake(ids) : this.queue?.offer(ids));
    table.onError = settings.report;

    const { guard, threads } = settings;
    const timers = new Timers(table);
    const tooEarly = new SetupError(
      "workers_too_early",
      "Call createGuard and createThreads before createWorkers, which joins them.",
    );
    // On an initialized DataSource this may throw, so nothing is joined before it.
    database.extend({ name: "workEntities", schemas: [table.schema] }, () => {
      if (guard !== guardOf(dataSource) || threads !== threadsOf(dataSource)) throw tooEarly;
      for (const field of statusFieldsOf(guard))
        for (const route of routesOf(field)) this.handlers.set(route, new TimerHandler(table, field));
    });
    database.refusalOfMore = tooEarly;
    if (guard) for (const recorder of [timers, this.subscriptions]) addRecorder(guard, recorder);
    if (threads) {
      const threadWork = (this.threadWork = new ThreadWork(threads, table, settings.pollMs));
      this.events = new EventOutbox(threads, guard, table);
      for (const listener of [threadWork, this.events]) addListener(threads, listener);
      this.handlers.refresh = () => threadWork.addNewFlows(this.handlers);
    }
    const destroy = dataSource.destroy.bind(dataSource);
    // A write that commits meanwhile opens the queue again.
    dataSource.destroy = () =>
      this.stop()
        .then(destroy)
        .finally(() => this.queue?.close());
  }

  /**
   * Writes a message on `topic` with each transition that the filter takes in, in its transaction.
   *
   * `payload` runs in that transaction too. It may give what a checkpoint can hold, such as dates and big integers, up
   * to 1 MB. Anything else, such as an entity, fails the write with `SerializationError`.
   *
   * @example
   * ```ts
   * workers.outbox(status, { to: "paid" }, "receipt", { payload: ({ entity }) => ({ total: entity.total }) });
   * ```
   */
  outbox<Entity extends object, S extends State, G extends string = never, E extends string = string>(
    machine: Machine<Entity, S, E, G>,
    filter: TransitionFilter<NoInfer<S | G>, NoInfer<E>>,
    topic: string,
    options?: { readonly payload?: (transition: TransitionNotice<Entity, S>) => unknown },
  ): void;
  /** Writes a message on `topic` for each event of a flow's Decisions, or each of the given `type`, with its step. */
  outbox(flow: DecisionFlow, filter: EventFilter, topic: string): void;
  outbox(
    source: unknown,
    filter: object,
    topic: string,
    options: { readonly payload?: (transition: never) => unknown } = {},
  ): void {
    checkTopic(topic);
    if (source instanceof DecisionFlow) {
      checkOptions("outbox", options, []);
      if (this.events) return this.events.subscribe(source as DecisionFlow, filter, topic);
      throw new InvalidArgumentError("flow", "A flow's events need threads. Call createThreads before createWorkers.");
    }
    checkOptions("outbox", options, { payload: FUNCTION }, BY_NAME);
    this.subscriptions.subscribe(this.own(source), filter, topic, options.payload as () => unknown);
  }

  /**
   * Handles the messages of a topic in this process, each at least once. A throw has the message tried again. A topic
   * has one handler, so use two topics for two independent effects.
   *
   * @example
   * ```ts
   * workers.handle("receipt", (message) => invoice(message.entityId, message.id));
   * ```
   */
  handle<Payload = unknown>(topic: string, handler: (message: OutboxMessage<Payload>) => unknown): void {
    checkTopic(topic);
    checkArgument("handler", handler, FUNCTION, "Expected a topic and then");
    if (this.handlers.has(topicRoute(topic))) {
      throw new InvalidArgumentError(
        "topic",
        `The topic ${quote(topic)} has a handler already. Give the second one a topic of its own.`,
      );
    }
    this.handlers.set(topicRoute(topic), {
      async run({ job, body: { event, payload } }) {
        await handler({ ...job, topic: job.name, event, payload: payload as Payload });
      },
    });
  }

  /** Runs work as it becomes due, until `stop`. It does not wait for the queue, which may be down. */
  start(): Promise<void> {
    return this.inTurn(async () => {
      if (this.poller) return;
      // Fails here, and not at every poll, if the table is missing.
      await listWork(this.ready(), { limit: 1 });
      this.poller = new Poller(this.newPool(), this.queue, async () => this.threadWork?.adoptAbandoned());
    });
  }

  /**
   * Takes no more work, waits for the jobs that are running, and closes the queue. `dataSource.destroy()` calls it. A
   * thread pauses after its current step. Await neither call inside a job.
   */
  stop(): Promise<void> {
    return this.inTurn(async () => {
      const rounds = [...this.rounds].flatMap(([pool, round]) => [pool.stop(), round.catch(() => undefined)]);
      await Promise.all([this.poller?.stop(), ...rounds]);
      this.poller = undefined;
      await this.queue?.close();
    });
  }

  /** Runs in this process what is due, and what that makes due, until nothing is. Gives the number of attempts. */
  async runDue(): Promise<number> {
    const pool = this.newPool();
    pool.onDue = (ids) => void pool.follow(ids);
    const round = (async () => {
      try {
        await this.threadWork?.adoptAbandoned();
        while (await feedFromTable(pool, () => this.handlers.routes)) await pool.idle();
      } finally {
        await pool.idle();
        this.rounds.delete(pool);
      }
    })();
    this.rounds.set(pool, round);
    await round;
    return pool.started;
  }

  /** How much work there is of each kind and status, and how late the oldest is. */
  async stats(options: TenantOption = {}): Promise<WorkStats> {
    checkOptions("stats", options, ["tenant"]);
    return countWork(this.ready(), options);
  }

  /**
   * A page of unfinished work, the oldest first. `{ status: "dead" }` gives dead letters and refused timers. Finished
   * work is deleted at once.
   */
  async list(options: WorkFilter = {}): Promise<WorkItem[]> {
    checkOptions("list", options, ["kind", "status", "tenant", "after", "limit"]);
    return listWork(this.ready(), options);
  }

  /** Makes a dead letter due again, with all its attempts. Gives `false` if there is no dead letter with that id. */
  async replay(id: string, options: TenantOption = {}): Promise<boolean> {
    checkOptions("replay", options, ["tenant"]);
    return replayWork(this.ready(), id, options);
  }

  /**
   * Deletes work without running it. Gives `false` if there is none with that id, or a worker has it.
   *
   * A paused or spent timer never comes due, so it stays if its declaration is removed or raw SQL deletes its row. It
   * does nothing. Discard a paused one. Spent ones are not listed: delete them from the table by `status` and `name`.
   */
  async discard(id: string, options: TenantOption = {}): Promise<boolean> {
    checkOptions("discard", options, ["tenant"]);
    return discardWork(this.ready(), id, options);
  }

  /**
   * Gives their timers to waiting rows that lack them, in batches, and tells how many. It is safe to repeat, and also
   * mends a timer whose date raw SQL has changed. A timer counts from the row's entry in the history, without its
   * pauses, else from what `since` gives, else from now.
   *
   * @example
   * ```ts
   * await workers.startTimers(status);
   * ```
   */
  async startTimers<Entity extends object, S extends State>(
    machine: Machine<Entity, S>,
    options: { readonly since?: (entity: Entity) => ReturnType<Since> } = {},
  ): Promise<number> {
    checkOptions("startTimers", options, { since: FUNCTION }, BY_NAME);
    return startTimers(this.ready(), this.own(machine).statusField, options.since as Since | undefined);
  }

  /** @internal As `list`, for one row: all its messages, and the timers of this field. */
  listOf(field: StatusField, key: Key, options: WorkFilter = {}): Promise<WorkItem[]> {
    return listWork(this.ready(), options, [messageLane(field.rowName(key)), ...lanesOfRow(field, key)]);
  }

  /** @internal As `list`, for the runs of these threads. */
  listOfThreads(ids: readonly string[], options: WorkFilter): Promise<WorkItem[]> {
    return listWork(this.ready(), options, ids.map(threadLane));
  }

  /** @internal One item of `list`. */
  find(id: string, options: TenantOption): Promise<WorkItem | undefined> {
    return findWork(this.ready(), id, options);
  }

  /** @internal As `list`, but due and scheduled work comes earliest first. */
  listByTime(query: WorkQuery): Promise<WorkItem[]> {
    return listWorkByTime(this.ready(), query);
  }

  /** @internal Runs what would become due in the next `ms` milliseconds, each in its turn. Gives the number of attempts. */
  async advance(ms: number): Promise<number> {
    const table = this.ready();
    const passed = (table.passed = new PassedTime());
    try {
      return await whileTimePasses(this.settings.threads, async (pass) => {
        let attempts = 0;
        for (let left = Math.ceil(ms); ;) {
          const ranAt = await readClock(table);
          attempts += await this.runDueAsIfCommitted();
          if (left <= 0) return attempts;
          const step = (await passTime(table, left, ranAt)) ?? left;
          await pass(step);
          left -= step;
          passed.ms += step;
        }
      });
    } finally {
      table.passed = undefined;
    }
  }

  /** In a test's transaction, no commit makes the automatic moves that the test and the jobs have set off. */
  private async runDueAsIfCommitted(): Promise<number> {
    const { base } = this.table;
    for (let attempts = 0; ;) {
      const isInTransaction = await base.using(base.runnerFor(undefined), async (caller) => {
        if (caller.isInTransaction) await caller.hold(() => caller.connection.log.makeLastWrites());
        return caller.isInTransaction;
      });
      const more = await this.runDue();
      attempts += more;
      if (more === 0 || !isInTransaction) return attempts;
    }
  }

  private newPool(): JobPool {
    return new JobPool(this.ready(), this.handlers, this.settings);
  }

  private ready(): WorkTable {
    if (this.table.base.dataSource.isInitialized) return this.table;
    throw new SetupError("not_initialized", "The workers have no database. Await dataSource.initialize() first.");
  }

  private own(machine: unknown): Machine {
    if (isMachineOf(this.table.base, machine)) return machine;
    throw new InvalidArgumentError(
      "machine",
      "Expected what guard.machine() gives, from the guard of the workers' DataSource.",
    );
  }

  private inTurn(step: () => Promise<void>): Promise<void> {
    const done = this.turn.then(step);
    this.turn = done.catch(() => undefined);
    return done;
  }
}
