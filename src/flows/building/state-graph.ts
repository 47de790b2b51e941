import { quote } from "../../base/message-text";
import { isRecord } from "../../base/option-checks";
import { toDot, toMermaid } from "../../graph/diagram";
import type { LastValue } from "../channels/last-value";
import { CompiledStateGraph } from "../compiled-state-graph";
import { END, FLOW_ENDS, START } from "../constants";
import type { Action } from "../running/flow";
import type { NodeConfig } from "../running/run-options";
import type { Send } from "../send";
import type { StateType, UpdateType } from "../state/state-definition";
import { isPlainObject } from "../values/plain-object";
import { Blueprint } from "./blueprint";
import { compileFlow } from "./compile-flow";
import type { CompileOptions } from "./compile-options";
import { definitionsFrom } from "./definitions-from";
import type { NodeFunction, NodeResult, OnlyKnownKeys } from "./node-action";
import type { NodeOptions, NodePolicies } from "./node-options";

/** Any name will do while none is known, as when `addNode` calls are not chained. */
type Known<Node extends string> = [Node] extends [never] ? string : Node;
type Source<Node extends string> = Known<Node> | typeof START;
type Target<Node extends string> = Known<Node> | typeof END;
type Routed<Key> = Key | Send | readonly (Key | Send)[];
type Route<State, Context, Key> = (state: State, config: NodeConfig<Context>) => Routed<Key> | PromiseLike<Routed<Key>>;
type PathMap<Node extends string> = Readonly<Record<string, Target<Node>>> | readonly Target<Node>[];
/** A router whose result is typed as any string is checked when it runs. */
type OnlyKnownTargets<Key, Node extends string> = string extends Key
  ? unknown
  : [Key] extends [Target<Node>]
    ? unknown
    : `There is no node '${Exclude<Key, Target<Node>> & string}'`;
type Invocable = { invoke(input: never, config: never): unknown };
type Step<Name, Action> = readonly [name: Name, action: Action | Invocable, options?: NodeOptions];
type NodeEntry = [name: string, action: unknown, options?: NodeOptions];
type ContextOf<Definition> = unknown extends Definition ? unknown : StateType<Definition>;

/** The schemas that a graph may have besides its state. */
export interface GraphSchemas<Input, Output, Context> {
  /** The keys that a run's input may have. */
  input?: Input;
  /** The keys that `invoke` returns. */
  output?: Output;
  /** Types the run option `context`, and with zod checks it. */
  context?: Context;
}

function pathsOf(pathMap: unknown): Map<string, string> | undefined {
  if (Array.isArray(pathMap)) return new Map(pathMap.map((name: string) => [name, name]));
  if (pathMap instanceof Map) return new Map([...pathMap].map(([key, name]) => [String(key), name as string]));
  return isRecord(pathMap) ? new Map(Object.entries(pathMap) as [string, string][]) : undefined;
}

/**
 * Builds a flow: nodes that read and write one state, and the edges between them.
 *
 * @example
 * ```ts
 * import { START, StateGraph } from "model-state-graph/flows";
 *
 * const counter = new StateGraph({ count: { default: 0 } })
 *   .addNode("increment", ({ count }) => ({ count: count + 1 }))
 *   .addEdge(START, "increment")
 *   .compile();
 * const counting = counter.invoke({ count: 41 });
 * ```
 */
export class StateGraph<
  Definition = Record<string, LastValue>,
  Node extends string = never,
  Input = Definition,
  Output = Definition,
  Context = unknown,
