import { toDot, toMermaid } from "../graph/diagram";
import type { Cluster, Ends } from "../graph/diagram";
import type { DirectedGraph } from "../graph/directed-graph";
import { InvalidTransitionError } from "./invalid-transition-error";
import { spellNumber } from "./spell-number";

/**
 * A value of a status column.
 *
 * In a text column only the exact text counts, on every database: `null`, `""`, `"Shipped"` and `"shipped "` are not
 * the state `"shipped"`. In a numeric column a state is known by its value, so `"1.50"` from a `decimal(4,2)` is the
 * state `1.5`, or `"1.5"`. Rules, hooks, machines and history give the state as the graph has it.
 */
export type State = string | number;

/** The union of a graph's states: `status!: StateOf<typeof orderStatus>`. */
export type StateOf<Graph extends { readonly states: readonly State[] }> = Graph["states"][number];

/** A name for the edges from each of `from` to `to`. An event with several targets is one of these for each. */
export interface StatusEvent<S extends State = State, E extends string = string> {
  readonly name: E;
  readonly from: readonly S[];
  readonly to: S;
}

/** A name for several states, those of the groups inside it included. */
export interface StatusGroup<S extends State = State, G extends string = string> {
  readonly name: G;
  readonly states: readonly S[];
}

/** The names of a graph's groups. Where its type does not say which it has, none. */
export type GroupName<G extends string> = string extends G ? never : G;

/** What chooses among the edges of a status graph. Its answers are the names of events. */
export const BY_EVENT = "event";

/** Texts for people, by the name of a state or a group, and by that of an event. */
export interface Labels {
  readonly states: ReadonlyMap<string, string>;
  readonly events: ReadonlyMap<string, string>;
}

/** What a checked definition says. */
export interface GraphParts<S extends State, E extends string, G extends string> {
  readonly graph: DirectedGraph<S>;
  readonly initial: S[];
  /** In the order in which an event tries them. One target may come twice. */
  readonly ways: readonly StatusEvent<S, E>[];
  readonly backEvents: ReadonlySet<string>;
  readonly spellings: Map<string, S>;
  readonly groups: StatusGroup<S, G>[];
  readonly clusters: Cluster<S>[];
  readonly labels: Labels;
}

/** The states of a field and the moves between them. Made by `defineTransitions`. */
export class StatusGraph<S extends State = State, E extends string = string, G extends string = string> {
  readonly states: readonly S[];
  /** The states that a new row may start in. */
  readonly initial: readonly S[];
  readonly events: readonly StatusEvent<S, E>[];
  readonly groups: readonly StatusGroup<S, G>[];
  /** @internal The groups as a diagram draws them. */
  readonly clusters: readonly Cluster<S>[];
  /** @internal */
  readonly graph: DirectedGraph<S>;
  /** @internal Each state and alias as text, with the state that it stands for. */
  readonly spellings: ReadonlyMap<string, S>;
  /** @internal */
  readonly labels: Labels;
  /** @internal The events that lead to the state that a row came from. */
  readonly backEvents: ReadonlySet<string>;
  /** @internal As `spellings`, with one spelling for each number. */
  private readonly byNumber: ReadonlyMap<string, S>;
  /** @internal */
  private readonly ways: readonly StatusEvent<S, E>[];
  /** @internal By event: each state that it may lead to. */
  private readonly targets = new Map<string, S[]>();

  /** @internal */
  constructor({ graph, initial, ways, backEvents, spellings, groups, clusters, labels }: GraphParts<S, E, G>) {
    this.graph = graph;
    this.groups = Object.freeze(groups);
    this.clusters = clusters;
    this.states = Object.freeze(graph.nodes);
    this.initial = Object.freeze(initial);
    this.ways = ways;
    for (const { name, to } of ways) this.targets.set(name, [...new Set([...this.allTargetsOf(name), to])]);
    this.events = Object.freeze(
      [...this.targets].flatMap(([name, targets]) =>
        targets.map((to) => {
          const from = new Set(ways.flatMap((way) => (way.name === name && way.to === to ? way.from : [])));
          return Object.freeze({ name: name as E, from: Object.freeze([...from]), to });
        }),
      ),
    );
    this.backEvents = backEvents;
    this.labels = labels;
    this.spellings = spellings;
    this.byNumber = new Map([...spellings].map(([text, state]) => [spellNumber(text), state]));
  }

