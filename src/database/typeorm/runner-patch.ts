import type { QueryRunner } from "typeorm";
import { lateCallsOn } from "../transactions/late-calls";
import { isBorrowersScope, LentTransaction } from "../transactions/lent-transaction";
import { linkOf } from "../transactions/link";
import type { Link } from "../transactions/link";
import { methodFor } from "../transactions/server-transaction";
import type { Isolation, RunnerMethods } from "../transactions/tracked-connection";

function query(this: QueryRunner, sql: string, parameters?: unknown[], structured?: boolean): Promise<unknown> {
  const link = linkOf(this)!;
  const { connection } = link;
  const { hooks } = connection;
  if (link.failure) return Promise.reject(link.failure);
  const late = lateCallsOn(link.runner);
  if (late) return late.use((runner) => runner.query(sql, parameters, structured as true));
  const isRead = sql.startsWith("SELECT ");
  if (link.loan && !isRead) {
    // Sent as it is, such a statement would end the write's transaction.
    const method = methodFor(sql);
    if (method) return this[method]().then(() => (structured ? { raw: [], records: [] } : []));
    link.hasWritten = true;
  }
  if (!hooks.statement || isRead) return connection.query(link, sql, parameters, structured);
  return hooks.statement(link, sql, parameters, () => connection.query(link, sql, parameters, structured));
}

function startTransaction(this: QueryRunner, isolation?: Isolation): Promise<void> {
  const link = linkOf(this)!;
  const { connection } = link;
  if (link.failure) return Promise.reject(link.failure);
  const late = lateCallsOn(link.runner);
  if (late) return late.use((runner) => runner.startTransaction(isolation), false);
  if (link.transaction) return link.transaction.start(isolation);
  if (isCalledByBorrower(link))
    return LentTransaction.byHand(link, link.loan!).then((transaction) => transaction.start(isolation));
  connection.deferral?.noteStart(link);
  return connection.access.start(link, isolation);
}

function commitTransaction(this: QueryRunner): Promise<void> {
  const link = linkOf(this)!;
  return link.failure ? Promise.reject(link.failure) : endOwn(link, true);
}

function rollbackTransaction(this: QueryRunner): Promise<void> {
  const link = linkOf(this)!;
  if (!link.failure) return endOwn(link, false);
  if (link.mayRollBack) [link.failure, link.mayRollBack] = [undefined, false];
  return Promise.resolve();
}

function isCalledByBorrower(link: Link): boolean {
  return link.loan !== undefined && isBorrowersScope(link.scope);
}

/** A caller may end only the transactions that it began. For any other, such as a hook's write's, the call does nothing. */
function endOwn(link: Link, commits: boolean): Promise<void> {
  const { connection } = link;
  const late = lateCallsOn(link.runner);
  if (late) {
    if (!late.isTransactionActive) return Promise.resolve();
    return late.use((runner) => (commits ? runner.commitTransaction() : runner.rollbackTransaction()), false);
  }
  if (link.transaction) return link.transaction.end(commits);
  if (isCalledByBorrower(link)) return Promise.resolve();
  return connection.inTurn(link, async (scope) => {
    if (!connection.mayEnd(scope) || connection.deferral?.putsOffEnd(scope)) return;
    await (commits ? connection.commit(link) : connection.rollBack());
  });
}

/** `await using`. TypeORM's own skips savepoints by changing its count, so the log would never hear of the commit. */
async function dispose(this: QueryRunner): Promise<void> {
  try {
    const depth = Math.max(1, linkOf(this)!.connection.depth);
    for (let open = depth; open > 0 && this.isTransactionActive; open--) await this.commitTransaction();
  } finally {
    await this.release();
  }
}

/** After-commit handlers are awaited only once the connection is back in the pool, since they may need one. */
function release(this: QueryRunner): Promise<void> {
  const link = linkOf(this)!;
  const { connection, afterCommit } = link;
  if (link.shares) {
    link.shares--;
    if (link.isInTurn) return Promise.resolve();
  }
  link.afterCommit = undefined;
  const released = link.loan ? releaseLent(link) : connection.access.release(link);
  return afterCommit ? released.finally(() => afterCommit) : released;
}

async function releaseLent(link: Link): Promise<void> {
  link.wasReleased = true;
  if (!link.isTheWrites) await link.transaction?.close();
  await link.late?.release();
}

function clearTable(this: QueryRunner, table: string, options?: unknown): Promise<void> {
  const late = lateCallsOn(this);
  if (late) return late.use((runner) => clearTable.call(runner, table, options));
  const { connection } = linkOf(this)!;
  const original = (Object.getPrototypeOf(connection.runner) as { clearTable: typeof clearTable }).clearTable;
  return connection.hooks.clearTable?.(this, table, options) ?? original.call(this, table, options);
}

function stream(this: QueryRunner, ...given: Parameters<QueryRunner["stream"]>): ReturnType<QueryRunner["stream"]> {
  const { connection, failure } = linkOf(this)!;
  const late = lateCallsOn(this);
  if (late) return late.use((runner) => runner.stream(...given), false);
  const refusal = failure ?? (given[1] && connection.hooks.refusalToStream?.(given[1]));
  if (refusal) return Promise.reject(refusal);
  return (Object.getPrototypeOf(connection.runner) as QueryRunner).stream.apply(this, given);
}

/** Routes a runner's statements and transactions through its connection. */
export function patchRunner(runner: QueryRunner): void {
  // A server has a new runner for each call, and `Object.assign` takes many times as long.
  runner.query = query as QueryRunner["query"];
  runner.startTransaction = startTransaction;
  runner.commitTransaction = commitTransaction;
  runner.rollbackTransaction = rollbackTransaction;
  runner.release = release;
  runner.clearTable = clearTable;
  runner.stream = stream;
  if (runner[Symbol.asyncDispose] !== undefined) runner[Symbol.asyncDispose] = dispose;
}

/** The methods that a runner has before it is patched. Another library may have given it some of its own. */
export function methodsOf(runner: QueryRunner): RunnerMethods {
  if (!Object.hasOwn(runner, "query")) return Object.getPrototypeOf(runner) as RunnerMethods;
  const names = ["query", "startTransaction", "commitTransaction", "rollbackTransaction", "release"];
  return Object.fromEntries(names.map((name) => [name, Reflect.get(runner, name)])) as unknown as RunnerMethods;
}
