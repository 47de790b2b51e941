import type { DataSource, QueryResult, QueryRunner } from "typeorm";
import { ConnectionBusyError, TransactionAbortedError, WriteConflictError } from "./database-errors";
import { failureOf } from "./dialect";
import type { Dialect } from "./dialect";
import { isUnobserved } from "./listeners";
import { Scope } from "./scope";
import { TransactionLog } from "./transaction-log";
import { depthOf, setDepth } from "./typeorm-internals";

/** How long a transaction started by hand may hold SQLite's connection, unused, while others wait. */
const STALL_MS = 5000;

type Isolation = Parameters<QueryRunner["startTransaction"]>[0];

/** The methods of a runner as TypeORM made them. */
export interface RunnerMethods {
  query(sql: string, parameters?: unknown[], structured?: boolean): Promise<unknown>;
  startTransaction(isolation?: Isolation): Promise<void>;
  commitTransaction(): Promise<void>;
  rollbackTransaction(): Promise<void>;
  release(): Promise<void>;
}

/** One user of a connection. On SQLite there are many at a time; on a server, rules and hooks borrow the writer's. */
export interface Caller {
  /** The scope that this caller's runner belongs to. */
  home?: Scope | undefined;
  /** After-commit work that this caller's `release()` waits for. */
  afterCommit?: Promise<unknown> | undefined;
}

/** One connection to the database: who may use it now, and what its transaction has come to. */
export class Connection {
  readonly log = new TransactionLog();
  /** The calls on the real runner, and our own statements. */
  owner: Caller = {};
  /** Counts the statements that are not plain reads. */
  writes = 0;
  /** Whether the open transaction holds a write of ours, whose loss must not pass in silence. */
  vouched = false;

  /** How many open transactions are not the running call's. TypeORM would roll one back when its SAVEPOINT fails. */
  floor = 0;
  /** Told when a rule or hook first reaches for this connection. */
  onBorrow: (() => void) | undefined;

  /** The error with which the database ended the open transaction. */
  private endedBy: unknown;
  /** The error of the latest statement, if it failed. */
  private lastFailure: unknown;
  /** TypeORM still counts a transaction that a schema change has committed, and a savepoint needs a real one. */
  private mustReopen = false;
  private statements = 0;
  private manualHold: { scope: Scope; timer?: NodeJS.Timeout } | undefined;

  constructor(
    readonly dataSource: DataSource,
    readonly dialect: Dialect,
    readonly lock: Scope,
    readonly runner: QueryRunner,
    readonly methods: RunnerMethods,
  ) {}

  /** Whether this caller is inside a transaction, as opposed to merely sharing the connection with one. */
  isInTransaction(caller: Caller): boolean {
    if (!this.runner.isTransactionActive) return false;
    return !this.dialect.sharesConnection || this.lock.callersScope(caller.home) !== this.lock;
  }

  /** On the shared connection: whether a write that this caller starts now will meet no code of the application's. */
  canGoQuiet(caller: Caller): boolean {
    return this.lock.callersScope(caller.home) === this.lock && isUnobserved(this.dataSource);
  }

  query(caller: Caller, sql: string, parameters?: unknown[], structured?: boolean): Promise<unknown> {
    if (!this.dialect.sharesConnection && !this.lock.isBusy) return this.send(undefined, sql, parameters, structured);
    const scope = this.lock.callersScope(caller.home);
    // A subscriber that hears of queries may make its own, so then the query needs a scope for them.
    if (scope.isBusy || scope.failure || this.dataSource.subscribers.some(hearsQueries)) {
      return this.lock.hold(caller.home, () => this.send(undefined, sql, parameters, structured));
    }
    scope.occupy();
    return this.send(scope, sql, parameters, structured);
  }

