import type { RowViolation } from "../guard/index";
import type { State } from "../rules/status-graph";

export const THREAD_STATUSES = ["ready", "running", "waiting", "finished", "failed", "cancelled"] as const;
/**
 * - `ready`: it has a step to take.
 * - `running`: it is leased, or its runner has died.
 * - `waiting`: for data, a time, an answer, a message, children or a transition.
 * - `failed`: it keeps `error`, and a later `run` goes on from the last checkpoint.
 * - `finished`, `cancelled`: it never runs again. `step` and `run` give it back, or with `data` reject. Only new input
 *   reopens a `StateGraph`'s.
 */
export type ThreadStatus = (typeof THREAD_STATUSES)[number];

/**
 * Why a thread failed, as plain data. It keeps 65,536 characters of a message, and as many violations as fit 256 KB.
 */
export interface ThreadFailure {
  name: string;
  message: string;
  /** Set for this package's own errors. */
  code?: string;
  /** The node that threw, or in a `StateGraph` the one whose step was refused. */
  nodeName?: string;
  /** Set if that node is in a subgraph: the root graph's node that called it. */
  rootNodeName?: string;
  /** Set if the error has a `cause`: that, its own cause and so on, 8 at most. */
  causes?: { name: string; message: string; code?: string }[];
  /** Set if the rules refused the step. */
  violations?: RowViolation[];
}

/**
 * One run of a flow, however many calls and processes it takes. Exported as `Thread`. A soft-deleted thread is refused.
 *
 * `state_graph_threads` has more columns, which `find` does not select:
 * - `leaseToken` and `leaseExpiresAt`, in milliseconds since 1970.
 * - `activeKey`: a unique hash of the flow and the subject, until the thread ends.
 * - `revision` counts its changes, and `turn` its Decisions and outside transitions.
 * - `waitedIn` is the state whose node asked to wait, and `input` an input that is yet to be run.
 *
 * Ids, names and states compare exactly on every database. To that end NUL, a lone surrogate, a byte-order mark, a last
 * space and `␛` are stored as `␛` and four hex digits, which count towards the length. The entities convert both ways.
 */
export class StateGraphThread {
  /** A ULID, or the caller's `thread_id`, of at most 255 characters. */
  declare id: string;
  /**
   * The flow's name, of at most 160 characters. `null` for a graph that was compiled without one. If that is given a
   * name later, it keeps its threads.
   */
  declare graphName: string | null;
  /**
   * The name of the entity that the thread belongs to.
   *
   * If a minifier has given two entities one name, it is the table's name, and the thread is still found in a build
   * where they differ. A thread that is stored under the shared name belongs to the entity whose column its flow
   * drives, or else to the first entity of that name that has a row with its key.
   */
  declare threadableType: string | null;
  /** That row's key as text of at most 400 characters, or as a JSON list of texts if it is composite. */
  declare threadableId: string | null;
  /** The `tenant` of the context that the thread was started in. `run` and `step` use it if their caller has none. */
  declare tenant: string | null;
  /** `null` outside Decision flows. A repository gives a numeric state as text. */
  declare currentState: State | null;
  declare status: ThreadStatus;
  /** Set while the thread is `failed`. */
  declare error: ThreadFailure | null;
  /** What `start` was given, and under each state what its Decisions have added. */
  declare metadata: Record<string, unknown>;
  /** The time that a Decision is waiting for. */
  declare wakeAt: Date | null;
  declare startedAt: Date;
  /** Set while the thread is `finished` or `cancelled`. */
  declare finishedAt: Date | null;
  declare createdAt: Date;
  declare updatedAt: Date;
  declare deletedAt: Date | null;
  /** Present if the relation was loaded. */
  declare checkpoints?: StateGraphCheckpoint[];
}

/**
 * A thread between two steps. Exported as `Checkpoint`. A Decision flow writes one for each step. A `StateGraph` also
 * writes two for each input. A soft-deleted one leaves the history, and still serves those that build on it.
 *
 * The key of `state_graph_checkpoints` is `threadId`, `namespaceKey`, which is a hash of `namespace`, and `sequence`.
 * Its `chain` is the `sequence` of the whole record that this one builds on.
 */
export class StateGraphCheckpoint {
  declare id: string;
  declare threadId: string;
  declare parentId: string | null;
  /** Empty for the root graph, else the subgraph's call. */
  declare namespace: string;
  /** Counts from 1 in each namespace of a thread, in the order of storing. */
  declare sequence: number;
  /** The state that the step led to, as text. `null` outside Decision flows. */
  declare state: string | null;
  /**
   * The Decision's metadata, whose `state` is the one whose node ran. In a `StateGraph`, `{ source, step, parents }`.
   */
  declare metadata: Record<string, unknown>;
  /**
   * The stored values, as JSON. Most hold only what changed, so read them with `getState`.
   *
   * Every stored value has its format version as `v`, which is 1.
   * - A thread's `metadata`, `error`, `input` and `data` are `{ v, value }`.
   * - A whole record is `{ v, id, parent, ts, metadata, values, plan, finished }`. `values` is the state, `plan` has
   *   the tasks that are due, and `finished` is the task that ended the step before. It also holds what that node
   *   returned.
   * - A Decision thread's first record may also have `before`, the text of the thread's `metadata` before that step.
   *   `metadataAt` starts from it. A thread that was pruned without it lacks what the pruned steps noted under states
   *   that it came back to.
   * - A record of changes has `changes` in place of `values`. That and `plan` are patches to the parent's.
   * - What JSON lacks, such as a `Date`, is `{ "$": tag, "v": data }`. Your own keys that start with `$` gain another.
   *
   * | Patch | Means |
   * |---|---|
   * | `["=", value]` | Replace |
   * | `["+", text]` | Append to a text |
   * | `["{", { key: patch }, removedKeys]` | Edit an object |
   * | `["[", shift, [[index, patch]], at, removed, added]` | Drop `shift` items from the front, edit some, splice |
   *
   * A record is whole again once the changes since the last whole one outweigh it eight times, plus 8 KB. So a read
   * costs in proportion to the state's size, however old the thread is.
   */
  declare record: string;
  declare createdAt: Date;
  declare updatedAt: Date;
  declare deletedAt: Date | null;
  /** Present if the relation was loaded. */
  declare thread?: StateGraphThread;
}

export function hasEnded({ status }: Pick<StateGraphThread, "status">): boolean {
  return status === "finished" || status === "cancelled";
}
