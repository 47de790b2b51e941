import type { BaseMessage } from "@langchain/core/messages";
import type { RunnableConfig } from "@langchain/core/runnables";
import type { CheckpointMetadata, RunOptions, StreamMode } from "../flows/index";
import type { ToolEvent } from "../flows/internal";
import type { BaseStore, Interrupt, LangGraphRunnableConfig } from "./runtime";
import type { Unchecked, UncheckedRecord } from "./unchecked";

export type Encoding = "text/event-stream" | undefined;
export type Modes = StreamMode | StreamMode[] | undefined;

/** The options of one call. */
export interface PregelOptions<
  Context = UncheckedRecord,
  Mode extends Modes = Modes,
  Subgraphs extends boolean = boolean,
  Encoded extends Encoding = Encoding,
>
  extends
    RunnableConfig,
    Pick<
      RunOptions,
      | "outputKeys"
      | "interruptBefore"
      | "interruptAfter"
      | "debug"
      | "checkpointDuring"
      | "durability"
      | "onBusy"
      | "maxTasks"
    > {
  streamMode?: Mode;
  subgraphs?: Subgraphs;
  /** Gives the bytes of server-sent events. */
  encoding?: Encoded;
  store?: BaseStore;
  context?: Context;
}

export interface PregelTaskDescription {
  readonly id: string;
  readonly name: string;
  readonly path?: (string | number | boolean)[];
  readonly interrupts: Interrupt[];
  readonly result?: unknown;
  readonly error?: unknown;
  readonly state?: LangGraphRunnableConfig | StateSnapshot;
}

/** A thread at one checkpoint. */
export interface StateSnapshot {
  readonly values: Unchecked;
  readonly next: string[];
  readonly tasks: PregelTaskDescription[];
  /** The open questions of all its tasks. It is not enumerable, since `tasks` has them too. */
  readonly interrupts?: Interrupt[];
  readonly config: RunnableConfig;
  readonly metadata?: CheckpointMetadata;
  readonly createdAt?: string;
  readonly parentConfig?: RunnableConfig | undefined;
}

export interface ChunkByMode<State, Updates, Custom> {
  values: State & { __interrupt__?: Interrupt[] };
  updates: Updates & { __interrupt__?: Unchecked };
  messages: [BaseMessage, UncheckedRecord];
  custom: Custom;
  debug: UncheckedRecord;
  tasks: UncheckedRecord;
  checkpoints: StateSnapshot;
  tools: ToolEvent;
}

type Prefix<Subgraphs> = [Subgraphs] extends [true] ? [namespace: string[]] : [];
type Tagged<Chunks, Mode, Subgraphs> = Mode extends keyof Chunks ? [...Prefix<Subgraphs>, Mode, Chunks[Mode]] : never;
type Single<Chunks, Mode, Subgraphs> = Mode extends keyof Chunks
  ? [Subgraphs] extends [true]
    ? [string[], Chunks[Mode]]
    : Chunks[Mode]
  : never;

/** What a stream yields, given its options. */
export type StreamOutput<Chunks, Mode, Subgraphs, Encoded> = [Encoded] extends ["text/event-stream"]
  ? Uint8Array
  : undefined extends Mode
    ? Single<Chunks, "updates", Subgraphs>
    : Mode extends readonly (infer Each)[]
      ? Tagged<Chunks, Each, Subgraphs>
      : Single<Chunks, Mode, Subgraphs>;
