import { AsyncLocalStorage } from "node:async_hooks";
import type { ObjectLiteral, QueryRunner } from "typeorm";
import { InvalidArgumentError } from "../base/invalid-argument-error";
import { quote } from "../base/message-text";
import { failureOf, isInTransaction } from "../database/internal";
import type { Connection, OwnTable } from "../database/internal";
import type { RunOutcome, ThreadLock } from "../flows/index";
import type { Place } from "../flows/internal";
import { currentContext, inContext } from "../rules/write-context";
import { lockParent, settleChild } from "./inbox/family";
import type { ChildRow } from "./inbox/inbox-entities";
import { RunWaits } from "./inbox/run-waits";
import type { Located } from "./storage/checkpoint-table";
import type { ThreadRow } from "./storage/thread-entities";
import { deleteFrom, inStatus, NO_LEASE } from "./storage/thread-table";
import type { Condition, ThreadChanges } from "./storage/thread-table";
import { LeaseLostError } from "./thread-errors";
import { failureFrom } from "./thread-failure";
import type { ThreadStore } from "./thread-store";

/** No transaction library knows of a transaction here. */
const inEmptyContext = AsyncLocalStorage.snapshot();

/** Inserts a row if the lease holds, and otherwise throws. */
export type Insert = <Row extends ObjectLiteral>(
  table: OwnTable<Row>,
  values: { [Name in keyof Row]?: unknown },
) => Promise<void>;

export interface TakenLease {
  readonly token: string;
  /** The thread as it was before the lease was taken. */
  readonly row: ThreadRow;
  /** The row was made for this lease. */
  readonly isNew: boolean;
  /** The caller's transaction, which all statements join while it lasts. */
  readonly joined: QueryRunner | undefined;
  readonly localLock: ThreadLock;
}

/** The right to write to one thread. Every write is conditional on it, so a runner that has lost it stores nothing. */
export class Lease implements ThreadLock {
  /** The thread as it would be without this lease: the caller keeps it up to date with what it commits. */
  row: ThreadRow;
  /** The run's next write uses up the input that `start` left. */
  takesInput = false;
  isEnded = false;
  readonly outside: ThreadLock["outside"];
  /** Present with `inbox: true`. */
  readonly waits: RunWaits | undefined;

  private readonly controller = new AbortController();
  readonly signal: AbortSignal = this.controller.signal;
  private readonly sequences = new Map<string, Promise<{ last: number }>>();
  private readonly renewal: NodeJS.Timeout;
  private isRenewing = false;
  private commitFailure: { readonly error: unknown } | undefined;
  private hasStored = false;
  private link: { readonly row: Pick<ChildRow, "parentId" | "depth"> | undefined } | undefined;

  constructor(
    readonly store: ThreadStore,
    private readonly taken: TakenLease,
  ) {
    this.row = taken.row;
    this.waits = store.inbox && new RunWaits(this, store.inbox);
    this.renewal = setInterval(() => void this.renew().catch(() => undefined), store.leaseMs / 3).unref();
    store.runs.set(this.row.id, this);
    // SQLite has no second connection, so there a node that left the transaction would wait for it for ever.
    if (taken.joined && !store.database.dialect.sharesConnection) {
      this.outside = (work) => inEmptyContext(inContext, currentContext(), work) as ReturnType<typeof work>;
    }
  }

  get runner(): QueryRunner | undefined {
    const { joined } = this.taken;
    return joined && isInTransaction(joined) && !joined.isReleased ? joined : undefined;
  }

  /** Whether the thread is known to have no checkpoint. Whatever stores one has first leased or changed the thread. */
  get isEmpty(): boolean {
    const { revision, leaseToken } = this.taken.row;
    return revision === 0 && leaseToken === null && !this.hasStored;
  }

  /** Runs statements that need no transaction of their own. */
  on<Result>(work: (connection: Connection) => Promise<Result>): Promise<Result> {
    return this.store.on(this.runner, work);
  }

  /** Holds for the thread's row while this lease does. */
  readonly held: Condition = (bind) => {
    const { names, now } = this.store.threads;
    return `${this.owned(bind)} AND ${names.leaseExpiresAt} > ${now} AND ${names.deletedAt} IS NULL`;
  };

  /** Holds until another runner takes over, even after the lease has run out. */
  private readonly owned: Condition = (bind) => {
    const { threads } = this.store;
    return `${threads.withId(this.row.id)(bind)} AND ${threads.names.leaseToken} = ${bind(this.taken.token)}`;
  };

  /** Also requires that the thread's subject has not been moved since `row` was read. */
  atSameTurn(where: Condition): Condition {
    const { turn } = this.row;
    return (bind) => `${where(bind)} AND ${this.store.threads.names.turn} = ${bind(turn)}`;
  }

