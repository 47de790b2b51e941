import { setImmediate } from "node:timers/promises";
import type { DataSource, QueryResult, QueryRunner } from "typeorm";
import { TransactionAbortedError, WriteConflictError } from "../database-errors";
import { failureOf } from "../dialects/dialect";
import type { Dialect } from "../dialects/dialect";
import type { ReadView } from "../dialects/read-view";
import { borrowRunner } from "../typeorm/borrowed-runner";
import type { Hooks } from "../typeorm/hooks";
import { depthOf, setDepth } from "../typeorm/internals";
import type { Access } from "./access";
import type { Connection, LentWork, LoanTerms, TransactionOptions } from "./connection";
import type { Deferral } from "./deferral";
import { Link } from "./link";
import { Loan } from "./loan";
import { Scope } from "./scope";
import { ownStatements, StatementSender } from "./statement-sender";
import { TransactionLog } from "./transaction-log";

export type Isolation = Parameters<QueryRunner["startTransaction"]>[0];

/** The methods of a runner as TypeORM made them. */
export interface RunnerMethods {
  query(sql: string, parameters?: unknown[], structured?: boolean): Promise<unknown>;
  startTransaction(isolation?: Isolation): Promise<void>;
  commitTransaction(): Promise<void>;
  rollbackTransaction(): Promise<void>;
  release(): Promise<void>;
}

/** A connection with its open transactions and savepoints: who began each, who may end it, and what follows from that. */
export class TrackedConnection implements Connection {
  readonly log = new TransactionLog();
  readonly sender = new StatementSender(this);
  readonly readView: ReadView | undefined;
  readonly lock: Scope;
  readonly owner: Link;
  statements = 0;
  writes = 0;
  alterations = 0;
  borrowings = 0;
  isolation: string | undefined;
  isInRawTransaction = false;
  hasGuardedWrite = false;
  /** How many writes of ours are under way. */
  writesUnderWay = 0;
  /** The write under way, if it has left the beginning of its transaction to TypeORM. */
  deferral: Deferral | undefined;
  /** The end of the outermost transaction, while that is under way. It never rejects. */
  finishing: Promise<unknown> | undefined;
  /** Some code that lost its turn may still be running. */
  hasCutOff = false;

  /**
   * How many of the outermost transactions TypeORM would not have opened. While there is no other, the runner shows
   * none: a subscriber that saw one would wait for a commit that it never hears of.
   */
  private hidden = 0;
  /** Who began each open transaction and savepoint: the scope of a call on a runner, or a step of ours. */
  private readonly openers: (object | undefined)[] = [];
  /** The error of a COMMIT that got no answer. */
  private unanswered: unknown;
  /** Told when a rule or hook first reaches for this connection. */
  private onBorrow: (() => void) | undefined;
  /** Rejects once the connection is closed under a statement. */
  private onDisconnect: ((error: Error) => void) | undefined;
  /** Ends the log's transaction as the commit or rollback that is under way does. */
  private ending: (() => void) | undefined;

  constructor(
    readonly dataSource: DataSource,
    readonly dialect: Dialect,
    readonly access: Access,
    readonly hooks: Hooks,
    readonly runner: QueryRunner,
    readonly methods: RunnerMethods,
  ) {
    this.lock = access.newLock();
    this.owner = new Link(runner, this, false, undefined);
    this.readView = dialect.readViewOf?.(runner);
  }

  /** TypeORM's subscribers may ask in the middle of a change to it. */
  get depth(): number {
    const depth = depthOf(this.runner);
    if (depth > this.log.depth) this.log.begin();
    else if (depth < this.log.depth) this.ending?.();
    return this.log.depth;
  }

  /** Whether a transaction is open, be it one that the runner does not show. */
  get isActive(): boolean {
    return this.runner.isTransactionActive || this.hidden > 0;
  }

  /** Whether the transaction holds a write of ours, or one is under way. */
  get concernsUs(): boolean {
    return this.hasGuardedWrite || this.writesUnderWay > 0;
  }