  private send(turn: Scope | undefined, sql: string, parameters?: unknown[], structured?: boolean): Promise<unknown> {
    this.statements++;
    if (!sql.startsWith("SELECT ")) this.writes++;
    if (this.log.depth > 0 && this.dialect.commitsImplicitly?.(sql)) this.mustReopen = true;
    let sent: Promise<unknown>;
    if (this.endedBy) sent = this.sendAfterEnd(sql);
    else if (parameters || !this.dialect.send) sent = this.methods.query.call(this.runner, sql, parameters, structured);
    else
      sent = this.dialect.send(
        sql,
        (text) => this.methods.query.call(this.runner, text, undefined, structured),
        this.dataSource,
      );
    if (!turn && this.log.depth === 0) return sent;
    return sent.then(
      (result) => {
        this.lastFailure = undefined;
        turn?.vacate();
        return result;
      },
      (error: unknown) => {
        this.lastFailure ??= error;
        if (this.log.depth > 0 && this.dialect.endsTransaction(failureOf(error))) this.endedBy = error;
        turn?.vacate();
        throw error;
      },
    );
  }

  /** With the transaction gone, each further statement would commit on its own. */
  private async sendAfterEnd(sql: string): Promise<unknown> {
    if (sql === "ROLLBACK") return this.methods.query.call(this.runner, sql).catch(() => undefined);
    if (sql.startsWith("ROLLBACK TO ")) return undefined;
    throw new TransactionAbortedError(this.endedBy);
  }

  /** Sends a statement of ours. The caller holds a scope. */
  async execute(sql: string, parameters: unknown[] = []): Promise<QueryResult> {
    return (await this.query(this.owner, sql, parameters, true)) as QueryResult;
  }

  /** Sends a statement that tidies up, whatever has become of the transaction. Where it fails, the rollback does its job. */
  async cleanUp(sql: string): Promise<void> {
    await (this.endedBy ? this.methods.query.call(this.runner, sql) : this.execute(sql)).catch(() => undefined);
  }

  /** Runs `work` in the caller's turn. It is a step of ours, which makes its calls on the real runner. */
  hold<Result>(home: Scope | undefined, work: (scope: Scope) => Promise<Result>): Promise<Result> {
    const { lock, owner } = this;
    home ??= owner.home;
    return lock.hold(home, work, lock.callersScope(home).isQuiet ? owner : undefined);
  }

  /** Runs one of the steps below in the caller's turn. */
  inTurn(caller: Caller, step: () => Promise<void>): Promise<void> {
    if (!this.dialect.sharesConnection && !this.lock.isBusy) return step();
    const held = caller.home ? this.hold(caller.home, step) : this.lock.hold(undefined, step);
    return this.manualHold ? held.finally(() => this.endManualHold()) : held;
  }

  async start(isolation?: Isolation): Promise<void> {
    if (this.mustReopen && this.log.depth > 0) await this.execute("START TRANSACTION");
    this.mustReopen = false;
    try {
      await this.methods.startTransaction.call(this.runner, isolation);
    } finally {
      if (depthOf(this.runner) > this.log.depth) this.log.begin();
      else setDepth(this.runner, this.log.depth);
    }
  }

  /** A transaction started by hand on the shared connection holds it until that transaction ends. */
  async startByHand(caller: Caller, isolation?: Isolation): Promise<void> {
    const scope = new Scope(this.lock);
    const entering = scope.enter(undefined);
    scope.follow();
    await entering?.catch((error: unknown) => scope.leave().then(() => Promise.reject(error)));
    caller.home = scope;
    this.manualHold = { scope };
    this.watchForStall(this.manualHold);
    await this.inTurn(caller, () => this.start(isolation));
  }

  async commit(caller: Caller): Promise<void> {
    const { log } = this;
    if (log.depth === 1) {
      if (this.endedBy || this.lastFailure || log.needsPreparing) await this.prepareCommit();
    } else if (this.endedBy) throw new TransactionAbortedError(this.endedBy);
    try {
      await this.methods.commitTransaction.call(this.runner);
    } catch (error) {
      throw this.vouched ? this.asConflict(error) : error;
    } finally {
      if (depthOf(this.runner) < log.depth) {
        if (log.depth === 1) this.vouched = false;
        this.committed(caller);
      }
    }
  }