  /** Stops the run, and gives the error to reject with. */
  lose(cause?: unknown): unknown {
    clearInterval(this.renewal);
    this.controller.abort(new LeaseLostError(this.row.id, cause === undefined ? undefined : { cause }));
    return this.signal.reason;
  }

  /** The thread as it is now. Throws if the lease is lost. */
  async reread(cause?: unknown): Promise<ThreadRow> {
    const lock = this.runner !== undefined;
    const row = await this.on((connection) => this.store.threads.find(connection, this.held, lock));
    if (row) return row;
    throw this.lose(cause);
  }

  /**
   * Stores a step that runs users' writes. If one of those takes the thread away, the rollback gives it back: the
   * lease is then not lost, and the step has failed.
   */
  async transaction<Result>(work: (connection: Connection, insert: Insert) => Promise<Result>): Promise<Result> {
    const { id } = this.row;
    let refusal: "expired" | "taken away" | undefined;
    let isCommitting = false;
    try {
      return await this.store.transaction(this.runner, async (connection) => {
        const result = await work(connection, async (table, values) => {
          if (await this.tryInsert(connection, table, values)) return;
          // A lease that ran out may be held again after the rollback too, by a renewal that was on its way.
          const [own] = await this.store.threads.pick(connection, ["deletedAt"], this.owned);
          refusal = own?.deletedAt === null ? "expired" : "taken away";
          throw new LeaseLostError(id);
        });
        isCommitting = true;
        return result;
      });
    } catch (error) {
      if (isCommitting) this.commitFailure = { error };
      if (!refusal) throw error;
      if (refusal === "expired") throw this.lose();
      await this.reread();
      throw new InvalidArgumentError(
        "write",
        `A staged write or a hook cancelled or deleted thread ${quote(id)} inside that thread's own step, so the ` +
          "step is not stored. Do that after the commit.",
      );
    }
  }

  /** Whether `storeAtOnce` can be used. */
  get canStoreAtOnce(): boolean {
    return this.store.database.dialect.rowVersion !== undefined && this.store.mayAutocommit(this.runner);
  }

  /**
   * Changes the thread and adds a checkpoint in one statement, which is its own transaction. Gives false, with nothing
   * stored, if the lease does not hold or the thread is at another turn.
   */
  async storeAtOnce(changes: ThreadChanges, checkpoint: object): Promise<boolean> {
    const { threads, checkpoints } = this.store;
    const statement: Condition = (bind) =>
      `WITH changed AS (${threads.updateSql(this.atSameTurn(this.held), changes, bind)} RETURNING 1) ` +
      `${checkpoints.insertSql(checkpoint, bind, "SELECT")} FROM changed`;
    const { affected } = await this.store.autocommit((connection) =>
      checkpoints.execute(connection, statement).catch((error: unknown) => {
        if (!connection.dialect.isAnswer(failureOf(error))) this.commitFailure = { error };
        throw error;
      }),
    );
    this.hasStored ||= affected === 1;
    return affected === 1;
  }

  /** Whether a step's commit gave this error. The step may then be stored, and only the answer lost. */
  isFromCommit(error: unknown): boolean {
    return this.commitFailure !== undefined && this.commitFailure.error === error;
  }

  /** What ties the thread to its parent, if it has one. Ask before a transaction that needs it. */
  async parentLink(): Promise<Pick<ChildRow, "parentId" | "depth"> | undefined> {
    const { inbox } = this.store;
    if (!inbox || this.taken.isNew) return undefined;
    return (this.link ??= { row: await this.on((connection) => inbox.linkOf(connection, this.row.id)) }).row;
  }

  /** The checkpoint that was stored last in a namespace of this thread. */
  lastIn(place: Place): Promise<Located | undefined> {
    return this.on((connection) => this.store.checkpoints.locate(connection, place));
  }

  /** The namespace's last sequence. Only the holder adds to it, so it is read once. */
  counter(place: Place): Promise<{ last: number }> {
    let counter = this.sequences.get(place.namespace);
    if (counter) return counter;
    const locating = Promise.resolve(this.taken.isNew || this.isEmpty ? undefined : this.lastIn(place));
    counter = locating.then((last) => ({ last: last?.sequence ?? 0 }));
    this.sequences.set(place.namespace, counter);
    counter.catch(() => this.sequences.delete(place.namespace));
    return counter;
  }

  /** Stores a row that needs no transaction. */
  readonly insert: Insert = async (table, values) => {
    if (!(await this.on((connection) => this.tryInsert(connection, table, values)))) throw this.lose();
  };

