export type { DirectedGraph, Edge } from "../graph/directed-graph";
export { InvalidArgumentError } from "../base/invalid-argument-error";
export { InvalidGraphError } from "../graph/invalid-graph-error";
export { ModelStateGraphError } from "../base/model-state-graph-error";
export { MissingDependencyError } from "../base/optional-peer";
export {
  EmptyChannelError,
  EmptyInputError,
  GraphInterrupt,
  GraphRecursionError,
  InvalidResumeError,
  InvalidUpdateError,
  NodeExecutionError,
  NodeTimeoutError,
  TaskLimitError,
  TaskNotFoundError,
  ThreadBusyError,
  UnknownNodeError,
  type Interrupt,
} from "./flow-errors";
export { SerializationError } from "./values/serialization-error";

export { BaseChannel } from "./channels/base-channel";
export { BinaryOperatorAggregate } from "./channels/binary-operator-aggregate";
export { EphemeralValue } from "./channels/ephemeral-value";
export { LastValue } from "./channels/last-value";
export { Overwrite } from "./channels/overwrite";
export { Topic } from "./channels/topic";
export { addMessages, addMessages as messagesStateReducer, REMOVE_ALL_MESSAGES } from "./state/add-messages";
export { Annotation, type AnnotationRoot, type FieldOptions } from "./state/annotation";
export type { Message, MessageLike, ToolCall } from "./state/message";
export { MessagesAnnotation } from "./state/messages-annotation";
export { reducers } from "./state/reducers";
export type { StateType, UpdateType } from "./state/state-definition";

export type { CompileOptions } from "./building/compile-options";
export { MessageGraph } from "./building/message-graph";
export type { NodeFunction } from "./building/node-action";
export type { NodeOptions } from "./building/node-options";
export { StateGraph } from "./building/state-graph";
export { Command } from "./command";
export type { CompiledStateGraph } from "./compiled-state-graph";
export { END, INTERRUPT, START } from "./constants";
export { Send } from "./send";

export type { StateSnapshot } from "./history/state-snapshot";
export type { TaskSnapshot } from "./history/task-snapshot";
export { interrupt, isInterrupted } from "./nodes/interrupt";
export type { CachePolicy } from "./nodes/node-cache";
export type { RetryPolicy } from "./nodes/retry-policy";
export { getConfig, getCurrentTaskInput, getStore } from "./nodes/running-config";
export type { BaseStore } from "./running/base-store";
export type {
  Configurable,
  ExecutionInfo,
  NodeConfig,
  NodeConfig as LangGraphRunnableConfig,
  RunOptions,
  StreamMode,
} from "./running/run-options";
export type { StepEvent } from "./nodes/step-channel";
export { getWriter } from "./streams/get-writer";
export type { DebugEvent, Interruptible, MessageMetadata } from "./streams/stream-chunk";

export { BaseSaver, type ListOptions, type PutDetails, type TaskWrites, type WriteDetails } from "./savers/base-saver";
export type {
  Checkpoint,
  CheckpointConfig,
  CheckpointMetadata,
  CheckpointTuple,
  PendingWrite,
} from "./savers/checkpoint";
export { FileSaver, type FileSaverOptions } from "./savers/file-saver";
export { MemorySaver } from "./savers/memory-saver";
export type { SaverOptions } from "./savers/record-codec";
export type { AcquireOptions, RunOutcome, ThreadLock } from "./savers/thread-lock";
export { registerClass, type ClassOptions } from "./values/register-class";

export { createReactAgent, type ReactAgentOptions } from "./agents/create-react-agent";
export { llmNode, type LlmClient, type LlmNodeOptions } from "./agents/llm-node";
export type { Tool, ToolConfig, ToolLike } from "./agents/tool";
export { toolNode } from "./agents/tool-node";
