import { Runnable, type RunnableConfig } from "@langchain/core/runnables";
import type { Graph } from "@langchain/core/runnables/graph";
import { AsyncLocalStorageProviderSingleton } from "@langchain/core/singletons";
import type { StreamEvent } from "@langchain/core/tracers/log_stream";
import type { IterableReadableStream } from "@langchain/core/utils/stream";
import { oneOf } from "../base/expectations";
import { checkArgument, PLAIN } from "../base/option-checks";
import { isInterrupted } from "../flows/index";
import type { Command, CompiledStateGraph as EngineGraph, DirectedGraph, RunOptions } from "../flows/index";
import { callersOwn, currentScope, forwardSettings, mergeOptions } from "../flows/internal";
import type { EventFilter, Flow, GraphSettings } from "../flows/internal";
import type { ContextOf, ExtractStateType, ExtractUpdateType, StateDefinition } from "./annotation";
import type { BaseStore, Interrupt, LangGraphRunnableConfig } from "./runtime";
import type { ChunkByMode, Encoding, Modes, PregelOptions, StateSnapshot, StreamOutput } from "./stream-types";
import type { Unchecked, UncheckedRecord } from "./unchecked";
import { bareError, callbackEvents, chunkEvents, webStream } from "./web-streams";

type RunInput<Input> = ExtractUpdateType<Input, ExtractStateType<Input>> | Command<Unchecked, Unchecked> | null;
type Updates<Node extends string, Update, NodeReturn> = NodeReturn extends UncheckedRecord
  ? Partial<NodeReturn>
  : Record<Node, Update>;
type Custom<Writer> = Writer extends (chunk: infer Chunk) => void ? Chunk : Unchecked;
type ListOptions = { filter?: UncheckedRecord; before?: RunnableConfig; limit?: number };
type Engine = EngineGraph<Unchecked, Unchecked, string, Unchecked, Unchecked>;

const ENCODING = oneOf(["text/event-stream"]);

const throwBare = (error: unknown): never => {
  throw bareError(error);
};

/** A call's options over those of the LangChain runnable or tool that it is made in. */
function inContext({ defaults }: Flow, given: object = {}): RunOptions {
  const ambient = AsyncLocalStorageProviderSingleton.getRunnableConfig() as (RunnableConfig & RunOptions) | undefined;
  if (!ambient) return given;
  const options: RunOptions = given;
  const { callbacks, metadata, configurable, signal, store, maxConcurrency } = ambient;
  const attempt = currentScope()?.attempt;
  // What a node has left running is no longer part of it.
  if (attempt?.ended) return options;
  // A node of `/flows` leaves LangChain's config as it found it, and the engine hands its options down.
  if (attempt && !attempt.run.flow?.langChain) return mergeOptions({ callbacks }, options);
  const tags = options.tags ? undefined : ambient.tags;
  // The engine hands a node's own context down whole, where the subgraph's schema would drop keys of it.
  const isHandedDown = ambient.context === attempt?.config.context && defaults?.context === undefined;
  const context = isHandedDown ? undefined : ambient.context;
  const recursionLimit = defaults?.recursionLimit ?? ambient.recursionLimit;
  let shared = options.configurable?.thread_id === undefined ? configurable : undefined;
  if (attempt && shared) shared = callersOwn(shared);
  return mergeOptions(
    { callbacks, tags, metadata, configurable: shared, signal, store, context, recursionLimit, maxConcurrency },
    options,
  );
}

/** A graph that is ready to run, as a LangChain runnable. Its type arguments are LangGraph.js's. */
export class CompiledStateGraph<
  State,
  Update,
  Node extends string = "__start__",
  Input = StateDefinition,
  Output = StateDefinition,
  Context = StateDefinition,
  NodeReturn = unknown,
  _Interrupt = unknown,
  Writer = unknown,
  _Transformers = [],
