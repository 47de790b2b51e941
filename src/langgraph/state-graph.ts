import type { BaseMessage } from "@langchain/core/messages";
import { END, START, StateGraph as Builder } from "../flows/index";
import type {
  BaseSaver,
  CachePolicy,
  Command,
  CompileOptions as EngineCompileOptions,
  NodeOptions as EngineNodeOptions,
  RetryPolicy as EngineRetryPolicy,
} from "../flows/index";
import type {
  ContextOf,
  ExtractStateType,
  ExtractUpdateType,
  OpenDefinition,
  SingleReducer,
  StateDefinition,
  StateDefinitionInit,
} from "./annotation";
import type { Send } from "./command";
import { CompiledStateGraph } from "./compiled-state-graph";
import { langChain } from "./core";
import { messagesStateReducer, type Messages } from "./messages";
import type { BaseStore, LangGraphRunnableConfig, RunnableLike, Runtime } from "./runtime";
import type { Unchecked, UncheckedRecord } from "./unchecked";

/** The first form of a state: its keys with their reducers. */
export interface StateGraphArgs<State> {
  channels: State extends unknown[]
    ? { __root__: SingleReducer<State, Unchecked> }
    : { [Key in keyof State]: SingleReducer<State[Key], Unchecked> };
}

/** What a graph may declare besides its state. `interrupt`, `writer` and `nodes` are there for their types. */
interface Schemas<Input, Output, Context, Node, Interrupt, Writer> {
  input?: Input;
  output?: Output;
  context?: Context;
  interrupt?: Interrupt;
  writer?: Writer;
  nodes?: Node[];
}

/** When and how often a node that fails runs again. */
export interface RetryPolicy extends Omit<EngineRetryPolicy, "retryOn"> {
  retryOn?: ((error: Unchecked) => boolean) | Exclude<EngineRetryPolicy["retryOn"], (error: Error) => boolean>;
}

interface NodePolicies {
  retryPolicy?: RetryPolicy;
  cachePolicy?: CachePolicy<Unchecked> | boolean;
  timeout?: number | { runTimeout: number };
}

interface NodeOptions
  extends NodePolicies, Pick<EngineNodeOptions, "ends" | "metadata" | "subgraphs" | "defer" | "formerly" | "input"> {}

interface CompileOptions<Node extends string> extends Omit<EngineCompileOptions<Node>, "checkpointer" | "store"> {
  checkpointer?: BaseSaver | boolean | undefined;
  store?: BaseStore | undefined;
  /** Has no effect: each node keeps what its `cachePolicy` caches in this process. */
  cache?: object;
}

type Config<Context, Interrupt = unknown, Writer = unknown> = Runtime<ContextOf<Context>, Interrupt, Writer> &
  Omit<LangGraphRunnableConfig, keyof Runtime>;
type Result<Update> =
  | (Update extends object ? Update & UncheckedRecord : Update)
  | Command<Unchecked, Unchecked>
  | Send
  | readonly unknown[]
  | null
  | undefined
  | void;
type Action<State, Update, NodeConfig> = RunnableLike<State, Result<Update>, NodeConfig>;
type Route = string | boolean | number | Send | (string | Send)[];
/** Any name will do while none is known, as when `addNode` calls are not chained. */
type Known<Node extends string> = [Node] extends ["__start__"] ? string : Node;
type PathMap<Node extends string> = Record<string, Known<Node> | "__end__"> | (Known<Node> | "__end__")[];
type Rooted<Definition> = Extract<Definition, { spec: object }> | { spec: Definition };
type With<Returned, Name extends string, Output> = Returned & { [Key in Name]: Output };

/**
 * Builds a graph as LangGraph.js's class of this name does, and with its type arguments.
 *
 * @example
 * ```ts
 * import { MessagesAnnotation, START, StateGraph } from "model-state-graph/langgraph";
 *
 * const echo = new StateGraph(MessagesAnnotation)
 *   .addNode("echo", ({ messages }) => ({ messages: [{ role: "assistant", content: messages.at(-1)!.text }] }))
 *   .addEdge(START, "echo")
 *   .compile();
 * ```
 */
export class StateGraph<
  Definition,
  State = ExtractStateType<Definition>,
  Update = ExtractUpdateType<Definition, State>,
  Nodes extends string = "__start__",
  Input = OpenDefinition<Definition>,
  Output = OpenDefinition<Definition>,
  Context = StateDefinition,
  NodeReturn = unknown,
  Interrupt = unknown,
  Writer = unknown,
