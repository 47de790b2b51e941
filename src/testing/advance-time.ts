import type { EntityManager } from "typeorm";
import { InvalidArgumentError } from "../base/invalid-argument-error";
import { checkArgument, checkOptions } from "../base/option-checks";
import type { Expected } from "../base/option-checks";
import type { Workers } from "../workers/internal";
import { guardedCaller } from "./test-transaction";

const DURATION: Expected = {
  text: "a finite number of milliseconds from 0 up",
  fits: (ms) => typeof ms === "number" && ms >= 0 && ms <= Number.MAX_SAFE_INTEGER / 2,
};

/**
 * Runs timers, and all other work, as if `ms` milliseconds had passed, each at its time. It moves the stored due times
 * and no clock. Gives the number of attempts.
 *
 * - A Decision node's `context.now` is ahead by all the time that has been passed, and a `waitUntil` of a node that has
 *   read it goes by that clock. The timeouts of `receive` run out, and a Decision node's retries do not wait. A node's
 *   `timeoutMs` is real time.
 * - A timer by date that starts partway through a call counts the time that has passed in that call since its date was
 *   written. Earlier calls do not count, so pass the whole stretch in one.
 * - Inside a transaction, it makes the automatic moves that are waiting and those that its work sets off. Invariants
 *   wait for the commit, or for `flushAfterCommit`.
 *
 * @example
 * ```ts
 * await advanceTime(workers, 48 * 3_600_000);
 * ```
 */
export async function advanceTime(
  workers: Workers,
  ms: number,
  options: { readonly manager?: EntityManager | undefined } = {},
): Promise<number> {
  checkOptions("advanceTime", options, ["manager"]);
  if (typeof workers?.advance !== "function") {
    throw new InvalidArgumentError("workers", "advanceTime needs what createWorkers gave as its first argument.");
  }
  checkArgument("ms", ms, DURATION, "advanceTime needs");
  const runner = options.manager?.queryRunner;
  if (!runner?.isTransactionActive) return workers.advance(ms);
  const caller = guardedCaller("advanceTime", runner);
  return caller.hold(() => caller.connection.lend(() => workers.advance(ms)));
}
