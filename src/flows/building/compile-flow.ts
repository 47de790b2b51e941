import { quote } from "../../base/message-text";
import { InvalidGraphError } from "../../graph/invalid-graph-error";
import { addTo } from "../add-to";
import { CompiledStateGraph } from "../compiled-state-graph";
import { END, START } from "../constants";
import { NodeCache, type CachePolicy } from "../nodes/node-cache";
import type { Action, Flow, FlowNode } from "../running/flow";
import { StateSchema } from "../state/state-schema";
import { subgraphNode } from "../subgraphs/subgraph-node";
import { warnOnce } from "../warn-once";
import type { Blueprint, NodeDraft } from "./blueprint";
import type { CompileOptions } from "./compile-options";
import { findFaults } from "./find-faults";

const flowsOf = (graphs: readonly unknown[]): Flow[] =>
  graphs.flatMap((graph) => (graph instanceof CompiledStateGraph ? graph.flow : []));

function actionOf(action: unknown, schema: StateSchema): Action {
  if (action instanceof CompiledStateGraph) return subgraphNode(action.flow, schema);
  return typeof action === "function"
    ? (action as Action)
    : (input, config) => (action as { invoke: Action }).invoke(input, config);
}

/** Groups the items under each name that they start from. */
function bySource<Item extends { from: string | readonly string[] }>(items: readonly Item[]): Map<string, Item[]> {
  const groups = new Map<string, Item[]>();
  for (const item of items) for (const name of [item.from].flat()) addTo(groups, name, item);
  return groups;
}

/** Checks a blueprint, and throws all its faults at once or gives what the engine runs. */
export function compileFlow(blueprint: Blueprint, options: CompileOptions): Flow {
  const graph = blueprint.toGraph();
  const schema = new StateSchema(
    blueprint.langChain ? { ...blueprint.definitions, mayBeBare: true } : blueprint.definitions,
  );
  const inputs = blueprint.nodes.map(({ name, options: { input } }) =>
    input === undefined ? schema.state : schema.add(input, `The input of node ${quote(name)}`),
  );
  const faults = new Set([...schema.faults, ...findFaults(blueprint, graph, options)]);
  if (faults.size > 0) throw new InvalidGraphError([...faults]);

  const joins = bySource(blueprint.joins.filter(({ to }) => to !== END));
  const routers = bySource(blueprint.routers);
  const build = ({ name, action, options: own }: NodeDraft, order: number): FlowNode => ({
    name,
    order,
    action: actionOf(action, schema),
    given: action,
    input: inputs[order] ?? [],
    next: graph.next(name).flatMap((to) => (to === END ? [] : { name: to, by: [name] })),
    joins: joins.get(name) ?? [],
    routers: routers.get(name) ?? [],
    subgraphs: flowsOf([action, ...[own.subgraphs].flat()]),
    formerly: [...(own.formerly ?? [])],
    ends: [...(own.ends ?? [])],
    timeoutMs: typeof own.timeout === "object" ? own.timeout.runTimeout : own.timeout,
    retryPolicy: own.retryPolicy && { ...own.retryPolicy },
    cache: own.cachePolicy ? new NodeCache({ ...(own.cachePolicy as CachePolicy) }, schema) : undefined,
    metadata: own.metadata,
  });
  const { defaults } = blueprint;
  const nodes = blueprint.nodes.map((draft, order) => {
    const {
      retryPolicy = defaults.retryPolicy,
      cachePolicy = defaults.cachePolicy,
      timeout = defaults.timeout,
    } = draft.options;
    return build({ ...draft, options: { ...draft.options, retryPolicy, cachePolicy, timeout } }, order);
  });
  const warned = new Set<string>();
  if ((options as { cache?: unknown }).cache)
    warnOnce(
      warned,
      "ignored_option",
      "compile's option 'cache' has no effect. Each node keeps what its cachePolicy caches in this process.",
    );
  const { interrupt } = blueprint.definitions;
  const start = build({ name: START, action: undefined, options: {} }, -1);
  return {
    name: options.name,
    schema,
    graph,
    nodes: new Map(nodes.map((node) => [node.name, node])),
    storedNames: new Map(
      [start, ...nodes].flatMap((node) => [node.name, ...node.formerly].map((name) => [name, node] as const)),
    ),
    checkpointer: options.checkpointer as Flow["checkpointer"],
    store: options.store,
    description: options.description,
    interruptBefore: options.interruptBefore,
    interruptAfter: options.interruptAfter,
    stepTimeout: undefined,
    retryPolicy: undefined,
    streamMode: undefined,
    debug: options.debug,
    deferred: new Set(blueprint.nodes.filter((draft) => draft.options.defer).map(({ name }) => name)),
    defaults: undefined,
    langChain: blueprint.langChain,
    interrupt: interrupt as Flow["interrupt"],
    strict: options.strict ?? false,
    maxTasks: options.maxTasks ?? 1_000_000,
    warned,
  };
}
