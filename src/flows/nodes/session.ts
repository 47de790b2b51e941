import type { KnownQuestions } from "../running/known-questions";
import type { Abandoned } from "../running/abandoned";
import type { Position } from "../running/position";
import type { BaseSaver } from "../savers/base-saver";
import type { ThreadLock } from "../savers/thread-lock";

/** A saver and the thread in it. */
export interface Store {
  readonly saver: BaseSaver;
  readonly threadId: string;
  /** The caller's own keys of `configurable`, such as a tenant, for the saver to read. */
  readonly configurable?: Readonly<Record<string, unknown>> | undefined;
}

/** What one call of a root graph shares with all its subgraphs. */
export class Session {
  readonly store: Store | undefined;
  /** Whether anybody could answer a question. */
  readonly canAsk: boolean;
  lock: ThreadLock | undefined;
  /** Whether anything has run or been stored. */
  hasRunOrStored = false;
  questions: KnownQuestions | undefined;
  /** When a subgraph is replayed: the checkpoint to replay in each namespace down to it. */
  replays: Map<string, string> | undefined;
  /** The branches that the thread has left, which subgraphs with their own memory must not remember. */
  abandoned: Abandoned | undefined;
  /** Interrupted subgraphs that have no saver, by namespace, so that an answer in place does not start them over. */
  unstoredPositions: Map<string, Position> | undefined;
  /** The namespaces of the running subgraphs that have their own memory. */
  busyNamespaces: Set<string> | undefined;
  private busy = 0;
  private onIdle: (() => void)[] = [];

  constructor(store: Store | undefined, canAsk: boolean) {
    this.store = store;
    this.canAsk = canAsk || store !== undefined;
  }

  /** Keeps the thread's lock from being released before this work has settled. */
  track<Result>(work: Promise<Result>, onSuccess?: () => void): Promise<Result> {
    this.busy++;
    const leave = (): void => {
      if (--this.busy === 0 && this.onIdle.length > 0) for (const resolve of this.onIdle.splice(0)) resolve();
    };
    return Promise.resolve(work).then(
      (result) => (onSuccess?.(), leave(), result),
      (error: unknown) => {
        leave();
        throw error;
      },
    );
  }

  idle(): Promise<void> | undefined {
    return this.busy === 0 ? undefined : new Promise((resolve) => this.onIdle.push(resolve));
  }
}
