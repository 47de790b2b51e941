import type { LanguageModelLike } from "@langchain/core/language_models/base";
import {
  isBaseMessage,
  isToolMessage,
  SystemMessage,
  type AIMessage,
  type BaseMessage,
  type BaseMessageLike,
} from "@langchain/core/messages";
import { Runnable, RunnableLambda } from "@langchain/core/runnables";
import type { StandardSchemaV1 } from "@standard-schema/spec";
import { quote } from "../../base/message-text";
import { checkOptions } from "../../base/option-checks";
import {
  END,
  InvalidArgumentError,
  InvalidUpdateError,
  START,
  type BaseSaver,
  type LastValue,
} from "../../flows/index";
import {
  Annotation,
  type AnnotationRoot,
  type ExtractStateType,
  type ExtractUpdateType,
  type ContextOf,
  type StateDefinition,
  type ToStateDefinition,
} from "../annotation";
import { Send } from "../command";
import type { CompiledStateGraph } from "../compiled-state-graph";
import { MessagesAnnotation, messagesStateReducer, type Messages } from "../messages";
import type { BaseStore, LangGraphRunnableConfig, RunnableLike, Runtime } from "../runtime";
import { StateGraph } from "../state-graph";
import type { Unchecked, UncheckedRecord } from "../unchecked";
import { chatModelOf, withTools } from "./agent-model";
import { openToolCalls, ToolNode, type ClientTool } from "./tool-node";

type MessagesSpec = typeof MessagesAnnotation.spec;
type AgentSpec<Response> = MessagesSpec & { structuredResponse: LastValue<Response> };
/** `ReturnType<typeof createReactAgent>` knows no schema, and has to fit an agent with any. */
type OwnKeys<Schema> = unknown extends Schema ? StateDefinition : ToStateDefinition<Schema>;
type Prompt<State> =
  | string
  | SystemMessage
  | Runnable
  | ((state: State, config: LangGraphRunnableConfig) => BaseMessageLike[] | Promise<BaseMessageLike[]>);
type ModelState<Schema> = ExtractStateType<Schema> & { llmInputMessages: BaseMessage[] };

export interface AgentState<Response = UncheckedRecord> {
  messages: BaseMessage[];
  structuredResponse: Response;
}

export interface CreateReactAgentParams<
  Schema = typeof MessagesAnnotation,
  Response = UncheckedRecord,
  Context = StateDefinition,
> {
  /** A chat model, or a function that picks one and binds its tools itself. */
  llm:
    | LanguageModelLike
    | ((
        state: ModelState<Schema>,
        runtime: Runtime<ContextOf<Context>>,
      ) => LanguageModelLike | Promise<LanguageModelLike>);
  /** Tools to run, and those that the provider runs itself. */
  tools: ToolNode | (ClientTool | Record<string, unknown>)[];
  /** A system message to put first, or what makes the model's input from the state. It is not stored. */
  prompt?: Prompt<ExtractStateType<Schema>>;
  /** An older name of `prompt`. */
  stateModifier?: Prompt<ExtractStateType<Schema>>;
  /** An older `prompt`, which is given only the messages. */
  messageModifier?: Prompt<BaseMessage[]>;
  /** A state that has the key `messages`. */
  stateSchema?: Schema;
  contextSchema?: Context;
  checkpointer?: BaseSaver | boolean | undefined;
  /** An older name of `checkpointer`. */
  checkpointSaver?: BaseSaver | boolean | undefined;
  interruptBefore?: string[] | "*";
  interruptAfter?: string[] | "*";
  store?: BaseStore | undefined;
  /** Ends the run with one more call of the model, whose answer in this shape is the state's `structuredResponse`. */
  responseFormat?:
    | StandardSchemaV1<unknown, Response>
    | { schema: StandardSchemaV1<unknown, Response> | UncheckedRecord; prompt?: string; [option: string]: unknown }
    | UncheckedRecord;
  /** Names the graph, and the model's messages. */
  name?: string;
  description?: string | undefined;
  /** A node before the model. Its `llmInputMessages` are sent in place of the state's messages. */
  preModelHook?: RunnableLike<ModelState<Schema>, ExtractUpdateType<Schema> & { llmInputMessages?: Messages }>;
  /** A node after the model, and before the tools. */
  postModelHook?: RunnableLike<ExtractStateType<Schema>, ExtractUpdateType<Schema>>;
  /** Under `"v2"` each tool call is a task of its own, so that one that has finished never runs again. */
  version?: "v1" | "v2";
}

