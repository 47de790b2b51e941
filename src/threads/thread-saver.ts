import type { QueryRunner } from "typeorm";
import { quote } from "../base/message-text";
import { BaseSaver, InvalidResumeError } from "../flows/index";
import type {
  AcquireOptions,
  Checkpoint,
  CheckpointConfig,
  CheckpointMetadata,
  CheckpointTuple,
  ListOptions,
  PutDetails,
  RunOutcome,
  TaskWrites,
  ThreadLock,
  WriteDetails,
} from "../flows/index";
import {
  asThreadId,
  checkpointConfig,
  matchesFilter,
  placeOf,
  runningNode,
  taskPlaceOf,
  ThreadLocks,
} from "../flows/internal";
import type { Place } from "../flows/internal";
import { NAME_LENGTH } from "../guard/internal";
import { deleteThread } from "./housekeeping/delete-thread";
import { Lease } from "./lease";
import type { Insert } from "./lease";
import { COMMITS_WRITES, makeOwnWrites, makeStagedWrites } from "./stage-write";
import { namespaceKey } from "./storage/checkpoint-table";
import type { ListedCheckpoint, PageOptions } from "./storage/checkpoint-table";
import { OWNERSHIP } from "./storage/latest-checkpoint";
import type { Ownership } from "./storage/latest-checkpoint";
import { checkLength, escapeText } from "./storage/stored-text";
import { CHECKPOINT_ID_LENGTH } from "./storage/thread-entities";
import type { ThreadRow } from "./storage/thread-entities";

import { callersTransaction, takeLease } from "./take-lease";
import { WrongFlowError } from "./thread-errors";
import type { ThreadStore } from "./thread-store";

const PAGE_SIZE = 100;

/** A graph that is given a name later keeps its threads. */
export function checkOwner(row: Pick<ThreadRow, "id" | "graphName" | "currentState">, name: string | undefined): void {
  if (row.currentState === null && (row.graphName === null || row.graphName === name)) return;
  throw new WrongFlowError(row.id, row.graphName, name);
}

/** Keeps a `StateGraph`'s threads in the application's database. */
export class ThreadSaver extends BaseSaver {
  readonly [COMMITS_WRITES] = true;
  private readonly outsideWriters = new ThreadLocks();

  constructor(protected readonly store: ThreadStore) {
    super();
  }

  async getTuple(config: CheckpointConfig): Promise<CheckpointTuple | undefined> {
    const place = placeOf(config);
    const { latest } = this.store;
    if (latest && place.id === undefined)
      return this.store.read(this.reader(), (connection) => latest.read(connection, place));
    const [listed] = await this.page(place, { id: place.id, limit: 1 });
    return listed?.tuple;
  }

  override async getLatest(place: Place, graphName: string | undefined): Promise<CheckpointTuple | undefined> {
    const { latest } = this.store;
    const admit = (thread: Ownership): void => this.admit(place.threadId, thread, graphName);
    if (latest) return this.store.read(this.reader(), (connection) => latest.read(connection, place, admit));
    await this.checkThread(place.threadId, graphName);
    return this.getTuple(checkpointConfig(place, undefined));
  }

  async *list(config: CheckpointConfig, options: ListOptions = {}): AsyncGenerator<CheckpointTuple> {
    const { store } = this;
    const place = placeOf(config);
    const { filter } = options;
    const beforeId = options.before?.configurable?.checkpoint_id;
    let before: number | undefined;
    if (beforeId !== undefined) {
      const found = await store.read(this.reader(), (connection) =>
        store.checkpoints.locate(connection, place, beforeId),
      );
      before = found?.sequence ?? 0;
    }
    for (let left = Math.ceil(options.limit ?? Infinity); left > 0;) {
      const limit = filter ? PAGE_SIZE : Math.min(left, PAGE_SIZE);
      const page = await this.page(place, { id: place.id, before, limit });
      for (const listed of page) {
        if (!matchesFilter(listed.tuple.metadata, filter)) continue;
        yield listed.tuple;
        if (--left === 0) return;
      }
      if (page.length < limit) return;
      before = page.at(-1)!.row.sequence;
    }
  }

  async put(
    config: CheckpointConfig,
    checkpoint: Checkpoint,
    metadata: CheckpointMetadata,
    details: PutDetails = {},
  ): Promise<CheckpointConfig> {
    const place = placeOf(config);
    const lease = this.leaseOf(details.lock);
    if (!lease) return this.withOwnLease(place, (lock) => this.put(config, checkpoint, metadata, { ...details, lock }));
    const { checkpoints } = this.store;
    checkLength("checkpoint_id", checkpoint.id, CHECKPOINT_ID_LENGTH);
    const { text, whole } = checkpoints.codec.encodeCheckpoint(checkpoint, metadata, place.id, details);
    const counter = await lease.counter(place);
    const sequence = counter.last + 1;
    const chain = whole ? sequence : checkpoints.chains.get(details.base!)!;
    const row = { id: checkpoint.id, parentId: place.id, sequence, chain, state: null, metadata, record: text };
    const values = checkpoints.valuesFor(place, row);
    await this.write(lease, details, (insert) => insert(checkpoints, values));
    if (lease.waits && metadata.source === "update") lease.waits.isForUpdate = true;
    counter.last = sequence;
    checkpoints.chains.set(checkpoint, chain);
    return checkpointConfig(place, checkpoint.id);
  }

