import { checkArgument, isRecord, PLAIN, type Expected } from "../../base/option-checks";
import { uniqueId } from "../unique-id";
import { decodeValue } from "../values/decode-value";
import { diffValue } from "../values/diff-value";
import { escapeKey } from "../values/json-tree";
import type { PlainObject } from "../values/plain-object";
import { TreePatcher } from "../values/tree-patcher";
import { encodeValue, ValueEncoder } from "../values/value-encoder";
import type { PutDetails, TaskWrites } from "./base-saver";
import { asCheckpoint, asMetadata, check } from "./check-checkpoint";
import {
  FORMAT_VERSION,
  type Checkpoint,
  type CheckpointMetadata,
  type CheckpointTuple,
  type PendingWrite,
} from "./checkpoint";
import { checkpointConfig, type Place } from "./place";
import { wholeRecord, type CheckpointRecord, type Sized, type StoredTask, type WritesRecord } from "./stored-record";

export interface SaverOptions {
  /** The largest checkpoint, or record of one task, that is stored. 64 MB by default. */
  maxCheckpointBytes?: number | undefined;
}

/** What it takes to read a checkpoint: one whole record, and the changes since. */
interface Chain {
  readonly whole: number;
  readonly changes: number;
}

/** A checkpoint is stored whole once the changes since the last whole one outweigh that by this much. */
const CHAIN_FACTOR = 8;
const SHORT_CHAIN = 8192;

const POSITIVE: Expected = { text: "a positive number", fits: (value) => typeof value === "number" && value > 0 };

const OUTSIDE_PLAN = new Set(["v", "id", "ts", "channel_values"]);

function planOf(checkpoint: Checkpoint): PlainObject {
  const plan: PlainObject = {};
  for (const key in checkpoint) if (!OUTSIDE_PLAN.has(key)) plan[key] = checkpoint[key as keyof Checkpoint];
  return plan;
}

/**
 * Turns checkpoints into JSON records that hold only what changed, and back. Now and then a record is whole, so that
 * reading a checkpoint costs in proportion to its size, not to its thread's age.
 */
export class RecordCodec {
  private readonly maxBytes: number;
  private readonly chains = new WeakMap<Checkpoint, Chain>();

  constructor({ maxCheckpointBytes = 64 * 1024 * 1024 }: SaverOptions = {}) {
    checkArgument("maxCheckpointBytes", maxCheckpointBytes, POSITIVE, PLAIN);
    this.maxBytes = maxCheckpointBytes;
  }

  /** The JSON text for a `put`, and whether it can be read without its parent's. */
  encodeCheckpoint(
    checkpoint: Checkpoint,
    metadata: CheckpointMetadata,
    parent: string | undefined,
    details: PutDetails = {},
  ): { text: string; whole: boolean } {
    const base = details.base?.id === parent ? details.base : undefined;
    const chain = base && this.chains.get(base);
    const finished = details.finished && this.encodeTask(details.finished.taskId, details.finished.writes, base);
    const { id, ts, channel_values: state } = checkpoint;
    const v = FORMAT_VERSION;
    const about = encodeValue(metadata, this.maxBytes, "metadata");

    if (chain && chain.changes < SHORT_CHAIN + CHAIN_FACTOR * chain.whole) {
      const encoder = new ValueEncoder(this.maxBytes);
      const changes = diffValue(base.channel_values, state, encoder);
      const plan = diffValue(planOf(base), planOf(checkpoint), encoder);
      const text = JSON.stringify({ v, id, parent, ts, metadata: about, changes, plan, finished });
      const grown = chain.changes + Buffer.byteLength(text);
      // The sum is more than the checkpoint's size. Only past the limit is it worth finding the true one.
      if (chain.whole + grown <= this.maxBytes) {
        this.chains.set(checkpoint, { whole: chain.whole, changes: grown });
        return { text, whole: false };
      }
    }
    const encoder = new ValueEncoder(this.maxBytes);
    const values = encoder.encode(state);
    const plan = encoder.encode(planOf(checkpoint));
    const body = JSON.stringify({ v, id, parent, ts, metadata: about, values, plan });
    this.chains.set(checkpoint, { whole: this.measure(body), changes: 0 });
    return { text: finished ? `${body.slice(0, -1)},"finished":${JSON.stringify(finished)}}` : body, whole: true };
  }

