import { DirectedGraph } from "../../graph/directed-graph";
import type { MoveTally } from "../../guard/internal";
import type { FieldChart } from "../../inspector/charts/chart";
import { spellNumber } from "../../rules/spell-number";
import type { State } from "../../rules/status-graph";

/** An edge is rare below this share of the moves through the state that it leaves. */
const RARE_SHARE = 0.01;

/** What the database holds about one status field. */
export interface Evidence {
  readonly values: readonly { readonly value: unknown; readonly rows: number }[];
  readonly moves: readonly MoveTally[];
  /** It is `empty` also if all its moves were forced. */
  readonly history: "recorded" | "empty" | "off" | "missing_table";
}

export interface Use {
  readonly count: number;
  readonly lastUsedAt: Date;
}

/** All the moves between two values, or all the creations with one. */
export interface SeenMove extends Use {
  readonly from: State | null;
  readonly to: State | null;
  readonly created: boolean;
}

/** A way into a state, by an edge or by creation. */
export interface Way extends Use {
  readonly to: State;
  readonly rare: boolean;
  readonly declared: boolean;
}

export interface LearntState {
  readonly state: State;
  readonly rows: number;
  readonly declared: boolean;
  /** No path leads to it from an initial state. */
  readonly noWayIn: boolean;
  /** A state with at least as many rows that differs from it only in letter case or the spaces around it. */
  readonly resembles: State | null;
}

export interface LearntGraph {
  readonly name: string;
  readonly history: Evidence["history"];
  readonly definition: {
    readonly initial: State | State[];
    readonly transitions: Record<string, State[]>;
    readonly aliases?: Record<string, State>;
  };
  readonly initial: Way[];
  readonly edges: (Way & { readonly from: State })[];
  readonly states: LearntState[];
  readonly forced: SeenMove[];
  /** What concerns NULL and the empty string, which no graph can hold. */
  readonly unfit: { readonly rows: { value: State | null; rows: number }[]; readonly moves: SeenMove[] };
  /** What is declared, and was not seen. */
  readonly unused: { initial: State[]; states: State[]; edges: { from: State; to: State }[] };
}

const isState = (value: State | null): value is State => value !== null && value !== "";
const byName = (one: State | null, other: State | null): number =>
  typeof one === "number" && typeof other === "number"
    ? one - other
    : Number(String(one) > String(other)) - Number(String(one) < String(other));

/** A value that the graph lacks becomes a number if the declared states are numbers, and otherwise stays text. */
function stateFor({ field, status }: FieldChart, value: unknown): State | null {
  if (value === null || value === undefined) return null;
  const stored = typeof value === "object" ? JSON.stringify(value) : String(value as string);
  const text = field.isNumeric ? spellNumber(stored) : stored;
  const isNumber = typeof status.initial[0] === "number" && Number.isFinite(+text) && String(+text) === text;
  return field.resolveOwn(stored) ?? (isNumber ? +text : text);
}

/** Joins the spellings of each move. The most used come first. */
function seenIn(chart: FieldChart, tallies: readonly MoveTally[]): SeenMove[] {
  const moves = new Map<string, SeenMove>();
  for (const { fromState, toState, isCreation: created, count, lastAt } of tallies) {
    const [from, to] = [stateFor(chart, fromState), stateFor(chart, toState)];
    // Rewriting a value to what has since become its state was no move.
    if (from === to && fromState !== toState && !chart.graph.hasEdge(from!, to!)) continue;
    const key = JSON.stringify([created, from, to]);
    const { count: before = 0, lastUsedAt = lastAt } = moves.get(key) ?? {};
    moves.set(key, { from, to, created, count: before + count, lastUsedAt: lastAt > lastUsedAt ? lastAt : lastUsedAt });
  }
  return [...moves.values()].sort((a, b) => b.count - a.count || byName(a.from, b.from) || byName(a.to, b.to));
}

