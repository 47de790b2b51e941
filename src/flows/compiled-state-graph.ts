import { OBJECT } from "../base/expectations";
import { InvalidArgumentError } from "../base/invalid-argument-error";
import { checkOptions, PLAIN, type OptionTable } from "../base/option-checks";
import { toDot, toMermaid } from "../graph/diagram";
import type { DirectedGraph } from "../graph/directed-graph";
import { settingFaults } from "./building/find-faults";
import type { Overwriting } from "./channels/overwrite";
import type { Command } from "./command";
import { FLOW_ENDS } from "./constants";
import { findGraph } from "./history/find-graph";
import { snapshotOf, withInterrupts, type StateSnapshot } from "./history/state-snapshot";
import { updateState, type Pseudonode } from "./history/update-state";
import { drawGraph } from "./langchain/draw-graph";
import type { DrawableGraph } from "./langchain/drawable-graph";
import { streamEvents, type EventFilter, type StreamEvent } from "./langchain/stream-events";
import { invokeNode } from "./nodes/invoke-node";
import { checkedOptions, mergeOptions } from "./running/call-options";
import type { Flow } from "./running/flow";
import { GRAPH_SETTINGS, type GraphSettings } from "./running/graph-settings";
import { listTuples, loadTupleFor } from "./running/recorder";
import { runBatch, type BatchOptions } from "./running/run-batch";
import { invokeGraph, streamGraph } from "./running/run-graph";
import type { Configurable, RunOptions, StreamMode, ThreadConfig } from "./running/run-options";
import type { ListOptions } from "./savers/base-saver";
import { StateSchema } from "./state/state-schema";
import type { Interruptible, StreamChunk } from "./streams/stream-chunk";

/** New input, a `Command`, or `null` to go on from the thread's checkpoint. */
type RunInput<Input, Update> = Overwriting<Input> | Command<unknown, Update | object> | null;
type Modes = StreamMode | readonly StreamMode[];
/** What `updateState` writes. For a copy, it is a list of `[values, asNode]`. */
type Edit<Update> =
  | Overwriting<Update>
  | Command<unknown, Update | object>
  | readonly (readonly [Update, string])[]
  | null;

const HISTORY_OPTIONS: OptionTable = {
  filter: OBJECT,
  before: {
    text: "a snapshot's config",
    fits: (value) => typeof (value as ThreadConfig | null)?.configurable?.checkpoint_id === "string",
  },
  limit: { text: "a number from 0 up", fits: (value) => (value as number) >= 0 },
};

/** A flow that is ready to run. Any number of runs may use it at once. */
export class CompiledStateGraph<
  State = Record<string, unknown>,
  Update = Partial<State>,
  Node extends string = string,
  Input = Update,
  Output = State,
  Context = unknown,