  /** One statement that checks the lease, keeps it from being taken meanwhile, and inserts values as they are given. */
  private async tryInsert<Row extends ObjectLiteral>(
    connection: Connection,
    table: OwnTable<Row>,
    values: { [Name in keyof Row]?: unknown },
  ): Promise<boolean> {
    const { affected } = await table.execute(
      connection,
      (bind) =>
        `${table.insertSql(values, bind, "SELECT")} FROM ${this.store.threads.path} WHERE ${this.held(bind)}${connection.dialect.lockClause}`,
    );
    this.hasStored ||= affected === 1;
    return affected === 1;
  }

  async release(outcome: RunOutcome, announces = outcome.status !== "stopped"): Promise<void> {
    if (this.isEnded) return;
    clearInterval(this.renewal);
    try {
      if (this.signal.aborted) return;
      if (outcome.status === "unchanged" && this.taken.isNew && !this.hasStored) {
        await this.on((connection) => deleteFrom(this.store.threads, connection, this.owned));
        return;
      }
      if (outcome.status !== "unchanged" && !this.waits?.isForUpdate) this.waits?.takeOver();
      const changes = this.after(outcome);
      const hasListeners = this.store.listeners.length > 0;
      // A refused call changes nothing, so announcing its thread again would only have it refused again.
      const isDue = announces && changes.status === "ready" && !("updatedAt" in changes);
      if (await this.leave(this.atSameTurn(this.owned), changes, isDue && hasListeners)) return;
      // The subject was moved meanwhile, and the next run must follow it.
      if (!(await this.leave(this.owned, inStatus("ready"), hasListeners))) throw this.lose();
    } finally {
      await this.end();
    }
  }

  /** Forgets the lease, once a transaction of the caller's has given it up. */
  async end(): Promise<void> {
    if (this.isEnded) return;
    this.isEnded = true;
    clearInterval(this.renewal);
    if (this.store.runs.get(this.row.id) === this) this.store.runs.delete(this.row.id);
    await this.taken.localLock.release({ status: "finished" });
  }

  /** Call it first in a transaction that may give the lease up, so that what runs after the commit finds the thread free. */
  endOnCommit(connection: Connection, isGivenUp: () => boolean): void {
    connection.log.add({ afterCommit: () => (isGivenUp() ? this.end() : undefined) });
  }

  private after(outcome: RunOutcome): Partial<ThreadRow> {
    const { status, error, wakeAt, finishedAt, updatedAt, graphName, input } = this.row;
    if (outcome.status === "failed") return { ...inStatus("failed"), error: failureFrom(outcome.error), input };
    if (outcome.status === "unchanged") {
      return status === "running" ? inStatus("ready") : { status, error, wakeAt, finishedAt, updatedAt, graphName };
    }
    const next = outcome.status === "stopped" || input !== null ? "ready" : outcome.status;
    return { ...inStatus(next), ...(next === "waiting" && this.waits?.isForUpdate && { wakeAt }) };
  }

  /** Gives the lease up and changes the thread, if `where` holds. It takes a transaction only if others may be told. */
  async leave(where: Condition, given: Partial<ThreadRow>, announces: boolean): Promise<boolean> {
    const { store, runner } = this;
    const { status } = given;
    const waits = status === "waiting" ? this.waits : undefined;
    const settles = status === "finished" || (status === "failed" && !store.hasWorkers);
    const parentId = settles ? (await this.parentLink())?.parentId : undefined;
    const work = async (connection: Connection): Promise<ThreadRow | undefined> => {
      const parent = await lockParent(store, connection, parentId);
      if (waits && (await store.threads.pick(connection, ["id"], where, connection.dialect.lockClause)).length === 0)
        return undefined;
      const waking = (await waits?.fallAsleep(connection)) ?? {};
      const changes = { updatedAt: new Date(), ...given, ...waking };
      if (!(await store.threads.update(connection, where, { ...changes, ...NO_LEASE }))) return undefined;
      const row = { ...this.row, ...changes };
      if (announces || "wakeAt" in waking) {
        this.endOnCommit(connection, () => true);
        await store.announce(connection, [row]);
      }
      await settleChild(store, connection, row.id, parent);
      return row;
    };
    const isTold = announces || waits !== undefined || parentId !== undefined;
    const row = await (isTold ? store.transaction(runner, work) : store.on(runner, work));
    if (row) this.row = row;
    return row !== undefined;
  }

  /** A renewal that fails is tried again at the next tick. If none succeeds in time, the next write finds out. */
  private async renew(): Promise<void> {
    if (this.isRenewing) return;
    this.isRenewing = true;
    const { threads, leaseMs } = this.store;
    try {
      const changes = { leaseExpiresAt: () => `${threads.now} + ${leaseMs}` };
      const isHeld = await this.on((connection) => threads.update(connection, this.held, changes));
      if (!isHeld && !this.isEnded) this.lose();
    } finally {
      this.isRenewing = false;
    }
  }
}