  async putWrites(
    config: CheckpointConfig,
    writes: TaskWrites,
    taskId: string,
    details: WriteDetails = {},
  ): Promise<void> {
    const place = taskPlaceOf(config);
    const { id } = place;
    const lease = this.leaseOf(details.lock);
    if (!lease) return this.withOwnLease(place, (lock) => this.putWrites(config, writes, taskId, { ...details, lock }));
    const { checkpoints } = this.store;
    const values = {
      threadId: escapeText(place.threadId),
      namespaceKey: namespaceKey(place.namespace),
      checkpointId: escapeText(checkLength("checkpoint_id", id, CHECKPOINT_ID_LENGTH)),
      record: checkpoints.codec.encodeWrites(id, taskId, writes, details.base),
      sequence: (await lease.counter(place)).last,
    };
    await this.write(lease, details, (insert) => insert(checkpoints.tasks, values));
  }

  /** Rejects with `ThreadBusyError` while the thread runs. */
  async deleteThread(threadId: string): Promise<void> {
    await deleteThread(this.store, asThreadId(threadId), callersTransaction(this.store));
  }

  override async acquire(threadId: string, options: AcquireOptions = {}): Promise<ThreadLock> {
    const { graphName, goesOn, onBusy, signal } = options;
    const named = graphName === undefined ? {} : { graphName: checkLength("name", graphName, NAME_LENGTH) };
    const admits = (row: ThreadRow): boolean => {
      checkOwner(row, graphName);
      // An answer that `start` has accepted must not be overtaken, and then fail or answer the next question.
      if (goesOn && row.input !== null) {
        throw new InvalidResumeError(`Thread ${quote(row.id)} has an input that is yet to be run`);
      }
      if (row.status !== "cancelled" || !goesOn) return true;
      throw new InvalidResumeError(`Thread ${quote(row.id)} was cancelled. Only a new input starts it again`);
    };
    const request = { onBusy, signal, create: named, changes: named, admits };
    return (await takeLease(this.store, asThreadId(threadId), request)) as Lease;
  }

  override async checkThread(threadId: string, graphName: string | undefined): Promise<void> {
    const { threads } = this.store;
    const [row] = await this.store.read(this.reader(), (connection) =>
      threads.pick(connection, OWNERSHIP, threads.withId(threadId)),
    );
    if (row) this.admit(threadId, row, graphName);
  }

  leaseOf(lock: ThreadLock | undefined): Lease | undefined {
    return lock instanceof Lease ? lock : undefined;
  }

  /** A subgraph reads where its run writes, even from a node that is kept out of the caller's transaction. */
  protected reader(): QueryRunner | undefined {
    const node = runningNode();
    const lease = node?.saver === this ? this.leaseOf(node.lock) : undefined;
    return lease?.runner ?? this.store.database.runnerFor(undefined);
  }

  private admit(id: string, thread: Ownership, graphName: string | undefined): void {
    const { graphName: owner, currentState } = this.store.present(id, thread);
    checkOwner({ id, graphName: owner, currentState }, graphName);
  }

  private page(place: Place, options: PageOptions): Promise<ListedCheckpoint[]> {
    return this.store.read(this.reader(), (connection) => this.store.checkpoints.pageOn(connection, place, options));
  }

  /** A write from outside a run takes the lease for itself. */
  private withOwnLease<Result>({ threadId }: Place, write: (lease: Lease) => Promise<Result>): Promise<Result> {
    return this.outsideWriters.inOrder(threadId, async () => {
      const lease = (await takeLease(this.store, threadId, { create: { status: "waiting" } })) as Lease;
      return write(lease).finally(() => lease.release({ status: "unchanged" }));
    });
  }

  /** The lease is checked last, so that a runner that stalls in its staged writes has not locked the thread. */
  private async write(
    lease: Lease,
    { effects }: WriteDetails,
    addRow: (insert: Insert) => Promise<void>,
  ): Promise<void> {
    const { threads } = this.store;
    const { takesInput } = lease;
    if (!effects?.length && !takesInput) return addRow(lease.insert);
    try {
      await lease.transaction(async (connection, insert) => {
        await makeStagedWrites(connection, effects);
        await addRow(insert);
        await makeOwnWrites(connection, effects);
        if (takesInput) await threads.update(connection, threads.withId(lease.row.id), { input: null });
      });
    } catch (error) {
      // A late runner's staged write may fail only because its successor has made it already.
      await lease.reread(error).catch(() => lease.signal.throwIfAborted());
      throw error;
    }
    if (takesInput) [lease.takesInput, lease.row] = [false, { ...lease.row, input: null }];
  }
}

/** The saver for a run whose caller has taken the lease, and will release it. */
export class LeasedSaver extends ThreadSaver {
  /** How the engine left the thread. */
  outcome: RunOutcome = { status: "unchanged" };

  constructor(
    private readonly lease: Lease,
    private readonly pauses?: () => boolean,
  ) {
    super(lease.store);
  }

  override async acquire(): Promise<ThreadLock> {
    const { signal, outside, isEmpty } = this.lease;
    return { signal, outside, isEmpty, pauses: this.pauses, release: (outcome) => void (this.outcome = outcome) };
  }

  override leaseOf(): Lease {
    return this.lease;
  }

  protected override reader(): QueryRunner | undefined {
    return this.lease.runner;
  }
}