> implements GraphSettings {
  /** The `name` that it was compiled with. */
  readonly name: string | undefined;
  declare checkpointer: GraphSettings["checkpointer"];
  declare store: GraphSettings["store"];
  declare description: GraphSettings["description"];
  declare interruptBefore: GraphSettings["interruptBefore"];
  declare interruptAfter: GraphSettings["interruptAfter"];
  declare stepTimeout: GraphSettings["stepTimeout"];
  declare retryPolicy: GraphSettings["retryPolicy"];
  declare streamMode: GraphSettings["streamMode"];
  declare debug: GraphSettings["debug"];

  /** Its nodes and edges, with `START` and `END`. */
  readonly graph: DirectedGraph<string>;
  /** Each node by itself, for tests. `invoke` gives what the node returns. */
  readonly nodes: {
    readonly [Name in Node]: { invoke(state: Partial<State> | object, options?: RunOptions<Context>): Promise<Update> };
  };
  /** @internal */
  readonly flow: Flow;

  static {
    forwardSettings(this.prototype);
  }

  /** A graph of `/langgraph` is one too. @internal */
  static [Symbol.hasInstance](value: unknown): boolean {
    return (value as Partial<CompiledStateGraph> | null | undefined)?.flow?.schema instanceof StateSchema;
  }

  /** @internal */
  constructor(flow: Flow) {
    this.flow = flow;
    this.graph = flow.graph;
    this.name = flow.name;
    const alone = [...flow.nodes].map(([name, node]) => {
      const invoke = async (state: unknown, options: RunOptions = {}): Promise<unknown> =>
        invokeNode(flow, node, state, checkedOptions(flow, options));
      return [name, { invoke }];
    });
    this.nodes = Object.fromEntries(alone) as typeof this.nodes;
  }

  /** Runs until no node is due and gives the state, or until an interrupt and gives it with `__interrupt__`. */
  invoke(
    input: RunInput<Input, Update>,
    options?: RunOptions<Context> & { streamMode?: "values" | undefined },
  ): Promise<Interruptible<Output>>;
  /** With another `streamMode`, gives all the chunks that `stream` would. */
  invoke<const Mode extends Modes, Subgraphs extends boolean = false>(
    input: RunInput<Input, Update>,
    options: RunOptions<Context> & { streamMode: Mode; subgraphs?: Subgraphs },
  ): Promise<StreamChunk<State, Update, Node, Mode, Subgraphs>[]>;
  invoke(input: RunInput<Input, Update>, options?: RunOptions<Context>): Promise<Interruptible<Output>>;
  invoke(input: RunInput<Input, Update>, options: RunOptions<Context> = {}): Promise<unknown> {
    return invokeGraph(this.flow, input, options);
  }

  /** Runs as the chunks are read, by default in `updates` mode. Leaving the loop stops the run and keeps its finished steps. */
  async stream<const Mode extends Modes = "updates", Subgraphs extends boolean = false>(
    input: RunInput<Input, Update>,
    options: Omit<RunOptions<Context>, "streamMode" | "subgraphs"> & {
      streamMode?: Mode | undefined;
      subgraphs?: Subgraphs | undefined;
    } = {},
  ): Promise<AsyncGenerator<StreamChunk<State, Update, Node, Mode, Subgraphs>, void>> {
    return streamGraph(this.flow, input, checkedOptions(this.flow, options), true) as AsyncGenerator<never, void>;
  }

  /** LangChain's events of the graph, its nodes, and the models and tools that they call. It needs `@langchain/core`. */
  streamEvents(
    input: RunInput<Input, Update>,
    options: RunOptions<Context> & { version: "v2" | "v1" },
    filter?: EventFilter,
  ): AsyncGenerator<StreamEvent, void> {
    return streamEvents(this.flow, input, options, filter) as AsyncGenerator<StreamEvent, void>;
  }

  /** The same graph, with these options under those of each call. */
  withConfig(options: RunOptions<Context>): CompiledStateGraph<State, Update, Node, Input, Output, Context> {
    checkedOptions(this.flow, options);
    return new CompiledStateGraph({ ...this.flow, defaults: mergeOptions(this.flow.defaults ?? {}, options) });
  }

  /** Invokes the graph on each input, with one set of options or one for each. `maxConcurrency` also limits the runs. */
  batch(
    inputs: readonly RunInput<Input, Update>[],
    options?: RunOptions<Context> | readonly RunOptions<Context>[],
    batchOptions?: BatchOptions & { returnExceptions?: false },
  ): Promise<Interruptible<Output>[]>;
  batch(
    inputs: readonly RunInput<Input, Update>[],
    options: RunOptions<Context> | readonly RunOptions<Context>[] | undefined,
    batchOptions: BatchOptions,
  ): Promise<(Interruptible<Output> | Error)[]>;
  batch(
    inputs: readonly RunInput<Input, Update>[],
    options: RunOptions<Context> | readonly RunOptions<Context>[] = {},
    batchOptions: BatchOptions = {},
  ): Promise<unknown[]> {
    return runBatch(inputs, options, batchOptions, (input, own) => this.invoke(input, own));
  }

  /** The thread's latest checkpoint, or the one that `checkpoint_id` names. It never waits for a run. */
  async getState(config: ThreadConfig, options?: { subgraphs?: boolean }): Promise<StateSnapshot<State>> {
    config = mergeOptions(this.flow.defaults, config);
    const address = findGraph(this.flow, config, "getState");
    if (options !== undefined) checkOptions("getState", options, ["subgraphs"]);
    const id = config.configurable?.checkpoint_id ?? undefined;
    const tuple = await loadTupleFor(this.flow.name, address.store, address.namespace, id);
    if (!tuple)
      return withInterrupts({
        values: {} as State,
        next: [],
        tasks: [],
        config: { configurable: { ...config.configurable } },
      });
    return snapshotOf(address, tuple, { latest: id === undefined, subgraphs: options?.subgraphs ?? false });
  }

  /** The thread's checkpoints on all its branches, newest first. */
  async *getStateHistory(config: ThreadConfig, options: ListOptions = {}): AsyncGenerator<StateSnapshot<State>, void> {
    config = mergeOptions(this.flow.defaults, config);
    const address = findGraph(this.flow, config, "getStateHistory");
    const { store, namespace } = address;
    checkOptions("getStateHistory", options, HISTORY_OPTIONS, PLAIN);
    await store.saver.checkThread?.(store.threadId, this.flow.name);
    for await (const tuple of listTuples(store, namespace, config.configurable?.checkpoint_id ?? undefined, options)) {
      yield await snapshotOf<State>(address, tuple, { latest: false, subgraphs: false });
    }
  }

  /** Writes to the thread as if `asNode` had, by default the node that ran last. Gives the new checkpoint's config. */
  updateState(
    config: RunOptions<Context>,
    values: Edit<Update>,
    asNode?: Node | Pseudonode,
  ): Promise<{ configurable: Configurable }> {
    return this.bulkUpdateState(config, [{ updates: [{ values, asNode }] }]);
  }

  /** Makes a checkpoint for each entry, from updates that count as the tasks of one step. */
  async bulkUpdateState(
    config: RunOptions<Context>,
    supersteps: readonly { updates: readonly { values?: Edit<Update>; asNode?: Node | Pseudonode | undefined }[] }[],
  ): Promise<{ configurable: Configurable }> {
    return updateState(this.flow, checkedOptions(this.flow, config ?? {}), supersteps);
  }

  /** Forgets the results that nodes have cached. */
  async clearCache(): Promise<void> {
    for (const node of this.flow.nodes.values()) node.cache?.clear();
  }

  /** The graph as LangChain draws it, which needs `@langchain/core`. `xray` opens subgraphs: all, or that many levels. */
  getGraph(options?: { xray?: boolean | number }): DrawableGraph {
    return drawGraph(this.flow, options?.xray);
  }

  async getGraphAsync(options?: { xray?: boolean | number }): Promise<DrawableGraph> {
    return this.getGraph(options);
  }

  /** A Mermaid flowchart. Conditional edges are dashed, and labelled from their path map. */
  toMermaid(): string {
    return toMermaid(this.graph, FLOW_ENDS);
  }

  /** The same diagram in Graphviz DOT. */
  toDot(): string {
    return toDot(this.graph, FLOW_ENDS);
  }
}

/** Makes each setting of a class of compiled graphs read and write its flow's. @internal */
export function forwardSettings(prototype: object): void {
  for (const key of Object.keys(GRAPH_SETTINGS) as (keyof GraphSettings)[]) {
    Object.defineProperty(prototype, key, {
      configurable: true,
      get(this: { flow: Flow }): unknown {
        return this.flow[key];
      },
      set(this: { flow: Flow }, value: unknown): void {
        const faults = [...settingFaults([...this.flow.nodes.keys()], { [key]: value })];
        if (faults.length > 0) throw new InvalidArgumentError(key, faults.join(" "));
        Object.assign(this.flow, { [key]: value });
      },
    });
  }
}
