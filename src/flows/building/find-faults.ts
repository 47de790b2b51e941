import { ANYTHING, BOOLEAN, FUNCTION } from "../../base/expectations";
import { didYouMean, quote } from "../../base/message-text";
import { isRecord, optionFaults, type Expected, type OptionTable } from "../../base/option-checks";
import type { DirectedGraph } from "../../graph/directed-graph";
import { END, INTERRUPT, START } from "../constants";
import { GRAPH_SETTINGS, type GraphSettings } from "../running/graph-settings";
import { DURATION, LIMIT } from "../running/run-options";
import type { Blueprint, NodeDraft } from "./blueprint";
import type { CompileOptions } from "./compile-options";
import type { NodePolicies } from "./node-options";

const RESERVED_NAMES = [START, END, INTERRUPT, "__metadata__"];
const COMPILE_OPTIONS: OptionTable = {
  checkpointer: ANYTHING,
  store: ANYTHING,
  cache: ANYTHING,
  name: ANYTHING,
  description: ANYTHING,
  interruptBefore: ANYTHING,
  interruptAfter: ANYTHING,
  strict: ANYTHING,
  debug: ANYTHING,
  maxTasks: LIMIT,
};
/** Options of LangGraph.js's that are refused, each with what to do instead. */
const LACKING: Readonly<Record<string, string>> = {
  errorHandler: "Catch the error in the node, and return a Command.",
  tracePolicy: "Filter in the callback handler.",
  idleTimeout: "Limit the whole attempt with runTimeout.",
  refreshOn: "Limit the whole attempt with runTimeout.",
  transformers: "Use stream, or streamEvents with version 'v2'.",
};
const SAVER_METHODS = ["getTuple", "list", "put", "putWrites", "deleteThread"];

const isNames = (value: unknown): value is string[] =>
  Array.isArray(value) && value.every((name) => typeof name === "string");
const AMOUNT: Expected = { text: "a number from 0 up", fits: (value) => typeof value === "number" && value >= 0 };
const NAMES: Expected = { text: "a list of names", fits: (value) => isNames(value ?? []) };

const POLICIES: OptionTable = {
  retryPolicy: ANYTHING,
  cachePolicy: ANYTHING,
  timeout: { ...DURATION, fits: (value) => isRecord(value) || DURATION.fits(value) },
};
const NODE_OPTIONS: OptionTable = {
  ...POLICIES,
  defer: BOOLEAN,
  ends: NAMES,
  metadata: ANYTHING,
  formerly: NAMES,
  input: ANYTHING,
  subgraphs: ANYTHING,
};
const RETRY_OPTIONS: OptionTable = {
  maxAttempts: LIMIT,
  initialInterval: AMOUNT,
  backoffFactor: AMOUNT,
  maxInterval: AMOUNT,
  jitter: BOOLEAN,
  logWarning: BOOLEAN,
  retryOn: {
    text: "a predicate, an error class or a list of error classes",
    fits: (value) => [value].flat().every(FUNCTION.fits),
  },
};
const CACHE_OPTIONS: OptionTable = { keyFunc: FUNCTION, ttl: AMOUNT, maxEntries: LIMIT };

/** The faults of some options, in sentences that start with their owner. */
function faultsOf(owner: string, options: unknown, known: OptionTable | readonly string[]): string[] {
  if (options === undefined) return [];
  if (!isRecord(options)) return [`${owner} must be an object, not ${quote(options)}.`];
  return optionFaults(options, known, {
    opening: (name) => `${owner} needs ${name} to be`,
    unknown: (key) =>
      Object.hasOwn(LACKING, key)
        ? `${owner} has the option ${quote(key)}, which this package lacks. ${LACKING[key]}`
        : `${owner} has the unknown option ${quote(key)}.`,
  });
}

export function retryPolicyFaults(nodeName: string, policy: unknown): string[] {
  return faultsOf(`The retryPolicy of node ${quote(nodeName)}`, policy, RETRY_OPTIONS);
}

function* nodeFaults({ name, action, options }: NodeDraft): Generator<string> {
  const node = quote(name);
  if (typeof name !== "string" || name === "") yield `A node's name must be a string that is not empty, not ${node}.`;
  else if (RESERVED_NAMES.includes(name)) yield `The node name ${node} is reserved.`;
  else if (/[|:]/.test(name)) yield `The node name ${node} has '|' or ':', which are reserved for namespaces.`;
  if (typeof action !== "function" && !(isRecord(action) && typeof action.invoke === "function")) {
    yield `Node ${node} must be a function, a compiled graph or an object with invoke(), not ${isRecord(action) && "compile" in action ? "a graph that is not compiled" : quote(action)}.`;
  }
  yield* faultsOf(`Node ${node}`, options, NODE_OPTIONS);
  yield* policyFaults(`node ${node}`, options);
}

function* policyFaults(owner: string, { retryPolicy, cachePolicy, timeout }: NodePolicies): Generator<string> {
  yield* faultsOf(`The retryPolicy of ${owner}`, retryPolicy, RETRY_OPTIONS);
  if (typeof cachePolicy !== "boolean") yield* faultsOf(`The cachePolicy of ${owner}`, cachePolicy, CACHE_OPTIONS);
  if (isRecord(timeout)) yield* faultsOf(`The timeout of ${owner}`, timeout, { runTimeout: DURATION });
}