  /** The JSON text for a `putWrites`. */
  encodeWrites(checkpointId: string, taskId: string, writes: TaskWrites, base?: Checkpoint): string {
    const task = this.encodeTask(taskId, writes, base?.id === checkpointId ? base : undefined);
    const text = JSON.stringify({ v: FORMAT_VERSION, of: checkpointId, ...task } satisfies WritesRecord);
    this.measure(text);
    return text;
  }

  /** The id and the whole record of a step that ran one node outside any graph, and left `values`. */
  encodeNodeStep(node: string, values: PlainObject, step: number, parent?: string): { id: string; text: string } {
    const id = uniqueId();
    const ts = new Date().toISOString();
    const checkpoint = { v: FORMAT_VERSION, id, ts, channel_values: values, tasks: [], ran: [node] };
    return { id, text: this.encodeCheckpoint(checkpoint, { source: "loop", step, parents: {} }, parent).text };
  }

  /** Reads a checkpoint from its chain and its tasks' records, the oldest first. A task's latest record counts. */
  decode(place: Place, chain: readonly Sized<CheckpointRecord>[], tasks: readonly StoredTask[]): CheckpointTuple {
    const { v, id, parent, ts, metadata, values, plan } = wholeRecord(chain);
    const rest = decodeValue(plan);
    check(isRecord(rest), "tasks");
    const checkpoint = asCheckpoint(Object.assign(rest, { v, id, ts, channel_values: decodeValue(values) }));
    const whole = chain[0]!.bytes;
    this.chains.set(checkpoint, { whole, changes: chain.reduce((sum, { bytes }) => sum + bytes, 0) - whole });

    const latest = new Map(tasks.map((stored) => [stored.task, stored]));
    const pendingWrites: PendingWrite[] = [];
    for (const { task, writes } of tasks.filter((stored) => latest.get(stored.task) === stored)) {
      for (const [channel, patch] of writes) {
        const key = escapeKey(channel);
        const old = Object.hasOwn(values as object, key) ? (values as PlainObject)[key] : undefined;
        const tree = patch === undefined ? old : new TreePatcher().apply(old, patch);
        pendingWrites.push([task, channel, decodeValue(tree)]);
      }
    }
    return {
      config: checkpointConfig(place, id),
      checkpoint,
      metadata: asMetadata(decodeValue(metadata)),
      parentConfig: parent === undefined ? undefined : checkpointConfig(place, parent),
      pendingWrites,
    };
  }

  /** A node may write back a whole list with one item more, so a list or text that may be that is stored as a change. */
  private encodeTask(task: string, writes: TaskWrites, base: Checkpoint | undefined): StoredTask {
    const encoder = new ValueEncoder(this.maxBytes);
    const state = base?.channel_values ?? {};
    const encodeWrite = ([channel, value]: TaskWrites[number]): StoredTask["writes"][number] => {
      encoder.path[0] = channel;
      const old = Object.hasOwn(state, channel) ? state[channel] : undefined;
      const patch = isLike(old, value) ? diffValue(old, value, encoder) : ["=", encoder.encode(value)];
      return patch ? [channel, patch] : [channel];
    };
    return { task, writes: writes.map(encodeWrite) };
  }

  private measure(text: string): number {
    const bytes = Buffer.byteLength(text);
    if (bytes > this.maxBytes) throw new ValueEncoder(this.maxBytes).tooLarge();
    return bytes;
  }
}

/** Whether a write is of a size with the value, and so may be an edit of it rather than something to fold into it. */
function isLike(old: unknown, value: unknown): boolean {
  if (old === undefined) return false;
  if (Array.isArray(old) && Array.isArray(value)) return value.length * 2 > old.length;
  return !isRecord(old) || !isRecord(value) || Object.keys(value).length * 2 >= Object.keys(old).length;
}
