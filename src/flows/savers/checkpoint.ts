/** The version of what savers are given and of what they store. */
export const FORMAT_VERSION = 1;

/** A node that is due in the step after a checkpoint. */
export interface PlannedTask {
  readonly name: string;
  /** Set for a `Send`, and for the task that applies a run's input. */
  readonly input?: { readonly args: unknown };
  /** The nodes whose edges and routers lead here. Absent if a `goto` or a join does. */
  readonly by?: readonly string[] | undefined;
  /** Set for a task that an earlier checkpoint planned. Otherwise the id follows from the checkpoint's. */
  readonly id?: string;
}

/** A join that some of its sources have reached. One without sources is a deferred node that waits for its turn. */
export interface JoinProgress {
  readonly to: string;
  readonly from: readonly string[];
  readonly met: readonly string[];
}

/** One entry of a task's record: a write to the state, or under a `__name__` its targets, questions or error. */
export type PendingWrite = readonly [taskId: string, channel: string, value: unknown];

/** A thread between two steps. Neither the engine nor a saver may change one, or any value in it. */
export interface Checkpoint {
  readonly v: number;
  readonly id: string;
  /** When it was made, in ISO 8601. */
  readonly ts: string;
  /** The state, by key. */
  readonly channel_values: Readonly<Record<string, unknown>>;
  readonly tasks: readonly PlannedTask[];
  /** The nodes of the step before it. */
  readonly ran: readonly string[];
  readonly joins?: readonly JoinProgress[];
  /** The records that it brought from an earlier checkpoint: those of its tasks, and after a fork the branches it left. */
  readonly carried?: readonly PendingWrite[];
  /** In a subgraph that is a node: its writes so far that the parent has yet to reduce. */
  readonly journal?: readonly (readonly [key: string, value: unknown])[];
  /** In a subgraph with its own memory: the call that it is serving. */
  readonly caller?: string;
}

export interface CheckpointMetadata {
  /** What made it: a run's input, a step, `updateState`, or a replay. */
  readonly source: "input" | "loop" | "update" | "fork";
  /** Counts from -1, a thread's first input. */
  readonly step: number;
  /** In a subgraph: the checkpoint of each graph above it, by namespace. */
  readonly parents: Readonly<Record<string, string>>;
  readonly [key: string]: unknown;
}

/**
 * Names a thread, one of its graphs (the root is `""`), and one checkpoint there or else the latest. What a saver is
 * given also has the caller's other keys of `configurable`, such as a tenant.
 */
export interface CheckpointConfig {
  readonly configurable: {
    readonly thread_id: string;
    readonly checkpoint_ns?: string | undefined;
    readonly checkpoint_id?: string | undefined;
  };
}

/** A checkpoint with all that is stored about it. */
export interface CheckpointTuple {
  readonly config: CheckpointConfig;
  readonly checkpoint: Checkpoint;
  readonly metadata: CheckpointMetadata;
  readonly parentConfig?: CheckpointConfig | undefined;
  /** The latest record of each task of the step after it. */
  readonly pendingWrites?: readonly PendingWrite[] | undefined;
}
