export {
  BaseChannel,
  BaseSaver as BaseCheckpointSaver,
  BinaryOperatorAggregate,
  EmptyChannelError,
  EmptyInputError,
  END,
  EphemeralValue,
  FileSaver,
  getCurrentTaskInput,
  GraphInterrupt,
  GraphRecursionError,
  INTERRUPT,
  InvalidUpdateError,
  isInterrupted,
  LastValue,
  MemorySaver,
  NodeTimeoutError,
  Overwrite,
  reducers,
  registerClass,
  REMOVE_ALL_MESSAGES,
  START,
  Topic,
} from "../flows/index";
export type {
  CachePolicy,
  Checkpoint,
  CheckpointMetadata,
  CheckpointTuple,
  ExecutionInfo,
  StreamMode,
} from "../flows/index";
export { NodeInterrupt, type OverwriteValue } from "../flows/internal";

export { Annotation, AnnotationRoot } from "./annotation";
export type {
  BinaryOperator,
  ExtractStateType,
  ExtractUpdateType,
  SchemaChannels,
  SingleReducer,
  StateDefinition,
  StateDefinitionInit,
  StateType,
  UpdateType,
} from "./annotation";
export { Command, isCommand, Send, type CommandParams } from "./command";
export { CompiledStateGraph, type CompiledGraph, type Pregel } from "./compiled-state-graph";
export {
  MessagesAnnotation,
  messagesStateReducer,
  messagesStateReducer as addMessages,
  type Messages,
} from "./messages";
export {
  getConfig,
  getStore,
  getWriter,
  interrupt,
  isGraphInterrupt,
  isGraphInterrupt as isGraphBubbleUp,
  writer,
} from "./runtime";
export type { BaseStore, Interrupt, Item, LangGraphRunnableConfig, RunnableLike, Runtime } from "./runtime";
export {
  MessagesValue,
  MessagesZodMeta,
  MessagesZodState,
  ReducedValue,
  registry,
  StateSchema,
  withLangGraph,
  type SchemaMeta,
} from "./schemas";
export { MessageGraph, StateGraph } from "./state-graph";
export type { ConditionalEdgeRouter, GraphNode, RetryPolicy, StateGraphArgs } from "./state-graph";
export type { PregelOptions, PregelTaskDescription, StateSnapshot } from "./stream-types";
export type { UncheckedRecord } from "./unchecked";

export { createReactAgent, createReactAgentAnnotation } from "./prebuilt/create-react-agent";
export type { AgentState, CreateReactAgentParams } from "./prebuilt/create-react-agent";
export type { ActionRequest, HumanInterrupt, HumanInterruptConfig, HumanResponse } from "./prebuilt/human-interrupt";
export { ToolNode, toolsCondition, type ClientTool, type ToolNodeOptions } from "./prebuilt/tool-node";