> {
  /** @internal */
  readonly blueprint: Blueprint;

  constructor(
    schemas: GraphSchemas<Input, Output, Context> &
      ({ state: Definition } | { stateSchema: Definition } | { channels: Definition }) & {
        spec?: never;
        "~standard"?: never;
      },
  );
  constructor(schemas: { input: Definition & Input; output: Output; context?: Context });
  constructor(state: Definition, context: Context & ({ spec: object } | { "~standard": object }));
  constructor(state: Definition, schemas?: GraphSchemas<Input, Output, Context>);
  constructor(schemas: { channels: { [Key in keyof Definition]?: object | null } });
  /** With no schema, the state takes any key, and a write replaces its value. */
  constructor();
  constructor(...definitions: unknown[]) {
    this.blueprint = new Blueprint(definitionsFrom(definitions));
  }

  /**
   * Adds a node: a function, a compiled graph that shares keys with this one, or an object with `invoke`. In the
   * `updates` stream, such a graph's chunk is its final value of each shared key.
   */
  addNode<Name extends string, Result extends NodeResult<UpdateType<Definition>>, State = StateType<Definition>>(
    name: Name,
    action:
      | (((state: State, config: NodeConfig<ContextOf<Context>>) => Result) &
          OnlyKnownKeys<Result, UpdateType<Definition> & UpdateType<Input> & UpdateType<Output>>)
      | Invocable,
    options?: NodeOptions<NoInfer<State>>,
  ): StateGraph<Definition, Node | Name, Input, Output, Context>;
  /** Adds several nodes, as `[name, fn, options?]` pairs. */
  addNode<Name extends string>(
    nodes: readonly Step<Name, NodeFunction<StateType<Definition>, UpdateType<Definition>, ContextOf<Context>>>[],
  ): StateGraph<Definition, Node | Name, Input, Output, Context>;
  /** Adds several nodes, by name. */
  addNode<Name extends string>(
    nodes: Record<Name, NodeFunction<StateType<Definition>, UpdateType<Definition>, ContextOf<Context>> | Invocable>,
  ): StateGraph<Definition, Node | Name, Input, Output, Context>;
  /** A function goes by its own name, which the compiler cannot see, so from here on any name compiles. */
  addNode(
    action: NodeFunction<StateType<Definition>, UpdateType<Definition>, ContextOf<Context>>,
    options?: NodeOptions<StateType<Definition>>,
  ): StateGraph<Definition, string, Input, Output, Context>;
  addNode(name: unknown, action?: unknown, options?: NodeOptions): unknown {
    if (typeof name === "function") {
      if (name.name === "")
        this.blueprint.faults.push("addNode was given a function without a name. Give it as (name, fn).");
      else this.addNode(name.name, name as never, action as never);
      return this;
    }
    const isList = Array.isArray(name) && action === undefined && name.every(Array.isArray);
    const nodes = isList ? name : isPlainObject(name) ? Object.entries(name) : [[name, action, options]];
    for (const [key, value, own] of nodes as NodeEntry[])
      this.blueprint.nodes.push({ name: key, action: value, options: { ...own } });
    return this;
  }

  /** Gives these options to every node that has none of its own. */
  setNodeDefaults(defaults: NodePolicies<StateType<Definition>>): this {
    this.blueprint.defaults = { ...this.blueprint.defaults, ...defaults };
    return this;
  }

  /** After `from`, runs each of `to`. A list as `from` is a join, which waits for all of them. */
  addEdge(from: Source<Node> | readonly Source<Node>[], to: Target<Node> | readonly Target<Node>[]): this {
    const { edges, joins, faults } = this.blueprint;
    const targets = [to].flat() as string[];
    if ([from].flat().length === 0 || targets.length === 0)
      faults.push(`The edge from ${quote(from)} to ${quote(to)} has an empty list.`);
    for (const target of targets) {
      if (Array.isArray(from)) joins.push({ from: [...new Set(from as string[])], to: target });
      else edges.push({ from: from as string, to: target });
    }
    return this;
  }

  /** After `from`, asks a router what runs next. A path map turns its answers into nodes, and its `default` catches the rest. */
  addConditionalEdges(
    from: Source<Node>,
    router: Route<StateType<Definition>, ContextOf<Context>, string | number | boolean>,
    pathMap: PathMap<Node>,
  ): this;
  addConditionalEdges<const Key extends string = never>(
    from: Source<Node>,
    router: Route<StateType<Definition>, ContextOf<Context>, Key> & OnlyKnownTargets<Key, Node>,
  ): this;
  addConditionalEdges(from: Source<Node>, router: Invocable, pathMap?: PathMap<Node>): this;
  addConditionalEdges(edges: {
    source: Source<Node>;
    path: Route<StateType<Definition>, ContextOf<Context>, string | number | boolean> | Invocable;
    pathMap?: PathMap<Node>;
  }): this;
  addConditionalEdges(first: unknown, second?: unknown, third?: unknown): this {
    const { source, path, pathMap } = isPlainObject(first) ? first : { source: first, path: second, pathMap: third };
    const from = source as string;
    const router: unknown = isRecord(path) && typeof path.invoke === "function" ? path.invoke.bind(path) : path;
    const { routers, faults } = this.blueprint;
    if (typeof router !== "function")
      faults.push(`The router after ${quote(from)} must be a function, not ${quote(router)}.`);
    const paths = pathsOf(pathMap);
    if (!paths && pathMap !== undefined)
      faults.push(`The path map after ${quote(from)} must be an object or a list, not ${quote(pathMap)}.`);
    routers.push({ from, route: router as Action, paths });
    return this;
  }

  /** Adds nodes with an edge from each to the next: `[name, fn, options?]` pairs, or names of nodes added elsewhere. */
  addSequence<Name extends string = never>(
    steps:
      | readonly (
          | Step<Name, NodeFunction<StateType<Definition>, UpdateType<Definition>, ContextOf<Context>>>
          | Known<Node>
        )[]
      | (Record<Name, NodeFunction<StateType<Definition>, UpdateType<Definition>, ContextOf<Context>> | Invocable> & {
          length?: never;
        }),
  ): StateGraph<Definition, Node | Name, Input, Output, Context>;
  /** A function goes by its own name, which the compiler cannot see, so from here on any name compiles. */
  addSequence(
    steps: readonly (
      | Step<string, NodeFunction<StateType<Definition>, UpdateType<Definition>, ContextOf<Context>>>
      | NodeFunction<StateType<Definition>, UpdateType<Definition>, ContextOf<Context>>
      | Known<Node>
    )[],
  ): StateGraph<Definition, string, Input, Output, Context>;
  addSequence(steps: unknown): unknown {
    const { nodes, edges, faults } = this.blueprint;
    const list: unknown[] = Array.isArray(steps) ? steps : isRecord(steps) ? Object.entries(steps) : [];
    if (list.length === 0) faults.push(`addSequence needs a list of nodes, not ${quote(steps)}.`);
    const names = list.map((step) => {
      if (typeof step !== "function" && !Array.isArray(step)) return step as string;
      const [name, action, options] = (Array.isArray(step) ? step : [step.name, step]) as NodeEntry;
      if (name === "" && action === step)
        faults.push("addSequence was given a function without a name. Give it as [name, fn].");
      nodes.push({ name, action, options: { ...options } });
      return name;
    });
    for (let index = 1; index < names.length; index++) edges.push({ from: names[index - 1]!, to: names[index]! });
    return this;
  }

  /** The same as `addEdge(START, node)`. */
  setEntryPoint(node: Known<Node>): this {
    return this.addEdge(START, node);
  }

  /** The same as `addConditionalEdges(START, router, pathMap)`. */
  setConditionalEntryPoint(
    router: Route<StateType<Definition>, ContextOf<Context>, string | number | boolean>,
    pathMap?: PathMap<Node>,
  ): this {
    return this.addConditionalEdges(START, router, pathMap!);
  }

  /** The same as `addEdge(node, END)`. */
  setFinishPoint(node: Known<Node>): this {
    return this.addEdge(node, END);
  }

  /** Checks the graph, and throws `InvalidGraphError` with all its faults. Later changes to the builder do not reach the result. */
  compile(
    options: CompileOptions<Known<Node>> = {},
  ): CompiledStateGraph<
    StateType<Definition>,
    UpdateType<Definition>,
    Known<Node>,
    UpdateType<Input>,
    StateType<Output>,
    ContextOf<Context>
  > {
    return new CompiledStateGraph(compileFlow(this.blueprint, options));
  }

  /** A Mermaid flowchart. Conditional edges are dashed, and labelled from their path map. */
  toMermaid(): string {
    return toMermaid(this.blueprint.toGraph(), FLOW_ENDS);
  }

  /** The same diagram in Graphviz DOT. */
  toDot(): string {
    return toDot(this.blueprint.toGraph(), FLOW_ENDS);
  }
}
