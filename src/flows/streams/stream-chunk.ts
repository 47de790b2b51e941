import type { Interrupt } from "../flow-errors";
import type { StreamMode } from "../running/run-options";
import type { Message } from "../state/message";

/** Values that may come with open questions. */
export type Interruptible<Values> = Values & { __interrupt__?: Interrupt[] };

/** Where a chunk of the `messages` stream comes from. */
export interface MessageMetadata {
  langgraph_node: string;
  langgraph_step: number;
  tags: string[];
  [key: string]: unknown;
}

/** A chunk of the `debug` stream. */
export interface DebugEvent {
  type: "checkpoint" | "task" | "task_result";
  step: number;
  timestamp: string;
  payload: Record<string, unknown>;
}

/** A chunk of the `tools` stream, about a LangChain tool. */
export interface ToolEvent {
  event: "on_tool_start" | "on_tool_event" | "on_tool_end" | "on_tool_error";
  name: string;
  toolCallId?: string | undefined;
  input?: unknown;
  data?: unknown;
  output?: unknown;
  error?: unknown;
}

interface ChunkByMode<State, Update, Node extends string> {
  values: Interruptible<State>;
  updates: Interruptible<{ [Name in Node]?: Update }>;
  custom: unknown;
  messages: [chunk: Message, metadata: MessageMetadata];
  debug: DebugEvent;
  tasks: DebugEvent["payload"];
  checkpoints: DebugEvent["payload"];
  tools: ToolEvent;
}

type Tagged<Chunks, Mode, Prefix extends unknown[]> = Mode extends keyof Chunks
  ? [...Prefix, Mode, Chunks[Mode]]
  : never;

/** What a stream yields, given its `streamMode` and `subgraphs`. */
export type StreamChunk<State, Update, Node extends string, Mode, Subgraphs> = Mode extends StreamMode
  ? Subgraphs extends true
    ? [namespace: string[], chunk: ChunkByMode<State, Update, Node>[Mode]]
    : ChunkByMode<State, Update, Node>[Mode]
  : Mode extends readonly (infer Each)[]
    ? Tagged<ChunkByMode<State, Update, Node>, Each, Subgraphs extends true ? [namespace: string[]] : []>
    : never;