/** The moves into each state or those out of it, whichever are more. Under `null` are the creations. */
function trafficOf(moves: readonly SeenMove[]): (state: State | null) => number {
  const [into, outOf] = [new Map<State | null, number>(), new Map<State | null, number>()];
  for (const { from, to, count } of moves) {
    into.set(to, (into.get(to) ?? 0) + count);
    outOf.set(from, (outOf.get(from) ?? 0) + count);
  }
  return (state) => Math.max(into.get(state) ?? 0, outOf.get(state) ?? 0);
}

function describeStates(
  chart: FieldChart,
  graph: DirectedGraph<State>,
  starts: readonly State[],
  rows: ReadonlyMap<State | null, number>,
): LearntState[] {
  const reached = graph.reachableFrom(starts);
  const states = [...new Set([...reached, ...graph.nodes])].map((state) => ({ state, rows: rows.get(state) ?? 0 }));
  const folded = (state: State): string => String(state).trim().toLowerCase();
  const commonest = new Map(states.toSorted((a, b) => a.rows - b.rows).map(({ state }) => [folded(state), state]));
  return states.map(({ state, rows }) => {
    const main = commonest.get(folded(state))!;
    const resembles = main === state ? null : main;
    return { state, rows, declared: chart.graph.has(state), noWayIn: !reached.has(state), resembles };
  });
}

/** The graph that the evidence shows, and how it differs from the declared one. */
export function learnGraph(chart: FieldChart, { values, moves, history }: Evidence): LearntGraph {
  const { name, status: declared } = chart;
  const rows = new Map<State | null, number>();
  for (const { value, rows: amount } of values) {
    const state = stateFor(chart, value);
    rows.set(state, (rows.get(state) ?? 0) + amount);
  }
  const [seen, forced] = [false, true].map((isForced) =>
    seenIn(
      chart,
      moves.filter((move) => move.forced === isForced),
    ),
  ) as [SeenMove[], SeenMove[]];
  const fits = ({ from, to, created }: SeenMove): boolean => isState(to) && (created || isState(from));
  const walked = seen.filter(fits);
  const through = trafficOf(walked);
  const way = ({ from, to, count, lastUsedAt }: SeenMove): Way => ({
    to: to!,
    count,
    lastUsedAt,
    rare: count < RARE_SHARE * through(from),
    declared: from === null ? declared.initial.includes(to!) : declared.graph.hasEdge(from, to!),
  });
  const initial = walked.filter(({ created }) => created).map(way);
  const edges = walked.filter(({ created }) => !created).map((move) => ({ from: move.from!, ...way(move) }));

  // Pruning may have left no creation, and a graph needs somewhere to start.
  const starts = initial.length > 0 ? initial.map(({ to }) => to) : [...declared.initial];
  const known = [
    ...seen.flatMap(({ from, to }) => [from, to]),
    ...rows.keys(),
    // With no history, nothing says that a declared state is not used.
    ...(history === "recorded" ? [] : declared.states),
  ];
  const graph = new DirectedGraph(new Set([...starts, ...known.filter(isState).sort(byName)]), edges);
  const states = describeStates(chart, graph, starts, rows);
  const aliases = [...declared.spellings].filter(([text, state]) => text !== String(state) && graph.has(state));
  return {
    name,
    history,
    definition: {
      initial: starts.length === 1 ? starts[0]! : starts,
      transitions: Object.fromEntries(states.map(({ state }) => [state, graph.neighbors(state)])),
      ...(aliases.length > 0 && { aliases: Object.fromEntries(aliases) }),
    },
    initial,
    edges,
    states,
    forced,
    unfit: {
      rows: [null, ""].flatMap((value) => (rows.has(value) ? { value, rows: rows.get(value)! } : [])),
      moves: seen.filter((move) => !fits(move)),
    },
    unused: {
      initial: declared.initial.filter((state) => !starts.includes(state)),
      states: declared.states.filter((state) => !graph.has(state)),
      edges: declared.graph.edges
        .filter(({ from, to }) => !graph.hasEdge(from, to))
        .map(({ from, to }) => ({ from, to })),
    },
  };
}
