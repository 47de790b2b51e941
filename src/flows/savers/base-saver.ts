import type { Checkpoint, CheckpointConfig, CheckpointMetadata, CheckpointTuple } from "./checkpoint";
import type { Place } from "./place";
import { ThreadLocks, type AcquireOptions, type ThreadLock } from "./thread-lock";

/** The entries of one task's record. */
export type TaskWrites = readonly (readonly [channel: string, value: unknown])[];

export interface ListOptions {
  /** Only checkpoints whose metadata has these values. */
  readonly filter?: Readonly<Record<string, unknown>> | undefined;
  /** Only checkpoints that were stored before this one. */
  readonly before?: { readonly configurable?: { readonly checkpoint_id?: string | undefined } } | undefined;
  readonly limit?: number | undefined;
}

/** What the engine knows besides when it stores something. A saver may ignore all of it. */
export interface WriteDetails {
  /** The checkpoint that `config` names: the very object that the saver gave or was given. Store changes against it. */
  readonly base?: Checkpoint | undefined;
  /** What the task staged. Commit it together with this write, or not at all. */
  readonly effects?: readonly unknown[] | undefined;
  /** What `acquire` gave the run. */
  readonly lock?: ThreadLock | undefined;
}

export interface PutDetails extends WriteDetails {
  /** The task that ended the step. Store it under the parent, as `putWrites` would, so that history shows its result. */
  readonly finished?: { readonly taskId: string; readonly writes: TaskWrites } | undefined;
}

/** Where threads are kept. Each write is all or nothing, and is safe once its promise has resolved. */
export abstract class BaseSaver {
  private readonly locks = new ThreadLocks();

  /** The checkpoint that `config` names, or without a `checkpoint_id` the one stored last in that namespace. */
  abstract getTuple(config: CheckpointConfig): Promise<CheckpointTuple | undefined>;

  /** The checkpoints of one namespace of a thread, the one stored last first. With a `checkpoint_id`, only that one. */
  abstract list(config: CheckpointConfig, options?: ListOptions): AsyncIterable<CheckpointTuple>;

  /** Stores a checkpoint as a child of the one that `config` names, if it names one. Gives the new one's config. */
  abstract put(
    config: CheckpointConfig,
    checkpoint: Checkpoint,
    metadata: CheckpointMetadata,
    details?: PutDetails,
  ): Promise<CheckpointConfig>;

  /** Stores a task's record under the checkpoint that `config` names, in place of that task's earlier one. */
  abstract putWrites(
    config: CheckpointConfig,
    writes: TaskWrites,
    taskId: string,
    details?: WriteDetails,
  ): Promise<void>;

  /** Removes a thread, with all its namespaces. */
  abstract deleteThread(threadId: string): Promise<void>;

  /** Rejects if the graph of that name may not read the thread. `getState` and `getStateHistory` ask first. */
  checkThread?(threadId: string, graphName: string | undefined): Promise<void>;

  /** @internal `checkThread`, and `getTuple` for the latest checkpoint, in one. */
  getLatest?(place: Place, graphName: string | undefined): Promise<CheckpointTuple | undefined>;

  /** Takes the thread's only lock. This one holds within the process; a shared store overrides it with a lease. */
  acquire(threadId: string, options?: AcquireOptions): Promise<ThreadLock> {
    return this.locks.acquire(threadId, options);
  }
}
