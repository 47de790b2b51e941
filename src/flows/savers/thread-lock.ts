import { ThreadBusyError } from "../flow-errors";

export interface AcquireOptions {
  /** The `name` that the graph was compiled with. */
  readonly graphName?: string | undefined;
  /** Whether the call goes on with the thread, rather than starting a run with new input. */
  readonly goesOn?: boolean | undefined;
  /** What to do while another run holds the thread. By default, reject with `ThreadBusyError`. */
  readonly onBusy?: "reject" | "wait" | undefined;
  /** The caller's own keys of `configurable`, such as a tenant. */
  readonly configurable?: Readonly<Record<string, unknown>> | undefined;
  /** Ends the wait, with the signal's reason. */
  readonly signal?: AbortSignal | undefined;
}

/** How the holder of a lock left the thread. */
export type RunOutcome =
  /** No node is due. */
  | { readonly status: "finished" }
  /** Nodes are due after an interrupt, or after `updateState`. */
  | { readonly status: "waiting" }
  | { readonly status: "failed"; readonly error: unknown }
  /** The run was aborted, or its stream was left. It can go on as it is. */
  | { readonly status: "stopped" }
  /** The call was refused before it ran or stored anything. */
  | { readonly status: "unchanged" };

/** The right to write to one thread. */
export interface ThreadLock {
  /** Abort it when the lock is lost: the run stops, and rejects with the reason. */
  readonly signal?: AbortSignal | undefined;
  /** Calls each node, to keep it out of the async context that the saver works in. */
  readonly outside?: (<Result>(work: () => Result) => Result) | undefined;
  /** Asked after each step of the root graph. `true` stops the run there, as a breakpoint does. */
  readonly pauses?: (() => boolean) | undefined;
  /** @internal The thread is known to have no checkpoint yet. */
  readonly isEmpty?: boolean | undefined;
  /** Called once, after the holder's last write has settled. */
  release(outcome: RunOutcome): void | Promise<void>;
}

/** Locks within one process. Those who wait are served in order. */
export class ThreadLocks {
  private readonly queues = new Map<string, Set<() => void>>();

  /** `key` tells threads apart where their ids alone do not. */
  async acquire(threadId: string, { onBusy, signal }: AcquireOptions = {}, key = threadId): Promise<ThreadLock> {
    signal?.throwIfAborted();
    const waiting = this.queues.get(key);
    if (waiting && onBusy !== "wait") throw new ThreadBusyError(threadId);
    if (waiting) await waitInQueue(waiting, signal);
    else this.queues.set(key, new Set());
    let held = true;
    return {
      release: () => {
        if (held) this.handOver(key);
        held = false;
      },
    };
  }

  /** Does work once all earlier work under the key has settled. */
  async inOrder<Result>(key: string, work: () => Promise<Result>): Promise<Result> {
    const lock = await this.acquire(key, { onBusy: "wait" });
    return work().finally(() => lock.release({ status: "finished" }));
  }

  private handOver(key: string): void {
    const [next] = this.queues.get(key) ?? [];
    if (next) next();
    else this.queues.delete(key);
  }
}

function waitInQueue(queue: Set<() => void>, signal: AbortSignal | undefined): Promise<void> {
  return new Promise((resolve, reject) => {
    const leave = (): void => {
      queue.delete(leave);
      signal?.removeEventListener("abort", leave);
      if (signal?.aborted) reject(signal.reason);
      else resolve();
    };
    queue.add(leave);
    signal?.addEventListener("abort", leave);
  });
}
