import { InvalidArgumentError } from "../base/invalid-argument-error";
import { quote } from "../base/message-text";
import { END, START } from "../flows/index";
import type { CompiledStateGraph } from "../flows/index";
import { DirectedGraph } from "../graph/directed-graph";
import type { State, StatusGraph } from "../rules/status-graph";

/**
 * Paths that together take every edge. Each starts in an initial state, except those for edges that no initial state
 * leads to. An edge that only leads back is taken after the one that it reverses, and left out if there is none. They
 * are few, but not always the fewest. For a Decision flow, pass its `graph`.
 *
 * @example
 * ```ts
 * for (const [first, ...rest] of coveringPaths(orderStatus)) {
 *   const order = await seedRow(guard, Order, { status: first });
 *   for (const to of rest) await status.transition(order, to);
 * }
 * ```
 */
export function coveringPaths<S extends State>(graph: StatusGraph<S>): S[][];
/**
 * Paths from `START` to `END` that together take every edge of a compiled flow. A router with no path map counts as
 * leading everywhere.
 */
export function coveringPaths(flow: Pick<CompiledStateGraph, "checkpointer" | "toMermaid">): string[][];
export function coveringPaths(given: object): State[][] {
  const { graph, initial } = Object(given) as { graph?: DirectedGraph<State>; initial?: readonly State[] };
  if (!(graph instanceof DirectedGraph)) {
    throw new InvalidArgumentError("graph", `Expected a status graph or a compiled flow, not ${quote(given)}.`);
  }
  const status = initial && (given as StatusGraph);
  const leadsOnlyBack = (from: State, to: State): boolean => {
    const events = status?.backEvents.size ? status.eventsOn(from, to) : [];
    return events.length > 0 && events.every((event) => status!.backEvents.has(event));
  };
  const paths = cover(graph, initial ?? [START], leadsOnlyBack);
  if (initial) return paths;
  return paths.map((path) => [...path, ...(graph.shortestPath(path.at(-1)!, END)?.slice(1) ?? [])]);
}

type LeadsOnlyBack = (from: State, to: State) => boolean;

/** Each path keeps going to the nearest edge that is not yet taken. That gives few paths, if not always the fewest. */
function cover(graph: DirectedGraph<State>, entries: readonly State[], leadsOnlyBack: LeadsOnlyBack): State[][] {
  const untaken = new Map(graph.nodes.map((node) => [node, graph.neighbors(node)]));
  const entered = new Set(graph.edges.map(({ to }) => to));
  const paths: State[][] = [];
  for (const start of new Set([...entries, ...graph.nodes.filter((node) => !entered.has(node)), ...graph.nodes])) {
    const walk = (): State[] => {
      let last: Place = { state: start };
      for (let next; (next = takeNearest(graph, untaken, last, leadsOnlyBack));) last = next;
      const path: State[] = [];
      for (let place: Place | undefined = last; place; place = place.before) path.push(place.state);
      return path.reverse();
    };
    for (let path = walk(); path.length > 1; path = walk()) paths.push(path);
  }
  return paths;
}

/** The end of a path. */
interface Place {
  readonly state: State;
  readonly before?: Place;
  /** The state that the row came from. A self-edge leaves that as it is. */
  readonly previous?: State | undefined;
}

/** Leads a path on, breadth first, through the nearest edge that is not yet taken. */
function takeNearest(
  graph: DirectedGraph<State>,
  untaken: Map<State, State[]>,
  start: Place,
  leadsOnlyBack: LeadsOnlyBack,
): Place | undefined {
  const places = [start];
  const seen = new Set<string>();
  for (const place of places) {
    const { state, previous } = place;
    const isOpen = (to: State): boolean => to === previous || !leadsOnlyBack(state, to);
    const onTo = (to: State): Place => ({ state: to, before: place, previous: to === state ? previous : state });
    const left = untaken.get(state)!;
    const at = left.findIndex(isOpen);
    if (at >= 0) return onTo(left.splice(at, 1)[0]!);
    for (const to of graph.neighbors(state).filter(isOpen)) {
      const name = JSON.stringify(leadsOnlyBack(to, state) ? [to, state] : [to]);
      if (!seen.has(name)) places.push(onTo(to));
      seen.add(name);
    }
  }
  return undefined;
}
