import { FUNCTION } from "../base/expectations";
import { checkArgument } from "../base/option-checks";
import { Database } from "../database/internal";
import { withoutBypasses } from "./bypass";

/**
 * Runs `work` apart from the write that the calling rule or hook is in, as any other caller would: on a connection of
 * its own, and under the rules. It keeps the write context. Do not await it there: it may be waiting for that write's
 * locks.
 *
 * If it rejects and nobody awaits it, the guard's `onError` is told. Outside a rule or hook, as in an `afterCommit`
 * handler or a listener, the error is logged. It also leaves the transaction of `withRollback`. Machines and threads in
 * it leave an ambient transaction, but repositories that another library has patched need that library's way out.
 *
 * Without it, work that a rule, a hook or a staged write starts is treated as follows.
 *
 * - A call that is made before that code returns is part of the write, which waits for it. A `save()` that fails stores
 *   none of its rows.
 * - A transaction is a savepoint. Parallel ones take turns, and each can fail alone. The callback of `transaction()`
 *   takes in the repository calls that it makes. Other calls wait for it, reads only until it has been idle for 250 ms.
 *   So the callback must not await a write that was started outside it.
 * - While one runner has `startTransaction()` open, a write through another waits, and joins it once it has been idle
 *   for 250 ms. If that transaction is then rolled back, the whole write fails.
 * - A transaction that stays open and idle after the code has returned is given 2 seconds, or 250 ms if it came from
 *   `startTransaction()`. If it has sent no statement, it then runs apart. Otherwise it is rolled back, `onError` is
 *   told, its later statements and its commit are refused, and the write goes on. Releasing its runner rolls it back
 *   too.
 * - A later call on the `manager` that the code was handed, or on a runner that has written, waits for the write,
 *   unless a subscriber to that write's transaction makes it. If the write was undone, it is refused. Otherwise it
 *   joins the caller's transaction while that is open, and runs apart after the commit.
 * - On such a manager or runner, a lone `BEGIN`, `COMMIT` or `ROLLBACK` in raw SQL counts as the runner's method.
 *
 * Each refusal is a `TransactionAbortedError` that names the rule or hook. If a write, a `transaction()` or a
 * transition fails and nobody awaits it, `onError` is told, and the rejection does not count as unhandled. An async
 * function of your own still needs its `catch`, or `outsideWrite`.
 *
 * @example
 * status.onTransition({ to: "paid" }, ({ entity }) => void outsideWrite(() => queue.add(() => invoice(entity.id))));
 */
export function outsideWrite<Result>(work: () => Result): Result {
  checkArgument("work", work, FUNCTION, "outsideWrite needs");
  return Database.outsideLoan(() => withoutBypasses(work));
}
