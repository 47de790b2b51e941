import type { EntitySchema, QueryRunner } from "typeorm";
import { hearsTransactions, SetupError } from "../database/internal";
import type { Connection, Database } from "../database/internal";
import { RecordCodec, ThreadLocks } from "../flows/internal";
import { guardOf, heldTenant } from "../guard/internal";
import { Inbox } from "./inbox/inbox";
import { CheckpointTable } from "./storage/checkpoint-table";
import { LatestCheckpoint } from "./storage/latest-checkpoint";
import { threadSchemas } from "./storage/thread-entities";
import type { ThreadRow } from "./storage/thread-entities";
import { ThreadTable } from "./storage/thread-table";
import type { StateGraphThread } from "./thread";
import { ThreadNotFoundError } from "./thread-errors";

/** A thread that should be run. */
export interface DueThread {
  readonly threadId: string;
  readonly graphName: string | null;
  readonly tenant: string | null;
  /** `null` for now. */
  readonly at: Date | null;
}

/** Is told things inside the transaction that causes them. A throw undoes it. */
export interface ThreadListener {
  due?(connection: Connection, threads: readonly DueThread[]): Promise<void>;
  events?(connection: Connection, thread: StateGraphThread, events: readonly unknown[]): Promise<void>;
}

type Announced = Pick<StateGraphThread, "id" | "graphName" | "tenant" | "status" | "wakeAt">;

/** What the parts of one `Threads` share. */
export class ThreadStore {
  readonly threads: ThreadTable;
  readonly checkpoints: CheckpointTable;
  /** Absent where its statement would read all of an old thread. */
  readonly latest: LatestCheckpoint | undefined;
  readonly listeners: ThreadListener[] = [];
  /** Callers in this process queue here, so that only the first of them asks the database. */
  readonly localLocks = new ThreadLocks();
  /** Stops each run of this process, by thread. */
  readonly runs = new Map<string, { lose(): unknown }>();
  readonly schemas: EntitySchema[];
  readonly inbox: Inbox | undefined;
  /** How far `advanceTime` has put the nodes' time ahead, and whether it is at work. */
  readonly clock = { aheadMs: 0, isAdvancing: false };

  constructor(
    readonly database: Database,
    readonly leaseMs: number,
    maxCheckpointBytes: number | undefined,
    hasInbox: boolean,
  ) {
    const schemas = threadSchemas(database.dialect, database.dataSource.options.namingStrategy);
    this.inbox = hasInbox ? new Inbox(database) : undefined;
    this.schemas = [...(Object.values(schemas) as EntitySchema[]), ...(this.inbox?.schemas ?? [])];
    this.threads = new ThreadTable(database, schemas.threads);
    this.checkpoints = new CheckpointTable(database, schemas, new RecordCodec({ maxCheckpointBytes }));
    this.latest = database.dialect.scansFromSubquery ? new LatestCheckpoint(this.threads, this.checkpoints) : undefined;
  }

  get hasWorkers(): boolean {
    return this.listeners.some((listener) => listener.due !== undefined);
  }

  inboxFor(caller: string): Inbox {
    if (this.inbox) return this.inbox;
    throw new SetupError(
      "inbox_disabled",
      `${caller} needs the inbox. Give createThreads \`inbox: true\`, and create its tables.`,
    );
  }

  /** Read it before a transaction that locks, so that the transaction's snapshot begins after its locks. */
  async parentOf(runner: QueryRunner | undefined, id: string): Promise<string | undefined> {
    const { inbox, database } = this;
    return (
      inbox &&
      (await this.on(runner ?? database.runnerFor(undefined), (connection) => inbox.linkOf(connection, id)))?.parentId
    );
  }

  /** The tenant whose threads alone the caller may use, under the guard's `tenantField`. */
  get tenant(): string | undefined {
    return heldTenant(guardOf(this.database.dataSource));
  }

  isVisible(row: Pick<ThreadRow, "tenant">): boolean {
    const { tenant } = this;
    return tenant === undefined || tenant === row.tenant;
  }

  /** Throws unless the thread exists and is not soft-deleted. Unless the system asks, it must also be the caller's. */
  present<Row extends Pick<ThreadRow, "deletedAt" | "tenant">>(
    id: string,
    row: Row | undefined,
    isSystems = false,
  ): Row {
    if (!row || !(isSystems || this.isVisible(row))) throw new ThreadNotFoundError(id);
    if (row.deletedAt !== null) throw new ThreadNotFoundError(id, true);
    return row;
  }

  /** Runs statements that need no transaction, on the primary. */
  on<Result>(runner: QueryRunner | undefined, work: (connection: Connection) => Promise<Result>): Promise<Result> {
    this.checkStarted();
    return this.database.using(runner, (caller) =>
      // A manager's transaction may have begun in another async context than the caller's.
      runner ? caller.hold(() => work(caller.connection)) : work(caller.connection),
    );
  }

  /** The same for statements that only read. */
  read<Result>(runner: QueryRunner | undefined, work: (connection: Connection) => Promise<Result>): Promise<Result> {
    if (runner) return this.on(runner, work);
    this.checkStarted();
    return this.database.using(undefined, ({ connection }) => work(connection), true);
  }

  transaction<Result>(
    runner: QueryRunner | undefined,
    work: (connection: Connection) => Promise<Result>,
  ): Promise<Result> {
    this.checkStarted();
    return this.database.transaction(runner, work);
  }

  /** Whether a write of one statement may go without a transaction. A subscriber may count on hearing of one. */
  mayAutocommit(runner: QueryRunner | undefined): boolean {
    const { dialect, dataSource, isLent } = this.database;
    return !runner && !isLent && !dialect.sharesConnection && !hearsTransactions(dataSource);
  }

  /** In place of `transaction`, for work that sends one statement. */
  autocommit<Result>(work: (connection: Connection) => Promise<Result>): Promise<Result> {
    return this.on(undefined, (connection) =>
      work(connection).catch((error: unknown) => Promise.reject(connection.asConflict(error))),
    );
  }

  /** For a transaction that takes a thread's lease away. A runner in another process finds out by itself. */
  stopOnCommit(connection: Connection, id: string): void {
    const running = this.runs.get(id);
    if (running) connection.log.add({ afterCommit: () => void running.lose() });
  }

  /** Tells the listeners of those threads that are ready, or wait for a time. */
  async announce(connection: Connection, threads: readonly Announced[]): Promise<void> {
    if (this.listeners.length === 0) return;
    const due = threads
      .filter(({ status, wakeAt }) => status === "ready" || (status === "waiting" && wakeAt))
      .map(({ id, graphName, tenant, wakeAt }) => ({ threadId: id, graphName, tenant, at: wakeAt }));
    if (due.length > 0) for (const listener of this.listeners) await listener.due?.(connection, due);
  }

  private checkStarted(): void {
    if (this.database.dataSource.isInitialized) return;
    throw new SetupError("not_initialized", "Threads need their database. Await dataSource.initialize() first.");
  }
}
