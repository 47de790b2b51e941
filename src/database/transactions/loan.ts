import type { QueryRunner } from "typeorm";
import type { Eventually } from "../../base/coroutine";
import { RuleTimeoutError, TransactionAbortedError } from "../database-errors";
import type { LoanTerms } from "./connection";
import type { LentTransaction } from "./lent-transaction";
import { Scope } from "./scope";
import type { TrackedConnection } from "./tracked-connection";
import { BUILDER_WRITES, reportingUnawaited, wrapCalls } from "./unawaited";

/** How long a rule or hook may take before `onError` is told, where it has no time limit. */
const SLOW_MS = 10_000;
/** How often a transaction that others wait for is looked at. */
export const LOOK_MS = 250;
const MOST_RULES_LINGERED = 8;
/** The microtasks that a rule's promise takes by itself to reach the loan. */
const FEWER_AFTER_PROMISE = 3;
const READY = Promise.resolve();

/** One error may pass several calls on its way out. */
const reported = new WeakSet<object>();

/** The time in which a rule or a hook has its write's connection, and the DataSource hands that out in place of its pool's. */
export class Loan {
  /** The code has returned. Calls that it starts from now on are late. */
  isOver = false;
  /** How many rules or hooks have begun in it. A builder's listeners are neither. */
  begun = 0;
  /** The write was rolled back. */
  isUndone = false;
  /** The transactions that the code has open, outermost first. */
  readonly transactions: LentTransaction[] = [];
  /** Names the rule or hook that is running, for messages. */
  culprit: () => string = () => "A rule or hook";
  /** The scope of the write, or whichever the loan was made in. */
  readonly write: Scope;
  /** The scope that the write was made in. */
  readonly outside: Scope | undefined;

  /** The write cannot be kept whole, and fails with this. */
  private failure: Error | undefined;
  private own: QueryRunner | undefined;
  private isLent = false;
  private isWatching = false;
  private since = 0;
  /** The clock runs for the rule or hook that began `since`. */
  private isTimed = false;
  /** The code has given a promise. Until then no timer could fire, and so none is set. */
  private isWaitedFor = false;
  private timer: NodeJS.Timeout | undefined;
  private stop: ((error: Error) => void) | undefined;
  private readonly before: Pick<TrackedConnection, "depth" | "writesUnderWay" | "deferral">;

  /** The loan that the caller is in, on any connection of a DataSource that passes the test. */
  static around(test: (loan: Loan) => boolean = () => true): Loan | undefined {
    return Scope.find(({ loan }) => loan instanceof Loan && test(loan))?.loan as Loan | undefined;
  }

  /** The same, where the code has returned and the caller is what it left running. */
  static over(): Loan | undefined {
    return Scope.findPast(({ loan }) => loan instanceof Loan)?.loan as Loan | undefined;
  }

  constructor(
    readonly connection: TrackedConnection,
    readonly scope: Scope,
    readonly terms: LoanTerms | undefined,
  ) {
    const { depth, writesUnderWay, deferral } = connection;
    this.before = { depth, writesUnderWay, deferral };
    this.write = scope.outermostWrite();
    this.outside = this.write.parent;
    scope.activity = scope.loan = this;
  }

  /** The runner of the `manager` that the code is handed. */
  get runner(): QueryRunner {
    return (this.own ??= this.lend(true));
  }

  /** A new runner on the connection. One that `isTheWrites` is never used apart from a write that fails. */
  lend(isTheWrites = false): QueryRunner {
    const { connection, culprit } = this;
    const link = connection.borrow(this.scope);
    connection.borrowings++;
    const { failure } = connection.lock.callersScope(undefined);
    const { serial } = connection.log;
    Object.assign(link, { loan: this, isTheWrites, hasWritten: isTheWrites, serial, culprit, failure });
    if (isTheWrites) wrapCalls(link.runner.manager, BUILDER_WRITES, watched);
    if (!this.isLent) this.watchUndo();
    this.isLent = true;
    return link.runner;
  }

  /** Starts the clock for the next rule or hook. */
  readonly begin = (culprit: () => string): void => {
    const { terms } = this;
    if (this.isTimed) this.checkTime();
    this.culprit = culprit;
    this.since = performance.now();
    this.begun++;
    if (terms && !this.isOver) this.isTimed = true;
    if (this.isWaitedFor && !this.isOver) this.setTimer();
  };

  /** Runs the code, and then waits for the calls that it has left under way. With `lingers`, see `linger`. */
  run<Result>(work: () => Eventually<Result>, lingers = false): Promise<Result> {
    let given: Eventually<Result>;
    try {
      given = work();
    } catch (error) {
      given = Promise.reject(error as Error);
    }
    if (!lingers) return this.waitFor(given);
    return given instanceof Promise
      ? this.waitFor(given.finally(() => this.linger(FEWER_AFTER_PROMISE)))
      : this.endSoon(given);
  }