  /** A runner for one more caller. Subscribers see the runner of the connection's owner. */
  borrow(home: Scope | undefined): Link {
    this.onBorrow?.();
    return borrowRunner(this, home);
  }

  query(caller: Link, sql: string, parameters?: unknown[], structured?: boolean): Promise<unknown> {
    // Only now have all of TypeORM's subscribers had their say.
    if (sql === "COMMIT" && this.depth === 1) return this.sendCommit(caller, structured);
    const sent = this.queryInTurn(caller, sql, parameters, structured);
    if (this.hidden === 0 || !sql.endsWith(` SAVEPOINT typeorm_${this.hidden}`)) return sent;
    // For subscribers this savepoint was the transaction, and they are about to hear of its end.
    return sent.then((result) => (Object.assign(this.runner, { isTransactionActive: false }), result));
  }

  private async sendCommit(caller: Link, structured: boolean | undefined): Promise<unknown> {
    if (this.sender.endedBy || this.sender.lastFailure || this.log.needsPreparing) await this.prepareCommit();
    const isSent = !this.runner.isReleased;
    try {
      return await this.queryInTurn(caller, "COMMIT", undefined, structured);
    } catch (error) {
      if (isSent && !this.sender.endedBy && !this.dialect.isAnswer(failureOf(error))) {
        this.unanswered = error;
        this.log.doubt();
      }
      throw error;
    }
  }

  private queryInTurn(caller: Link, sql: string, parameters?: unknown[], structured?: boolean): Promise<unknown> {
    if (this.access.isFree(this)) return this.sender.send(undefined, sql, parameters, structured);
    const isRead = sql.startsWith("SELECT ");
    const scope = this.lock.callersScope(caller.home, isRead);
    // A subscriber that hears of queries may make its own, so then the query needs a scope for them.
    if (scope.isBusy || scope.failure || this.dataSource.subscribers.some(hearsQueries)) {
      const send = (turn: Scope): Promise<unknown> => {
        this.access.claim(caller, turn);
        return this.sender.send(undefined, sql, parameters, structured);
      };
      return this.lock.hold(scope.loan ? scope : caller.home, send, undefined, isRead);
    }
    scope.occupy();
    return this.sender.send(scope, sql, parameters, structured);
  }

  /** Sends a statement that plain TypeORM would not have sent. */
  private queryOwn(sql: string, parameters?: unknown[], structured?: boolean): Promise<unknown> {
    const send = (): Promise<unknown> => this.query(this.owner, sql, parameters, structured);
    return this.sender.watchQueryEvents()?.own(sql, send) ?? send();
  }

  /** A write of ours has ended. If it was only reported, a transaction that was lost under it goes on as in plain TypeORM. */
  leaveWrite(failsAsPlain: boolean): void {
    if (--this.writesUnderWay === 0 && failsAsPlain && !this.hasGuardedWrite) this.sender.forgetLoss();
  }

  async execute(sql: string, parameters: readonly unknown[] = []): Promise<QueryResult> {
    if (this.readView?.isStrict) ownStatements.add(parameters);
    return (await this.queryOwn(sql, parameters as unknown[], true)) as QueryResult;
  }

  readonly select = async <Row>(sql: string, parameters?: readonly unknown[]): Promise<Row[]> =>
    (await this.execute(sql, parameters)).records as Row[];

  async cleanUp(sql: string): Promise<void> {
    const { sender } = this;
    await (sender.endedBy && !sender.mustRollBack ? sender.transmit(sql) : this.execute(sql)).catch(() => undefined);
  }

  /** `work` is a step of ours, which makes its calls on the real runner. */
  hold<Result>(home: Scope, work: (scope: Scope) => Promise<Result>): Promise<Result> {
    return this.lock.hold(home, work, this.lock.callersScope(home).isWithoutContext ? this.owner : undefined);
  }