  /** For a statement that was a transaction by itself: `announce` may add to the log as if it were still open. */
  autocommitted(caller: Caller, announce: () => void): void {
    this.log.begin();
    try {
      announce();
    } finally {
      this.committed(caller);
    }
  }

  private committed(caller: Caller): void {
    const running = this.log.commit();
    if (running) caller.afterCommit = Promise.all([caller.afterCommit, running]);
  }

  /** Nothing of a transaction that fails here can be committed by calling again. */
  private async prepareCommit(): Promise<void> {
    const failure = this.lastFailure;
    // PostgreSQL answers COMMIT with a silent rollback once a statement has failed.
    if (failure && this.vouched && this.dialect.failureAbortsTransaction) {
      await this.execute("SELECT 1").catch(() => (this.endedBy = failure));
    }
    if (this.endedBy) throw new TransactionAbortedError(this.endedBy);
    try {
      await this.log.prepare();
    } catch (error) {
      await this.methods.query.call(this.runner, "ROLLBACK").catch(() => undefined);
      this.endedBy = error;
      throw this.asConflict(error);
    }
  }

  async rollBack(): Promise<void> {
    const { depth } = this.log;
    if (depth > 0 && depth <= this.floor) return;
    try {
      await this.methods.rollbackTransaction.call(this.runner);
    } catch (error) {
      // The statement was refused or never sent, so what should be undone may still be there. Give all of it up.
      if (depth > 0 && depthOf(this.runner) === depth) {
        await this.methods.query.call(this.runner, "ROLLBACK").catch(() => undefined);
        this.endedBy = error;
        setDepth(this.runner, depth - 1);
      }
      throw error;
    } finally {
      if (depth > 0) this.log.rollBack();
      if (depth === 1) [this.endedBy, this.lastFailure, this.vouched] = [undefined, undefined, false];
    }
  }

  isHeldByHand(caller: Caller): boolean {
    return caller.home !== undefined && this.manualHold?.scope === caller.home;
  }

  /** Rolls back a transaction that its caller started by hand and left open, which would block everyone else. */
  async abandon(caller: Caller): Promise<void> {
    while (this.isHeldByHand(caller)) await this.inTurn(caller, () => this.rollBack());
  }

  /** A lost race, however the database words it, as our error. Anything else is left as it is. */
  asConflict(error: unknown): unknown {
    const cause = error instanceof TransactionAbortedError ? error.cause : error;
    if (!this.dialect.isConflict(failureOf(cause))) return error;
    const message = `The write lost a race with another transaction, so try it again: ${(cause as Error).message}`;
    return new WriteConflictError(message, {}, { cause });
  }

  private async endManualHold(): Promise<void> {
    const hold = this.manualHold;
    if (!hold || this.log.depth > 0) return;
    this.manualHold = this.lock.onWait = undefined;
    clearTimeout(hold.timer);
    await hold.scope.leave();
  }

  /** A waiter may be the holder itself, in an async context that we cannot recognise. It must not hang for ever. */
  private watchForStall(hold: { timer?: NodeJS.Timeout | undefined }): void {
    const arm = (): void => {
      if (hold.timer || !this.lock.hasWaiters) return;
      const before = this.statements;
      hold.timer = setTimeout(() => {
        hold.timer = undefined;
        if (this.statements === before) this.lock.turnAway(new ConnectionBusyError(STALL_MS));
        arm();
      }, STALL_MS);
    };
    this.lock.onWait = arm;
    arm();
  }
}

const hearsQueries = (subscriber: object): boolean => "beforeQuery" in subscriber || "afterQuery" in subscriber;
