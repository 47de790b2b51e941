import { asClientMistake, NO_SUCH_CHECKPOINT } from "../../base/client-mistake";
import { InvalidArgumentError } from "../../base/invalid-argument-error";
import { quote } from "../../base/message-text";
import type { Session, Store } from "../nodes/session";
import type { ListOptions, TaskWrites } from "../savers/base-saver";
import { checkVersion } from "../savers/check-checkpoint";
import type { Checkpoint, CheckpointConfig, CheckpointMetadata, CheckpointTuple } from "../savers/checkpoint";
import { checkpointConfig } from "../savers/place";
import { additionsRecord, CALLER, checkpointFrom, type Position } from "./position";
import type { Task } from "./task";

/** What a saver is given to name a checkpoint. */
function saverConfig({ threadId, configurable }: Store, namespace: string, id: string | undefined): CheckpointConfig {
  const config = checkpointConfig({ threadId, namespace }, id);
  return configurable ? { configurable: { ...configurable, ...config.configurable } } : config;
}

/** The checkpoint with that id, which must exist, or else the latest if there is one. */
export async function loadTuple(store: Store, namespace: string, id?: string): Promise<CheckpointTuple | undefined> {
  const { saver, threadId } = store;
  const tuple = await saver.getTuple(saverConfig(store, namespace, id));
  if (!tuple && id !== undefined) {
    const error = new InvalidArgumentError("checkpoint_id", `Thread ${quote(threadId)} has no checkpoint ${quote(id)}`);
    throw asClientMistake(error, NO_SUCH_CHECKPOINT);
  }
  if (tuple) checkVersion(tuple.checkpoint.v, () => `Thread ${quote(threadId)}`);
  return tuple;
}

/** The same for a reader that holds no lock, if the graph of that name may read the thread. */
export async function loadTupleFor(
  graphName: string | undefined,
  store: Store,
  namespace: string,
  id?: string,
): Promise<CheckpointTuple | undefined> {
  const { saver, threadId } = store;
  if (id === undefined && saver.getLatest) return saver.getLatest({ threadId, namespace }, graphName);
  await saver.checkThread?.(threadId, graphName);
  return loadTuple(store, namespace, id);
}

/** The checkpoints of a namespace, the latest first, or only the one with that id. */
export async function* listTuples(
  store: Store,
  namespace: string,
  id?: string,
  options?: ListOptions,
): AsyncGenerator<CheckpointTuple, void> {
  for await (const tuple of store.saver.list(saverConfig(store, namespace, id), options)) {
    checkVersion(tuple.checkpoint.v, () => `Thread ${quote(store.threadId)}`);
    yield tuple;
  }
}

/** Stores the progress of one graph, in one namespace of a thread. */
export class Recorder {
  readonly store: Store;
  /** The checkpoint that was loaded or stored last. */
  private base: Checkpoint | undefined;
  private parentId: string | undefined;

  constructor(
    private readonly session: Session,
    readonly namespace: string,
    private readonly parents: CheckpointMetadata["parents"],
    /** Whether steps are stored only when the run ends. */
    readonly deferred: boolean,
  ) {
    this.store = session.store!;
  }

  /** Makes a stored checkpoint the parent of the next. */
  startFrom(tuple: CheckpointTuple | undefined): void {
    this.base = tuple?.checkpoint;
    this.parentId = tuple?.parentConfig?.configurable.checkpoint_id;
  }

  /** Makes the next checkpoint a sibling of the last. A parent that was pruned leaves it without one. */
  async stepBack(): Promise<void> {
    this.startFrom(
      this.parentId === undefined ? undefined : await this.store.saver.getTuple(this.configOf(this.parentId)),
    );
  }

  private configOf(id: string | undefined): CheckpointConfig {
    return saverConfig(this.store, this.namespace, id);
  }

  /** A position's tuple without the checkpoint itself. */
  describe(position: Position): Omit<CheckpointTuple, "checkpoint"> {
    const parentId = position.id === this.base?.id ? this.parentId : this.base?.id;
    const parentConfig = parentId === undefined ? undefined : this.configOf(parentId);
    return { config: this.configOf(position.id), metadata: this.metadataOf(position), parentConfig };
  }

  /** Stores a new position, in one call with the task that ended the step before it. */
  checkpoint(position: Position, last?: Task): Promise<unknown> | undefined {
    return this.deferred ? undefined : this.put(position, last);
  }

  task(position: Position, task: Task): Promise<void> | undefined {
    return this.deferred ? undefined : this.putWrites(position.id, task.id, task.record(), task.result?.effects);
  }

  /** An answer is stored at once under any durability, so that it is never used twice. */
  async additions(position: Position): Promise<void> {
    if (position.id === this.base?.id) await this.putWrites(position.id, CALLER, additionsRecord(position.additions));
  }

  /** Stores where a deferred run has ended. */
  async flush(position: Position): Promise<void> {
    const isStored = position.id === this.base?.id;
    if (!isStored) await this.put(position);
    for (const task of isStored ? position.tasks : []) {
      if (task.result ?? task.questions ?? task.error) await this.putWrites(position.id, task.id, task.record());
    }
  }

  private metadataOf({ source, step }: Position): CheckpointMetadata {
    return { source, step, parents: this.parents };
  }

  private put(position: Position, last?: Task): Promise<unknown> {
    const { base, session } = this;
    const checkpoint = checkpointFrom(position);
    const finished = last && { taskId: last.id, writes: last.record() };
    const details = { base, finished, effects: last?.result?.effects, lock: session.lock };
    const storing = this.store.saver.put(this.configOf(base?.id), checkpoint, this.metadataOf(position), details);
    return session.track(storing, () => {
      session.hasRunOrStored = true;
      this.parentId = base?.id;
      this.base = checkpoint;
    });
  }

  private async putWrites(id: string, taskId: string, writes: TaskWrites, effects?: readonly unknown[]): Promise<void> {
    const { base, session } = this;
    await session.track(
      this.store.saver.putWrites(this.configOf(id), writes, taskId, { base, effects, lock: session.lock }),
    );
    session.hasRunOrStored = true;
  }
}