> extends Runnable<RunInput<Input>, ExtractStateType<Output>, PregelOptions<ContextOf<Context>>> {
  lc_namespace = ["langgraph", "pregel"];
  declare store: BaseStore | undefined;
  declare checkpointer: GraphSettings["checkpointer"];
  declare description: GraphSettings["description"];
  declare interruptBefore: GraphSettings["interruptBefore"];
  declare interruptAfter: GraphSettings["interruptAfter"];
  declare stepTimeout: GraphSettings["stepTimeout"];
  declare retryPolicy: GraphSettings["retryPolicy"];
  declare streamMode: GraphSettings["streamMode"];
  declare debug: GraphSettings["debug"];
  declare name: string | undefined;
  /** Its nodes and edges, with `START` and `END`. */
  readonly graph: DirectedGraph<string>;
  /** Each node by itself, for tests. */
  readonly nodes: Record<string, { invoke(state: Unchecked, options?: LangGraphRunnableConfig): Promise<Unchecked> }>;
  /** @internal */
  readonly flow: Flow;
  /** @internal */
  readonly engine: Engine;

  static {
    forwardSettings(this.prototype);
  }

  static override lc_name(): string {
    return "LangGraph";
  }

  /** @internal */
  constructor(engine: Engine) {
    super();
    const { flow } = engine;
    this.engine = engine;
    this.flow = flow;
    this.graph = engine.graph;
    this.nodes = Object.fromEntries(
      Object.entries(engine.nodes).map(([name, node]) => [
        name,
        { invoke: (state: unknown, options?: object) => node.invoke(state as object, options).catch(throwBare) },
      ]),
    );
    Object.defineProperty(this, "name", {
      get: () => flow.name,
      set(name: string) {
        flow.name = name;
      },
    });
  }

  /** Runs until no node is due and gives the state, or until an interrupt and gives it with `__interrupt__`. */
  invoke(
    input: RunInput<Input>,
    options?: Omit<PregelOptions<ContextOf<Context>>, "encoding">,
  ): Promise<ExtractStateType<Output> & { __interrupt__?: Interrupt[] }> {
    return this.engine.invoke(input, inContext(this.flow, options)).catch(throwBare);
  }

  /** Runs as the chunks are read, by default in `updates` mode. Cancelling the stream stops the run. */
  override stream<Mode extends Modes, Subgraphs extends boolean, Encoded extends Encoding>(
    input: RunInput<Input>,
    options?: PregelOptions<ContextOf<Context>, Mode, Subgraphs, Encoded>,
  ): Promise<
    IterableReadableStream<
      StreamOutput<ChunkByMode<State, Updates<Node, Update, NodeReturn>, Custom<Writer>>, Mode, Subgraphs, Encoded>
    >
  >;
  override stream(input: never, options: never): Promise<IterableReadableStream<Unchecked>>;
  override async stream(input: unknown, { encoding, ...given }: PregelOptions = {}): Promise<unknown> {
    const options = inContext(this.flow, given);
    if (encoding === undefined) return webStream(await this.engine.stream(input, options));
    checkArgument("encoding", encoding, ENCODING, PLAIN);
    const streamMode = [options.streamMode ?? this.flow.defaults?.streamMode ?? this.streamMode ?? "updates"].flat();
    return chunkEvents(await this.engine.stream(input, { ...options, streamMode }));
  }

  /** What LangChain reads when the graph is a step of a streamed sequence. @internal */
  override async *_streamIterator(
    input: RunInput<Input>,
    options?: PregelOptions<ContextOf<Context>>,
  ): AsyncGenerator<Unchecked> {
    yield* await this.stream(input, options);
  }

  /** LangChain's events of the graph, its nodes, and the models and tools that they call. */
  override streamEvents(
    input: RunInput<Input>,
    options: PregelOptions<ContextOf<Context>> & { version: "v1" | "v2"; encoding: "text/event-stream" },
    filter?: EventFilter,
  ): IterableReadableStream<Uint8Array>;
  override streamEvents(
    input: RunInput<Input>,
    options: PregelOptions<ContextOf<Context>> & { version: "v1" | "v2" },
    filter?: EventFilter,
  ): IterableReadableStream<StreamEvent>;
  override streamEvents(input: unknown, { encoding, ...given }: PregelOptions = {}, filter?: EventFilter): unknown {
    if (encoding !== undefined) checkArgument("encoding", encoding, ENCODING, PLAIN);
    const events = this.engine.streamEvents(input, inContext(this.flow, given) as never, filter);
    return encoding ? callbackEvents(events) : webStream(events);
  }

  override batch(
    inputs: RunInput<Input>[],
    options?: PregelOptions<ContextOf<Context>> | PregelOptions<ContextOf<Context>>[],
    batchOptions?: { returnExceptions?: false; maxConcurrency?: number },
  ): Promise<ExtractStateType<Output>[]>;
  override batch(
    inputs: RunInput<Input>[],
    options?: PregelOptions<ContextOf<Context>> | PregelOptions<ContextOf<Context>>[],
    batchOptions?: { returnExceptions?: boolean; maxConcurrency?: number },
  ): Promise<(ExtractStateType<Output> | Error)[]>;
  override async batch(inputs: unknown[], options?: object, batchOptions: object = {}): Promise<unknown[]> {
    const own = Array.isArray(options)
      ? options.map((one: object) => inContext(this.flow, one))
      : inContext(this.flow, options);
    return (await this.engine.batch(inputs, own, batchOptions).catch(throwBare)).map(bareError);
  }

  /** The same graph, with these options under those of each call. */
  override withConfig(options: PregelOptions<ContextOf<Context>>): this {
    return new CompiledStateGraph(this.engine.withConfig(options)) as unknown as this;
  }

  /** The thread's latest checkpoint, or the one that `checkpoint_id` names. */
  getState(config: RunnableConfig, options?: { subgraphs?: boolean }): Promise<StateSnapshot> {
    return this.engine.getState(config, options);
  }

  /** The thread's checkpoints on all its branches, newest first. */
  getStateHistory(config: RunnableConfig, options?: ListOptions): AsyncIterableIterator<StateSnapshot> {
    return this.engine.getStateHistory(config, options);
  }

  /** Writes to the thread as if `asNode` had, by default the node that ran last. Gives the new checkpoint's config. */
  updateState(config: LangGraphRunnableConfig, values: unknown, asNode?: string): Promise<RunnableConfig> {
    return this.engine.updateState(config, values, asNode).catch(throwBare);
  }

  /** Makes a checkpoint for each entry, from updates that count as the tasks of one step. */
  bulkUpdateState(
    config: LangGraphRunnableConfig,
    supersteps: { updates: { values?: unknown; asNode?: string }[] }[],
  ): Promise<RunnableConfig> {
    return this.engine.bulkUpdateState(config, supersteps).catch(throwBare);
  }

  /** The graph for `drawMermaid()`. `xray` opens subgraphs: all, or that many levels. */
  override getGraph(options?: RunnableConfig & { xray?: boolean | number }): Graph {
    return this.engine.getGraph(options) as unknown as Graph;
  }

  async getGraphAsync(options?: RunnableConfig & { xray?: boolean | number }): Promise<Graph> {
    return this.getGraph(options);
  }

  isInterrupted(values: unknown): values is { __interrupt__: Interrupt[] } {
    return isInterrupted(values);
  }

  /** Forgets the results that nodes have cached. */
  clearCache(): Promise<void> {
    return this.engine.clearCache();
  }

  /** A Mermaid flowchart, as `/flows` draws it. */
  toMermaid(): string {
    return this.engine.toMermaid();
  }
}

/** Any compiled graph, under LangGraph.js's two wider names for one. */
export type CompiledGraph<Node extends string = string, State = Unchecked, Update = Unchecked> = CompiledStateGraph<
  State,
  Update,
  Node,
  Unchecked,
  Unchecked,
  Unchecked
>;
export type Pregel<_Nodes = unknown, _Channels = unknown> = CompiledGraph;