type Params = CreateReactAgentParams<Unchecked, Unchecked, Unchecked>;
type State = { messages: BaseMessage[]; llmInputMessages?: BaseMessage[] };

const OPTIONS = [
  "llm",
  "tools",
  "prompt",
  "stateModifier",
  "messageModifier",
  "stateSchema",
  "contextSchema",
  "checkpointer",
  "checkpointSaver",
  "interruptBefore",
  "interruptAfter",
  "store",
  "responseFormat",
  "name",
  "description",
  "preModelHook",
  "postModelHook",
  "version",
] satisfies (keyof Params)[];

const STRUCTURING = "generate_structured_response";

/**
 * The state of `createReactAgent`, to spread into a `stateSchema`.
 *
 * @example
 * ```ts
 * const stateSchema = Annotation.Root({ ...createReactAgentAnnotation().spec, user: Annotation<string> });
 * ```
 */
export function createReactAgentAnnotation<Response = UncheckedRecord>(): AnnotationRoot<AgentSpec<Response>> {
  return Annotation.Root({ ...MessagesAnnotation.spec, structuredResponse: Annotation<Response>() });
}

function promptOf({ prompt, stateModifier, messageModifier }: Params): Runnable {
  const [given, ...more] = [prompt, stateModifier, messageModifier].filter((one) => one !== undefined && one !== null);
  if (more.length > 0)
    throw new InvalidArgumentError("prompt", "Give only one of prompt, stateModifier and messageModifier");
  const step = (make: (state: State, config: LangGraphRunnableConfig) => unknown): Runnable =>
    RunnableLambda.from(make).withConfig({ runName: "prompt" });
  const isOfMessages = given === messageModifier;
  if (typeof given === "function")
    return step((state, config) => given((isOfMessages ? state.messages : state) as never, config));
  if (Runnable.isRunnable(given)) return isOfMessages ? step((state) => state.messages).pipe(given) : given;
  if (given !== undefined && typeof given !== "string" && !isBaseMessage(given))
    throw new InvalidArgumentError(
      "prompt",
      `prompt must be a string, a SystemMessage, a function or a runnable, not ${quote(given)}`,
    );
  const first = typeof given === "string" ? [new SystemMessage(given)] : given ? [given] : [];
  return step((state) => [...first, ...state.messages]);
}

function modelNode(
  params: Params,
  tools: readonly UncheckedRecord[],
): (state: State, config: Runtime) => Promise<State> {
  const { llm, name } = params;
  const prompt = promptOf(params);
  let fixed: Runnable | undefined;
  return async (state, config) => {
    const model =
      typeof llm === "function" ? await llm(state, config) : (fixed ??= await withTools(llm as Runnable, tools));
    const { llmInputMessages, ...rest } = state;
    const input = llmInputMessages?.length ? { ...rest, messages: llmInputMessages } : rest;
    const reply = (await prompt.pipe(model as Runnable).invoke(input, config)) as BaseMessage;
    reply.name = reply.lc_kwargs.name = name;
    return { messages: [reply] };
  };
}

function structuringNode({ llm, responseFormat }: Params): (state: State, config: Runtime) => Promise<object> {
  const { schema, prompt, ...options }: UncheckedRecord =
    "schema" in responseFormat! ? responseFormat : { schema: responseFormat };
  return async (state, config) => {
    const model = await chatModelOf((typeof llm === "function" ? await llm(state, config) : llm) as Runnable);
    const messages = prompt ? [new SystemMessage(prompt as string), ...state.messages] : state.messages;
    const structuredResponse: unknown = await model.withStructuredOutput(schema, options).invoke(messages, config);
    if (structuredResponse !== undefined && structuredResponse !== null) return { structuredResponse };
    throw new InvalidUpdateError("The model's answer does not fit responseFormat", { key: "structuredResponse" });
  };
}

