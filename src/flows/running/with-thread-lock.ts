import { isAbortError } from "../nodes/halt";
import type { BaseSaver } from "../savers/base-saver";
import { ThreadLocks, type RunOutcome } from "../savers/thread-lock";
import type { Run } from "./run";

/** For savers that have the five methods but do not extend `BaseSaver`. */
const fallbackLocks = new WeakMap<BaseSaver, ThreadLocks>();

function locksOf(saver: BaseSaver): Pick<BaseSaver, "acquire"> {
  if (typeof saver.acquire === "function") return saver;
  if (!fallbackLocks.has(saver)) fallbackLocks.set(saver, new ThreadLocks());
  return fallbackLocks.get(saver)!;
}

/** Does work on a thread under its lock, and tells the saver how it ended. */
export async function withThreadLock<Result>(
  { flow, session, options: { onBusy }, halt }: Pick<Run, "flow" | "session" | "options" | "halt">,
  goesOn: boolean,
  work: () => Promise<Result>,
  hasTasksLeft: (result: Result) => boolean,
): Promise<Result> {
  const { saver, threadId, configurable } = session.store!;
  const lock = await locksOf(saver).acquire(threadId, {
    graphName: flow.name,
    goesOn,
    onBusy,
    configurable,
    signal: halt.signal,
  });
  session.lock = lock;
  halt.follow(lock.signal);
  let result: Result;
  try {
    halt.throwIfHalted();
    result = await work();
  } catch (error) {
    const stopped = halt.halted && !lock.signal?.aborted && (error === halt.reason || isAbortError(error));
    await session.idle();
    const outcome: RunOutcome = !session.hasRunOrStored
      ? { status: "unchanged" }
      : stopped
        ? { status: "stopped" }
        : { status: "failed", error };
    try {
      await lock.release(outcome);
    } catch {
      // The run's own error says more, and is likely why the release failed too.
    }
    throw error;
  }
  await lock.release({ status: hasTasksLeft(result) ? "waiting" : "finished" });
  return result;
}