function* nameFaults({ nodes }: Blueprint): Generator<string> {
  const taken = new Set<string>();
  for (const { name } of nodes) if (taken.size === taken.add(name).size) yield `Node ${quote(name)} is added twice.`;
  for (const { name, options } of nodes) {
    for (const former of isNames(options.formerly) ? options.formerly : []) {
      if (RESERVED_NAMES.includes(former) || taken.size === taken.add(former).size)
        yield `Node ${quote(name)} cannot formerly be ${quote(former)}: that name is in use.`;
    }
  }
}

function* edgeFaults({ nodes, edges, joins, routers }: Blueprint, graph: DirectedGraph<string>): Generator<string> {
  const unknown = (name: string): string => `${quote(name)}, which is not a node.${didYouMean(name, graph.nodes)}`;
  function* targetFaults(kind: string, from: readonly string[], to: Iterable<string>): Generator<string> {
    const origin = `${kind} from ${from.map(quote).join(" and ")}`;
    for (const name of to) {
      if (name === START) yield `${origin} leads into START, which only a run's input does.`;
      else if (!graph.has(name)) yield `${origin} leads to ${unknown(name)}`;
    }
  }
  function* endFaults(kind: string, from: readonly string[], to: Iterable<string>): Generator<string> {
    for (const name of from) {
      if (name === END) yield `${kind} leads out of END, where nothing can follow.`;
      else if (!graph.has(name)) yield `${kind} starts at ${unknown(name)}`;
    }
    yield* targetFaults(kind, from, to);
  }
  for (const { from, to } of edges) yield* endFaults("An edge", [from], [to]);
  for (const { from, to } of joins) yield* endFaults("A join", from, [to]);
  for (const { from, paths } of routers) yield* endFaults("A conditional edge", [from], paths?.values() ?? []);
  for (const { name, options } of nodes)
    if (isNames(options.ends)) yield* targetFaults("The option ends", [name], options.ends);
}

function* pathFaults(
  { nodes, edges, joins, routers }: Blueprint,
  graph: DirectedGraph<string>,
  strict: boolean,
): Generator<string> {
  const sources = new Set([...edges, ...joins, ...routers].flatMap(({ from }) => from));
  const reached = graph.reachableFrom([START]);
  if (!sources.has(START)) yield "The graph has no entry. Add an edge from START.";
  for (const { name, options } of nodes) {
    if (sources.has(START) && !reached.has(name)) {
      yield `Node ${quote(name)} is unreachable. Add an edge to it, or list it in the ends of the node whose Command goes there.`;
    }
    if (strict && !sources.has(name) && !options.ends?.length)
      yield `Node ${quote(name)} has no way out. Add an edge from it, to END if it is the last.`;
  }
}

/** The faults of what is given to `compile`, or assigned to a compiled graph. `names` are its nodes'. */
export function* settingFaults(
  names: readonly string[],
  options: Partial<Record<keyof GraphSettings, unknown>>,
): Generator<string> {
  yield* faultsOf("The graph", options, GRAPH_SETTINGS);
  yield* policyFaults("the graph", { retryPolicy: options.retryPolicy as NodePolicies["retryPolicy"] });
  for (const option of ["interruptBefore", "interruptAfter"] as const) {
    const given = options[option] ?? "*";
    if (given === "*") continue;
    if (!isNames(given)) yield `${option} must be a list of nodes or '*', not ${quote(given)}.`;
    else
      for (const name of given)
        if (name !== "*" && !names.includes(name))
          yield `${option} names ${quote(name)}, which is not a node.${didYouMean(name, names)}`;
  }
  const { checkpointer = false } = options;
  const required = typeof checkpointer === "boolean" ? [] : SAVER_METHODS;
  const lacking = required.filter((method) => typeof Object(checkpointer)[method] !== "function");
  if (lacking.length > 0) yield `The checkpointer is not a saver: it lacks ${lacking.join(", ")}.`;
  else if (isRecord(checkpointer) && "serde" in checkpointer && "getNextVersion" in checkpointer) {
    yield "The checkpointer is one of LangGraph's, which would drop a thread's pending tasks. Use a saver of this package.";
  }
}

/** Everything that is wrong with a graph's nodes, edges and options, one sentence each. */
export function findFaults(blueprint: Blueprint, graph: DirectedGraph<string>, options: CompileOptions): string[] {
  const { checkpointer, store, interruptBefore, interruptAfter } = options;
  return [
    ...blueprint.faults,
    ...blueprint.nodes.flatMap((node) => [...nodeFaults(node)]),
    ...nameFaults(blueprint),
    ...edgeFaults(blueprint, graph),
    ...pathFaults(blueprint, graph, options.strict ?? false),
    ...faultsOf("setNodeDefaults", blueprint.defaults, POLICIES),
    ...policyFaults("setNodeDefaults", blueprint.defaults),
    ...faultsOf("compile", options, COMPILE_OPTIONS),
    ...settingFaults(
      blueprint.nodes.map(({ name }) => name),
      { checkpointer, store, interruptBefore, interruptAfter },
    ),
  ];
}