> {
  /** The type of a node: `typeof builder.Node`. */
  declare readonly Node: Action<State, Update, Config<Context, Interrupt, Writer>>;
  /** @internal */
  readonly builder: Builder<Unchecked, string>;

  constructor(
    state: Definition extends StateDefinitionInit ? Definition : never,
    schemas: Schemas<Input, Output, Context, Nodes, Interrupt, Writer> & { spec?: never; "~standard"?: never },
  );
  constructor(
    schemas: ({ state: Definition } | { stateSchema: Definition }) &
      Schemas<Input, Output, Context, Nodes, Interrupt, Writer> & { spec?: never; "~standard"?: never },
    context?: Context,
  );
  constructor(state: Definition extends StateDefinitionInit ? Definition : never, context?: Context);
  constructor(
    schemas: { input: Definition } & Schemas<unknown, Output, Context, Nodes, Interrupt, Writer>,
    context?: Context,
  );
  constructor(schemas: StateGraphArgs<State>, context?: Context);
  /** With type arguments, which may be the `spec` of each `Annotation.Root`. */
  constructor(
    state: NoInfer<
      Rooted<Definition> | { stateSchema: Rooted<Definition>; input?: Rooted<Input>; output?: Rooted<Output> }
    >,
    context?: NoInfer<Rooted<Context>>,
  );
  /** With no schema, the state takes any key, and a write replaces its value. */
  constructor();
  constructor(...definitions: unknown[]) {
    this.builder = new Builder(...(definitions as [unknown]));
    this.builder.blueprint.langChain = langChain();
  }

  addNode<Name extends string, Own, NodeOutput extends Result<Update> = Result<Update>>(
    name: Name,
    action: RunnableLike<ExtractStateType<Own>, NodeOutput, Config<Context, Interrupt, Writer>>,
    options: NodeOptions & { input: Own },
  ): StateGraph<
    Definition,
    State,
    Update,
    Nodes | Name,
    Input,
    Output,
    Context,
    With<NodeReturn, Name, NodeOutput>,
    Interrupt,
    Writer
  >;
  addNode<Name extends string, NodeInput = State, NodeOutput extends Result<Update> = Result<Update>>(
    name: Name,
    action: RunnableLike<NodeInput, NodeOutput, Config<Context, Interrupt, Writer>>,
    options?: NodeOptions,
  ): StateGraph<
    Definition,
    State,
    Update,
    Nodes | Name,
    Input,
    Output,
    Context,
    With<NodeReturn, Name, NodeOutput>,
    Interrupt,
    Writer
  >;
  /** A runnable or a compiled graph may have types of its own for the keys that it shares. */
  addNode<Name extends string>(
    name: Name,
    action: { invoke(input: never, config: never): unknown },
    options?: NodeOptions,
  ): StateGraph<
    Definition,
    State,
    Update,
    Nodes | Name,
    Input,
    Output,
    Context,
    With<NodeReturn, Name, Update>,
    Interrupt,
    Writer
  >;
  addNode<Name extends string>(
    nodes:
      | [name: Name, action: Action<State, Update, Config<Context, Interrupt, Writer>>, options?: NodeOptions][]
      | Record<Name, Action<State, Update, Config<Context, Interrupt, Writer>>>,
  ): StateGraph<
    Definition,
    State,
    Update,
    Nodes | Name,
    Input,
    Output,
    Context,
    With<NodeReturn, Name, Update>,
    Interrupt,
    Writer
  >;
  /** A function goes by its own name. */
  addNode(
    action: Action<State, Update, Config<Context, Interrupt, Writer>>,
    options?: NodeOptions,
  ): StateGraph<Definition, State, Update, string, Input, Output, Context, unknown, Interrupt, Writer>;
  addNode(...given: unknown[]): unknown {
    this.builder.addNode(...(given as [never]));
    return this;
  }

  addSequence<Name extends string>(
    nodes:
      | [name: Name, action: Action<State, Update, Config<Context, Interrupt, Writer>>, options?: NodeOptions][]
      | Record<Name, Action<State, Update, Config<Context, Interrupt, Writer>>>,
  ): StateGraph<
    Definition,
    State,
    Update,
    Nodes | Name,
    Input,
    Output,
    Context,
    With<NodeReturn, Name, Update>,
    Interrupt,
    Writer
  >;
  addSequence(nodes: never): unknown {
    this.builder.addSequence(nodes);
    return this;
  }

  /** Gives these options to every node that has none of its own. */
  setNodeDefaults(defaults: NodePolicies): this {
    this.builder.setNodeDefaults(defaults);
    return this;
  }

  /** A list as `from` is a join, which waits for all of them. */
  addEdge(from: Known<Nodes> | "__start__" | Known<Nodes>[], to: Known<Nodes> | "__end__"): this {
    this.builder.addEdge(from, to);
    return this;
  }

  addConditionalEdges(
    from: Known<Nodes> | "__start__",
    router: RunnableLike<State, Route, Config<Context>>,
    pathMap?: PathMap<Nodes>,
  ): this;
  addConditionalEdges(edges: {
    source: Known<Nodes>;
    path: RunnableLike<State, Route, Config<Context>>;
    pathMap?: PathMap<Nodes>;
  }): this;
  addConditionalEdges(...given: unknown[]): this {
    this.builder.addConditionalEdges(...(given as [never]));
    return this;
  }

  setEntryPoint(node: Known<Nodes>): this {
    return this.addEdge(START, node);
  }

  setFinishPoint(node: Known<Nodes>): this {
    return this.addEdge(node, END);
  }

  /** Checks the graph, and throws `InvalidGraphError` with all its faults. */
  compile(
    options?: CompileOptions<Known<Nodes>>,
  ): CompiledStateGraph<State, Update, Nodes, Input, Output, Context, NodeReturn, Interrupt, Writer> {
    return new CompiledStateGraph(this.builder.compile(options));
  }
}

/** A graph whose whole state is a list of messages. */
export class MessageGraph extends StateGraph<
  BaseMessage[],
  BaseMessage[],
  Messages,
  "__start__",
  Unchecked,
  Unchecked
> {
  constructor() {
    super({ channels: { __root__: { reducer: messagesStateReducer, default: () => [] } } });
  }
}

/** The type of a node of a graph with this state. */
export type GraphNode<Schema, Context extends UncheckedRecord = UncheckedRecord, Nodes extends string = string> = (
  state: ExtractStateType<Schema>,
  config: LangGraphRunnableConfig<Context>,
) => Eventually<ExtractUpdateType<Schema> | Command<unknown, Unchecked, Nodes>>;

/** The type of its routers. */
export type ConditionalEdgeRouter<
  Schema,
  Context extends UncheckedRecord = UncheckedRecord,
  Nodes extends string = string,
> = (
  state: ExtractStateType<Schema>,
  config: LangGraphRunnableConfig<Context>,
) => Eventually<Nodes | "__end__" | Send<Nodes> | (Nodes | Send<Nodes>)[]>;

type Eventually<Value> = Value | Promise<Value>;
