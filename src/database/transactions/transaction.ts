import { SetupError, TransactionAbortedError, WriteConflictError } from "../database-errors";
import type { TransactionOptions } from "./connection";
import { Deferral } from "./deferral";
import type { Link } from "./link";
import type { Scope } from "./scope";
import type { TrackedConnection } from "./tracked-connection";

/**
 * Runs `work` alone on the connection, in a transaction or savepoint of its own: all of it is stored, or none. It can do
 * `withoutContext` if nothing but the real runner reaches the connection meanwhile, except under `lend`.
 */
export function atomically<Result>(
  caller: Link,
  work: (scope: Scope) => Promise<Result>,
  options: TransactionOptions = {},
  withoutContext = false,
): Promise<Result> {
  const { connection } = caller;
  const run = async (scope: Scope): Promise<Result> => {
    if (connection.readView && connection.writesUnderWay === 0) await connection.readView.learn();
    // A write that nobody awaits may begin while its caller commits.
    if (connection.sender.server.ending && scope.parent === connection.lock) await connection.settled();
    const { depth, runner, deferral: outer } = connection;
    scope.isWrite = true;
    if (connection.isInRawTransaction) {
      throw new SetupError(
        "uncounted_transaction",
        "This transaction was begun with SQL text, and a guarded write would commit it. Use startTransaction().",
      );
    }
    connection.access.claim(caller, scope);
    const { announced, failsAsPlain } = options;
    const silent = announced === false || (depth > 0 && (!announced || caller.runner.isTransactionActive));
    const isDeferred = depth === 0 && options.defers?.(connection);
    const deferral = isDeferred && !silent ? new Deferral(connection, scope) : undefined;
    // A savepoint inside one of our writes is a part of that write.
    const isGuarded = !failsAsPlain && (announced !== undefined || connection.writesUnderWay === 0);
    const { data } = runner;
    let writes = connection.writes;

    const commit = async (): Promise<void> => {
      if (connection.depth === 0 && isDeferred) return connection.autocommitted(undefined, caller);
      const concluding = options.conclude?.(scope);
      if (concluding) await concluding;
      if (isGuarded && (depth === 0 || connection.writes !== writes)) connection.hasGuardedWrite = true;
      await connection.hold(scope, () => {
        if (connection.depth > depth + 1) throw leftOpen("A listener or subscriber");
        return connection.commit(caller, silent);
      });
    };
    // TypeORM sends a batch's statements in parallel. Any that came after the rollback would be stored.
    const undo = (): Promise<void> => connection.rollBackTo(depth + 1).then(() => connection.rollBack(silent));
    const rollBack = (error: unknown, end = undo): Promise<void> =>
      scope.fail(new TransactionAbortedError(error), end).catch(() => undefined);
    const failAsPlain = async (error: unknown): Promise<void> => {
      if (options.isBatch) await connection.hold(scope, () => Promise.resolve());
      if (!connection.isAborted) return (options.isBatch && depth > 0) || options.isSent?.() ? commit() : undefined;
      if (depth > 0 && runner.isTransactionActive) await rollBack(error, async () => connection.dropSavepoint());
    };

    if (options.data) runner.data = options.data;
    if (deferral) connection.deferral = deferral;
    connection.writesUnderWay++;
    let isWorking = false;
    try {
      if (!isDeferred) await connection.start(undefined, silent);
      writes = connection.writes;
      isWorking = true;
      const result = await work(scope);
      isWorking = false;
      runner.data = deferral?.data ?? runner.data;
      await commit();
      return result;
    } catch (error) {
      // The connection is another's by now.
      if (scope.isCutOff) throw error;
      if (isWorking) runner.data = deferral?.data ?? runner.data;
      if (isWorking && failsAsPlain && silent) await failAsPlain(error).catch(() => undefined);
      if (connection.depth > depth) await rollBack(error);
      // What the work did in memory before TypeORM began a transaction.
      if (isDeferred && connection.depth === 0) connection.log.rollBack();
      throw failsAsPlain ? asDatabaseSaid(error) : connection.asConflict(error);
    } finally {
      if (!scope.isCutOff) {
        if (options.data || deferral) runner.data = data;
        connection.deferral = outer;
        connection.leaveWrite(failsAsPlain === true);
      }
    }
  };
  return connection.lock.hold(caller.home, run, withoutContext ? connection.owner : undefined);
}

/** A savepoint inside a write turns the database's conflict into ours. */
function asDatabaseSaid(error: unknown): unknown {
  return error instanceof WriteConflictError && error.cause !== undefined ? error.cause : error;
}

/** Runs a call of TypeORM's, and rolls back a transaction that a subscriber leaves open. Later writes would join it. */
export async function endingLeftovers(
  connection: TrackedConnection,
  scope: Scope,
  run: () => Promise<unknown>,
): Promise<unknown> {
  const { depth } = connection;
  try {
    const result = await run();
    if (connection.hasOpenBeyond(depth) && connection.isOpenedBy(scope)) throw leftOpen("A listener or subscriber");
    return result;
  } finally {
    if (connection.depth > depth && connection.isOpenedBy(scope) && !scope.isCutOff)
      await connection.lock.hold(scope, () => connection.rollBackTo(depth));
  }
}

/** The error for code that has left a savepoint open, which the next commit would end in place of the transaction. */
export function leftOpen(culprit: string): Error {
  return new TransactionAbortedError(`${culprit} called startTransaction(), and neither committed nor rolled back.`);
}