  atomically<Result>(work: (scope: Scope) => Promise<Result>, options?: TransactionOptions): Promise<Result> {
    return this.owner.atomically(work, options);
  }

  async attempt<Result>(work: () => Promise<Result>, isExpected: (error: unknown) => boolean): Promise<Result> {
    await this.start(undefined, true);
    const result = await work().catch(async (error: unknown) => {
      if (this.isAborted && !isExpected(error)) this.dropSavepoint();
      else await this.rollBack(true).catch(() => undefined);
      throw error;
    });
    await this.commit(this.owner, true);
    return result;
  }

  lend<Result>(work: LentWork<Result>, terms?: LoanTerms, lingers?: boolean): Promise<Result> {
    return this.owner.hold((scope) => {
      const loan = new Loan(this, scope, terms);
      return loan.run(() => work(() => loan.runner.manager, loan.begin), lingers);
    });
  }

  async withoutTransaction(work: () => Promise<void>): Promise<boolean> {
    let started: Promise<unknown> | undefined;
    this.onBorrow = () => (started ??= this.lock.hold(undefined, () => this.start()).catch(() => undefined));
    try {
      await work();
    } catch (error) {
      if (!started) throw error;
    } finally {
      this.onBorrow = undefined;
      await started;
      while (this.log.depth > 0) await this.rollBack();
    }
    return !started;
  }

  /** Runs one of the steps below in the caller's turn. */
  inTurn(caller: Link, step: (callersScope: Scope) => Promise<void>): Promise<void> {
    if (this.access.isFree(this)) return step(this.lock);
    const run = (turn: Scope): Promise<void> => step(turn.parent!);
    const held = caller.home ? this.hold(caller.home, run) : this.lock.hold(undefined, run);
    return this.access.afterStep(this, held);
  }

  /** Begins a transaction or savepoint that only this caller's scope may end. */
  startFor(caller: Link, isolation: Isolation): Promise<void> {
    return this.inTurn(caller, (scope) => this.start(isolation, false, scope));
  }

  /** If `silent`, here and in `commit` and `rollBack`, TypeORM's subscribers do not hear of it. */
  async start(isolation?: Isolation, silent = false, opener: object = this): Promise<void> {
    const { depth, runner } = this;
    this.openers[depth] = opener;
    const isHidden = silent && !runner.isTransactionActive;
    if (this.sender.mustReopen && depth > 0) await this.execute(this.dialect.begin);
    this.sender.mustReopen = false;
    try {
      if (isHidden) this.hidden = depth + 1;
      if (!silent) await this.counting(() => this.methods.startTransaction.call(runner, isolation));
      else await this.control(depth === 0 ? this.dialect.begin : `SAVEPOINT typeorm_${depth}`, depth + 1);
      // A subscriber's write may have opened and ended one at this depth meanwhile.
      this.openers[depth] = opener;
      if (isHidden) this.hidden = depth + 1;
    } catch (error) {
      if (this.depth === 0 && !this.isInRawTransaction) this.sender.mustRollBack = error as Error;
      throw error;
    } finally {
      this.setDepth(this.depth);
    }
  }

  /** Whether the innermost transaction or savepoint is this one's. */
  isOpenedBy(opener: object): boolean {
    return this.depth > 0 && this.openers[this.depth - 1] === opener;
  }

  /**
   * Whether a call on a runner may commit or roll back. Only the caller that began a transaction may end it, unless that
   * one is gone. Where there is none, TypeORM says so.
   */
  mayEnd(callersScope: Scope): boolean {
    const opener = this.depth > 0 ? this.openers[this.depth - 1] : undefined;
    return opener === undefined || opener === callersScope || (opener instanceof Scope && !opener.isOpen);
  }

  setDepth(depth: number): void {
    this.hidden = Math.min(this.hidden, depth);
    setDepth(this.runner, depth, depth > this.hidden);
  }

  /** Takes over the transactions that were open before the runner was patched. */
  inherit(): void {
    while (this.log.depth < depthOf(this.runner)) this.log.begin();
    this.sender.server.mayBeOpen = this.runner.isTransactionActive;
    if (this.runner.isTransactionActive) this.access.inherit(this);
  }