  /**
   * Lets as many microtasks pass as awaiting each rule would. Programs count on it that a rule's helper, which awaits
   * something that is ready and then writes, is still a part of the write.
   */
  private async linger(fewer = 0): Promise<void> {
    for (let left = 3 * Math.min(this.begun, MOST_RULES_LINGERED) + 1 - fewer; left > 0; left--) await READY;
  }

  /** Code that gave no promise and used no connection leaves nothing to watch or to undo. */
  private async endSoon<Result>(result: Result): Promise<Result> {
    await this.linger();
    if (this.isLent || this.scope.isBusy || this.terms?.timeoutMs) return this.waitFor(result);
    this.leave();
    return result;
  }

  private async waitFor<Result>(given: Eventually<Result>): Promise<Result> {
    this.isWaitedFor = true;
    this.setTimer();
    const running = this.runToEnd(given);
    const stopped = this.terms?.timeoutMs && new Promise<never>((_resolve, reject) => (this.stop = reject));
    try {
      const result = await (stopped ? Promise.race([running, stopped]) : running);
      if (this.isTimed) this.checkTime();
      if (this.failure) throw this.failure;
      return result;
    } catch (error) {
      if (error instanceof RuleTimeoutError && error === this.failure) await this.cutOff(error, running);
      throw error;
    } finally {
      clearTimeout(this.timer);
      this.isOver = true;
      // A write that goes unlocked begins its transaction only once a runner has been lent.
      if (this.isLent && !this.scope.isCutOff) this.watchUndo();
      // A runner that is not one of the loan's may have begun one.
      if (!this.scope.isCutOff && this.connection.isOpenedBy(this.scope))
        await this.connection.hold(this.scope, () => this.connection.rollBackTo(this.before.depth));
    }
  }

  report(error: unknown): void {
    if (error instanceof Error && reported.has(error)) return;
    if (error instanceof Error) reported.add(error);
    this.terms?.report(error);
  }

  /** Fails the write, since some of what its code was told is stored has been undone. */
  failWrite(reason: string): void {
    if (this.terms) this.failure ??= new TransactionAbortedError(reason);
  }

  private watchUndo(): void {
    if (this.isWatching || this.connection.depth === 0) return;
    this.isWatching = true;
    this.connection.log.add({ undo: () => (this.isUndone = true) });
  }

  private leave(): void {
    this.isOver = true;
    if (!this.scope.isCutOff) this.scope.bypass(this.write);
  }

  /** Waits for the calls under way too. A transaction among them that stands idle may be waiting for the write itself. */
  private async runToEnd<Result>(given: Eventually<Result>): Promise<Result> {
    try {
      return await given;
    } finally {
      this.leave();
      if (this.scope.isBusy && !this.scope.isCutOff) {
        const looking = setInterval(() => this.transactions.at(-1)?.giveUpIfIdle(), LOOK_MS);
        await this.scope.idle();
        clearInterval(looking);
      }
    }
  }

  private checkTime(): void {
    const limit = this.terms!.timeoutMs;
    if (limit !== undefined && performance.now() - this.since >= limit)
      throw (this.failure = new RuleTimeoutError(this.culprit(), limit, true));
  }

  private get timeLeft(): number {
    return this.since + (this.terms!.timeoutMs ?? SLOW_MS) - performance.now();
  }

  private setTimer(): void {
    if (this.isTimed) this.timer ??= setTimeout(() => this.look(), Math.max(1, Math.ceil(this.timeLeft)));
  }

  private look(): void {
    const { timeoutMs } = this.terms!;
    if (this.scope.isCutOff) return;
    this.timer = undefined;
    if (this.timeLeft > 0) return this.setTimer();
    this.isTimed = false;
    const error = new RuleTimeoutError(this.culprit(), timeoutMs ?? SLOW_MS, timeoutMs !== undefined);
    if (timeoutMs === undefined) this.terms!.report(error);
    else this.stop!((this.failure = error));
  }

  /** Takes the connection away from code that is still running. */
  private async cutOff(error: Error, running: Promise<unknown>): Promise<void> {
    const { connection, scope, before } = this;
    if (scope.isCutOff) return;
    const answered = connection.cutOff(scope, error, running);
    // Nothing can be rolled back while a statement is under way, but a server does so when its connection goes.
    const impatience = this.terms!.isShielded ? undefined : setTimeout(() => connection.disconnect(error), LOOK_MS);
    await answered;
    clearTimeout(impatience);
    Object.assign(connection, { writesUnderWay: before.writesUnderWay, deferral: before.deferral });
    await scope.handBack(() => connection.rollBackTo(before.depth));
  }
}

/** A rule or a hook may not await a call, so `onError` is told if that fails. */
export function watched<Result>(call: Result): Result {
  const loan = Loan.around();
  return loan?.terms ? reportingUnawaited(call, (error) => loan.report(error)) : call;
}