/**
 * A graph in which the node `agent` calls the model, and the node `tools` answers its tool calls, until it makes none.
 *
 * @example
 * ```ts
 * import type { BaseChatModel } from "@langchain/core/language_models/chat_models";
 * import { createReactAgent, MemorySaver } from "model-state-graph/langgraph";
 *
 * const agentOn = (llm: BaseChatModel) => createReactAgent({ llm, tools: [], prompt: "Be brief.", checkpointer: new MemorySaver() });
 * ```
 */
export function createReactAgent<
  Schema = typeof MessagesAnnotation,
  Response = UncheckedRecord,
  Context = StateDefinition,
>(
  params: CreateReactAgentParams<Schema, Response, Context>,
): CompiledStateGraph<
  ExtractStateType<Schema>,
  ExtractUpdateType<Schema>,
  Unchecked,
  MessagesSpec & OwnKeys<Schema>,
  AgentSpec<Response> & OwnKeys<Schema>,
  Context
>;
export function createReactAgent(params: Params): unknown {
  checkOptions("createReactAgent", params, OPTIONS);
  const {
    llm,
    tools,
    stateSchema = createReactAgentAnnotation(),
    preModelHook,
    postModelHook,
    responseFormat,
    version,
  } = params;
  if (typeof llm !== "function" && typeof llm?.invoke !== "function")
    throw new InvalidArgumentError("llm", `llm must be a chat model or a function that gives one, not ${quote(llm)}`);
  const keys = (stateSchema.spec ?? stateSchema.shape ?? stateSchema) as StateDefinition;
  if (!("messages" in keys)) throw new InvalidArgumentError("stateSchema", "stateSchema must have the key 'messages'");
  const toolNode = Runnable.isRunnable(tools)
    ? (tools as ToolNode)
    : new ToolNode(Array.isArray(tools) ? (tools.filter((tool) => Runnable.isRunnable(tool)) as ClientTool[]) : tools);
  const offered = (Array.isArray(tools) ? tools : toolNode.tools) as UncheckedRecord[];

  const first = preModelHook ? "pre_model_hook" : "agent";
  const last = responseFormat ? STRUCTURING : END;
  const llmInputMessages = Annotation<BaseMessage[], Messages>({
    reducer: (_old, update) => messagesStateReducer([], update),
    default: () => [],
  });
  const graph = new StateGraph<Unchecked, Unchecked, Unchecked, string>(stateSchema, params.contextSchema);
  graph.addNode("tools", toolNode);
  if (preModelHook) graph.addNode(first, preModelHook).addEdge(first, "agent");
  graph
    .addNode("agent", modelNode(params, offered), { input: preModelHook ? { ...keys, llmInputMessages } : undefined })
    .addEdge(START, first);
  if (postModelHook) graph.addNode("post_model_hook", postModelHook).addEdge("agent", "post_model_hook");
  if (responseFormat) graph.addNode(STRUCTURING, structuringNode(params)).addEdge(STRUCTURING, END);

  const afterModel = (state: State): string | Send[] => {
    const reply = state.messages.at(-1) as AIMessage | undefined;
    const calls = (postModelHook ? openToolCalls(state.messages) : reply?.tool_calls) ?? [];
    if (calls.length > 0)
      return version === "v2" ? calls.map((call) => new Send("tools", { ...state, lg_tool_call: call })) : "tools";
    // A hook may have answered the calls itself.
    return postModelHook && isToolMessage(reply) ? first : last;
  };
  graph.addConditionalEdges(
    postModelHook ? "post_model_hook" : "agent",
    afterModel,
    postModelHook ? ["tools", first, last] : ["tools", last],
  );

  const direct = new Set(offered.filter((tool) => tool.returnDirect).map((tool): unknown => tool.name));
  const afterTools = ({ messages }: State): string =>
    messages
      .slice(messages.findLastIndex((message) => !isToolMessage(message)) + 1)
      .some(({ name }) => direct.has(name))
      ? END
      : first;
  if (direct.size > 0) graph.addConditionalEdges("tools", afterTools, [first, END]);
  else graph.addEdge("tools", first);

  const { checkpointer = params.checkpointSaver, interruptBefore, interruptAfter, store, name, description } = params;
  return graph.compile({ checkpointer, interruptBefore, interruptAfter, store, name, description });
}