  commit(caller: Link, silent = false): Promise<void> {
    return this.finish(this.depth, () => this.commitInnermost(caller, silent));
  }

  rollBack(silent = false): Promise<void> {
    return this.finish(this.depth, () => this.rollBackInnermost(silent));
  }

  /** Rolls back until this many transactions and savepoints are left. One that cannot be undone ends them all. */
  async rollBackTo(depth: number): Promise<void> {
    for (let open = this.depth; open > depth; open--)
      await this.rollBack(!(this.runner.isTransactionActive && this.openers[open - 1] !== this)).catch(() => undefined);
  }

  private finish(depth: number, end: () => Promise<void>): Promise<void> {
    const ending = end();
    if (depth !== 1) return ending;
    const clear = (): void => {
      if (this.finishing === finishing) this.finishing = undefined;
    };
    const finishing = (this.finishing = ending.then(clear, clear));
    return ending;
  }

  private async commitInnermost(caller: Link, silent: boolean): Promise<void> {
    const { depth } = this;
    // A second COMMIT would succeed whatever became of the first.
    if (this.unanswered && this.hasGuardedWrite) throw this.unanswered as Error;
    if (this.sender.endedBy) throw new TransactionAbortedError(this.sender.endedBy);
    const settle = this.expectEnd(() => {
      if (depth === 1) {
        this.hasGuardedWrite = false;
        this.unanswered = undefined;
      }
      this.committed(caller);
    });
    try {
      if (!silent) await this.counting(() => this.methods.commitTransaction.call(this.runner));
      else await this.control(depth === 1 ? "COMMIT" : `RELEASE SAVEPOINT typeorm_${depth - 1}`, depth - 1);
    } catch (error) {
      throw this.hasGuardedWrite ? this.asConflict(error) : error;
    } finally {
      settle();
    }
  }

  /** `end` runs once, as soon as anyone sees that the transaction has ended, or else when the result is called. */
  private expectEnd(end: () => void): () => void {
    const earlier = this.ending;
    const ending = (this.ending = (): void => {
      this.ending = earlier;
      end();
    });
    return () => {
      if (this.ending !== ending) return;
      if (depthOf(this.runner) < this.log.depth) ending();
      else this.ending = earlier;
    };
  }

  private control(sql: string, depthAfter: number): Promise<void> {
    return this.counting(async () => {
      await this.queryOwn(sql);
      this.setDepth(depthAfter);
    });
  }

  private counting(step: () => Promise<void>): Promise<void> {
    return this.sender.watchQueryEvents()?.counting(step) ?? step();
  }

  autocommitted(announce?: () => void, caller = this.owner): void {
    this.log.begin();
    try {
      announce?.();
    } finally {
      this.committed(caller);
    }
  }

  private committed(caller: Link): void {
    const running = this.log.commit();
    if (running) caller.afterCommit = Promise.all([caller.afterCommit, running]);
  }

  /** Nothing of a transaction that fails here can be committed by calling again. */
  private async prepareCommit(): Promise<void> {
    const failure = this.sender.lastFailure;
    // PostgreSQL answers COMMIT with a silent rollback once a statement has failed.
    if (failure && (this.hasGuardedWrite || !this.log.isEmpty) && this.dialect.failureAbortsTransaction) {
      await this.execute("SELECT 1").catch(() => {
        if (this.hasGuardedWrite) return void (this.sender.endedBy = failure);
        this.log.rollBack();
        this.log.begin();
      });
    }
    if (this.sender.endedBy) throw new TransactionAbortedError(this.sender.endedBy);
    try {
      await this.log.prepare();
    } catch (error) {
      await this.sender.abort(error);
      throw this.asConflict(error);
    }
  }