  /** The states that one edge leads to from `state`. */
  neighbors(state: S): S[] {
    return this.graph.neighbors(this.resolve(state) ?? state);
  }

  canTransition(from: S, to: S): boolean {
    return this.graph.hasEdge(this.resolve(from) ?? from, this.resolve(to) ?? to);
  }

  /** Throws `InvalidTransitionError` unless there is an edge. */
  assert(from: S, to: S): void {
    if (!this.canTransition(from, to)) throw new InvalidTransitionError(from, to, this.neighbors(from));
  }

  /** Whether `state` is a state with no way out. */
  isTerminal(state: S): boolean {
    return this.resolve(state) !== undefined && this.neighbors(state).length === 0;
  }

  /** The states of a shortest path, both ends included, or `undefined` if there is none. */
  shortestPath(from: S, to: S): S[] | undefined {
    return this.graph.shortestPath(this.resolve(from) ?? from, this.resolve(to) ?? to);
  }

  /** The graph as a Mermaid flowchart. */
  toMermaid(): string {
    return toMermaid(this.graph, this.ends(), this.clusters);
  }

  /** The graph in Graphviz's DOT language. */
  toDot(): string {
    return toDot(this.graph, this.ends(), this.clusters);
  }

  /**
   * @internal The state that a value stands for. Drivers give numbers back as text, so `1` and `"1"` count alike. So does
   * `"1.00"` if its column `isNumeric`, or if the column is not known and the state is a number.
   */
  resolve(value: unknown, isNumeric?: boolean): S | undefined {
    if (typeof value !== "string" && typeof value !== "number" && typeof value !== "bigint") return undefined;
    const exact = this.spellings.get(String(value));
    if (exact !== undefined || isNumeric === false) return exact;
    const state = this.byNumber.get(spellNumber(String(value)));
    return isNumeric || typeof state === "number" ? state : undefined;
  }

  /** @internal The states of the group with this name, if there is one. */
  statesOf(group: unknown): readonly S[] | undefined {
    return this.groups.find(({ name }) => name === group)?.states;
  }

  /** @internal Every name that stands for one state or several, but for aliases. */
  get names(): State[] {
    return [...this.states, ...this.groups.map(({ name }) => name)];
  }

  /** @internal The states that a name stands for: a group's, or one. None if it is unknown. */
  statesNamed(name: unknown): readonly S[] {
    const state = this.resolve(name);
    return this.statesOf(name) ?? (state === undefined ? [] : [state]);
  }

  /** @internal */
  get eventNames(): E[] {
    return [...this.targets.keys()] as E[];
  }

  /** @internal Where an event may lead from a state, in the order of trying. Nowhere, if it cannot be fired there. */
  targetsOf(from: S, event: string): readonly S[] {
    const targets = this.graph.choose(from, BY_EVENT, event);
    if (targets.length < 2) return targets;
    return [...new Set(this.ways.flatMap((way) => (way.name === event && way.from.includes(from) ? way.to : [])))];
  }

  /** @internal The same from any state. */
  allTargetsOf(event: string): readonly S[] {
    return this.targets.get(event) ?? [];
  }

  /** @internal Whether an event's target depends on the row. */
  chooses(event: string): boolean {
    return this.backEvents.has(event) || this.allTargetsOf(event).length > 1;
  }

  /** @internal The events that name an edge, in their declared order. */
  eventsOn(from: S, to: S): E[] {
    return this.eventNames.filter((name) => this.graph.choose(from, BY_EVENT, name).includes(to));
  }

  /** @internal Every stored value that stands for `state`. */
  spellingsOf(state: S): State[] {
    return [...this.spellings].flatMap(([text, meant]) =>
      meant !== state ? [] : text === String(state) ? state : text,
    );
  }

  /** @internal */
  ends(): Ends<S> {
    return { entries: this.initial, exits: this.states.filter((state) => this.isTerminal(state)) };
  }
}