  private async rollBackInnermost(silent: boolean): Promise<void> {
    const { depth } = this;
    // TypeORM says that there is no transaction.
    if (!silent && !this.runner.isTransactionActive) return this.methods.rollbackTransaction.call(this.runner);
    const settle = this.expectEnd(() => {
      this.log.rollBack();
      if (depth > 1) return;
      const { sender } = this;
      if (sender.server.mayBeOpen) sender.mustRollBack ??= (sender.endedBy ?? sender.lastFailure) as Error | undefined;
      sender.endedBy = sender.lastFailure = this.unanswered = undefined;
      this.hasGuardedWrite = false;
    });
    try {
      if (!silent) await this.counting(() => this.methods.rollbackTransaction.call(this.runner));
      else await this.control(depth === 1 ? "ROLLBACK" : `ROLLBACK TO SAVEPOINT typeorm_${depth - 1}`, depth - 1);
    } catch (error) {
      if (depth === 0 || depthOf(this.runner) !== depth) throw error;
      if (this.sender.mustReopen && !this.concernsUs) this.access.afterLostRollback(this, depth);
      else {
        // The statement was refused or never sent, so what should be undone may still be there. Give all of it up.
        await this.sender.abort(error);
        this.setDepth(depth - 1);
      }
      throw error;
    } finally {
      settle();
    }
  }

  /** Whether savepoints are open beyond this many. Those of a transaction that the database has ended do not count. */
  hasOpenBeyond(depth: number): boolean {
    return this.depth > depth && (this.hasGuardedWrite || !this.sender.mustReopen);
  }

  get isAborted(): boolean {
    return this.dialect.failureAbortsTransaction && this.dialect.isAnswer(failureOf(this.sender.lastFailure));
  }

  insistOnFailure(): void {
    if (this.depth > 0 && this.isAborted) this.hasGuardedWrite = true;
  }

  /** Gives up our savepoint in an aborted transaction, which stays aborted as it would without the savepoint. */
  dropSavepoint(): void {
    const { depth } = this;
    this.log.rollBack();
    this.setDepth(depth - 1);
  }

  /** Takes the connection from a scope whose holder is still running. */
  cutOff(scope: Scope, failure: Error, until?: Promise<unknown>): Promise<void> {
    this.hasCutOff = true;
    const disconnected = new Promise<unknown>((resolve) => (this.onDisconnect = resolve));
    return Promise.race([scope.cutOff(failure, until), disconnected]).then(() => undefined);
  }

  /** Closes the connection to a server, which then rolls back whatever it holds. */
  disconnect(reason: Error): void {
    if (!this.dialect.disconnect) return;
    this.sender.endedBy ??= reason;
    if (!this.runner.isReleased) this.dialect.disconnect(this.runner, reason);
    this.onDisconnect?.(reason);
  }

  /** Gives a server's connection back to the pool if it is known to be in no transaction, and otherwise closes it. */
  async release(): Promise<void> {
    const { lock } = this;
    const { server } = this.sender;
    // A write that nobody awaits may be under way.
    if (lock.isBusy && !this.owner.isInTurn) await lock.idle();
    if (server.ending) await this.settled();
    if (server.mayBeOpen) {
      this.disconnect(new TransactionAbortedError("Its query runner was released before it was committed."));
      while (this.log.depth > 0) this.log.rollBack();
      this.setDepth(0);
    }
    await this.methods.release.call(this.runner);
  }

  /** Waits for the answer to a COMMIT or ROLLBACK, and for TypeORM to count it. */
  async settled(): Promise<void> {
    await this.sender.server.ending;
    await setImmediate();
  }

  asConflict(error: unknown): unknown {
    const cause = error instanceof TransactionAbortedError ? error.cause : error;
    if (!this.dialect.isConflict(failureOf(cause))) return error;
    const message = `The write lost a race with another transaction, so try it again: ${(cause as Error).message}`;
    return new WriteConflictError(message, {}, { cause });
  }
}

const hearsQueries = (subscriber: object): boolean => "beforeQuery" in subscriber || "afterQuery" in subscriber;
