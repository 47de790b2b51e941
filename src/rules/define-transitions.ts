import { DirectedGraph } from "../graph/directed-graph";
import { InvalidGraphError } from "../graph/invalid-graph-error";
import { didYouMean, quote } from "../base/message-text";
import { isRecord, optionFaults } from "../base/option-checks";
import { leadsBack, listOf, readEvent } from "./read-events";
import type { EventSource } from "./read-events";
import { clustersOf, readGroups } from "./read-groups";
import type { GroupSource, ReadGroup } from "./read-groups";
import { readLabels } from "./read-labels";
import { BY_EVENT, StatusGraph } from "./status-graph";
import type { State } from "./status-graph";

/** One state or a list. It takes no part in inference, so a typo cannot become a state. */
export type States<S> = NoInfer<S> | readonly NoInfer<S>[];

/** The edges from each of `from` to each of `to`. `from` may name a group, and `"*"` stands for every edge into `to`. */
interface Way<S, G> {
  readonly from: States<S | G> | "*";
  /**
   * Of several, the event takes the first whose edge rules accept, or else is refused at the last. Only those rules
   * choose: if `required` or any other rule refuses, no further target is tried. They choose before update listeners
   * run, so what a listener changes can refuse the move but not redirect it.
   */
  readonly to: States<S>;
}

/**
 * Leads to the state that the row came from, by its history. With no record it is refused with `no_previous_state`.
 *
 * It names every edge out of `from`. To let a row take one of those edges in another way, give that edge a second
 * event.
 */
interface WayBack<S, G> {
  readonly from: States<S | G>;
  readonly back: true;
  readonly to?: undefined;
}

/** `from` and `to` can be read without telling one way from a list. */
type Ways<S, G> = readonly Way<S, G>[] & { readonly from?: undefined; readonly to?: undefined };

export interface TransitionsDefinition<S extends State, E extends string, G extends string = never> {
  /** Where a new row may start. It fills nothing in, so give the column a `default`. */
  readonly initial: States<S>;
  /** Every state, with the states that it may move to. A misspelt target is a compile error. */
  readonly transitions: { readonly [From in S]: readonly NoInfer<S>[] };
  /**
   * Names for several states or other groups, nested up to 32 deep. Each of a group's states may also move to those in
   * its `to`, which is a self-edge for a state that is itself in `to`.
   *
   * A state may be in several groups. Diagrams draw it in the box of the first that lists it.
   */
  readonly groups?: {
    readonly [Name in G]: { readonly states: readonly NoInfer<S | G>[]; readonly to?: readonly NoInfer<S>[] };
  };
  /**
   * Names for edges: `{ from, to }`, a list of those for an event whose target depends on the state, or `{ from, back:
   * true }`. `from` is a state, a group, a list, or `"*"` for every edge into `to`.
   */
  readonly events?: { readonly [Name in E]: Way<S, G> | Ways<S, G> | WayBack<S, G> };
  /** Texts for people, which `describe()` and `choices` give. */
  readonly labels?: {
    readonly states?: { readonly [Name in NoInfer<S | G>]?: string };
    readonly groups?: { readonly [Name in NoInfer<G>]?: string };
    readonly events?: { readonly [Name in NoInfer<E>]?: string };
  };
  /** Other stored values that count as a state, such as its name before a rename. */
  readonly aliases?: Readonly<Record<string, NoInfer<S>>>;
}

/**
 * Defines a status graph. Throws `InvalidGraphError` with every fault of a wrong one. Self-edges, cycles, graphs with
 * no end and states that nothing leads to are all allowed.
 *
 * @example
 * ```ts
 * const orderStatus = defineTransitions({
 *   initial: "pending",
 *   transitions: { pending: ["paid", "cancelled"], paid: ["shipped"], shipped: [], cancelled: [] },
 *   events: { pay: { from: "pending", to: "paid" } },
 * });
 * ```
 */
export function defineTransitions<S extends State, E extends string = never, G extends string = never>(
  definition: TransitionsDefinition<S, E, G>,
): StatusGraph<S, E, G> {
  if (!isRecord(definition) || !isRecord(definition.transitions) || Object.keys(definition.transitions).length === 0) {
    throw new InvalidGraphError(["`transitions` must map each state to the list of states that it may move to."]);
  }
  return new GraphReader(definition).read() as StatusGraph<S, E, G>;
}

/** Reads a definition that may come from plain JavaScript or a file, and gathers its faults. */
class GraphReader implements GroupSource, EventSource {
  readonly faults: string[];
  private readonly targets: [string, unknown][];
  private readonly states = new Map<string, State>();
  private readonly groupNames: string[];
  private groups = new Map<string, ReadGroup>();

  constructor(private readonly definition: Record<string, unknown>) {
    this.faults = optionFaults(definition, ["initial", "transitions", "groups", "events", "labels", "aliases"]);
    this.targets = Object.entries(definition.transitions as object);

    const groups = isRecord(definition.groups) ? definition.groups : {};
    this.groupNames = Object.keys(groups);

    // Keys are always text, so only the values can tell that states are numbers.
    const inGroups = Object.values(groups).flatMap((group) => (isRecord(group) ? [group.states, group.to] : []));
    const mentioned = new Set([definition.initial, ...this.targets.map(([, targets]) => targets), ...inGroups].flat());
    const hasNumbers = [...mentioned].some((state) => typeof state === "number");
    for (const [key] of this.targets) {
      const numeric = hasNumbers && !mentioned.has(key) && String(Number(key)) === key;
      if (key === "") this.faults.push("A state cannot be the empty string.");
      this.states.set(key, numeric ? Number(key) : key);
    }
  }

  read(): StatusGraph {
    const given = this.definition.initial === undefined ? [] : listOf(this.definition.initial);
    if (given.length === 0) this.faults.push("`initial` must name the state or states that a new row may start in.");
    const initial = this.known(given, "`initial` names");
    this.groups = readGroups(this.entries("groups"), this);
    const edges = this.readEdges();
    const unlabelled = new DirectedGraph(this.states.values(), edges);
    const events = this.entries("events");
    const ways = events.flatMap(([name, event]) => readEvent(name, event, unlabelled, this));
    const { groupNames } = this;
    const names = {
      states: [...this.states.keys(), ...groupNames],
      groups: groupNames,
      events: events.map(([name]) => name),
    };
    const labels = readLabels(Object.fromEntries(this.entries("labels")), names, this.faults);
    const spellings = new Map([...this.states, ...this.readAliases()]);
    if (this.faults.length > 0) throw new InvalidGraphError(this.faults);

    const labelled = edges.map(({ from, to }) => {
      const answers = [...new Set(ways.flatMap((way) => (way.to === to && way.from.includes(from) ? way.name : [])))];
      return { from, to, label: answers.join(", "), chooser: BY_EVENT, answers };
    });
    const graph = new DirectedGraph(this.states.values(), labelled);
    const groups = [...this.groups].map(([name, { states }]) => Object.freeze({ name, states: Object.freeze(states) }));
    const backEvents = new Set(events.flatMap(([name, event]) => (leadsBack(event) ? name : [])));
    const clusters = clustersOf(this.groups);
    return new StatusGraph({ graph, initial, ways, backEvents, spellings, groups, clusters, labels });
  }

  isTaken(name: string): boolean {
    const { aliases } = this.definition;
    return this.states.has(name) || (isRecord(aliases) && Object.hasOwn(aliases, name));
  }

  /** Each state's own edges, and then those that its groups give it. */
  private readEdges(): { from: State; to: State }[] {
    const exits = new Map<State, Set<State>>();
    for (const [key, targets] of this.targets) {
      const from = this.states.get(key)!;
      if (!Array.isArray(targets))
        this.faults.push(`The transitions of ${quote(from)} must be a list, not ${quote(targets)}.`);
      exits.set(from, new Set(Array.isArray(targets) ? this.known(targets, `${quote(from)} leads to`) : []));
    }
    for (const { states, to } of this.groups.values()) {
      for (const from of states) for (const target of to) exits.get(from)!.add(target);
    }
    return [...exits].flatMap(([from, targets]) => [...targets].map((to) => ({ from, to })));
  }

  private readAliases(): [string, State][] {
    return this.entries("aliases").flatMap(([alias, target]) => {
      if (this.states.has(alias)) this.faults.push(`Alias ${quote(alias)} shadows the state of that name.`);
      return this.known([target], `Alias ${quote(alias)} points at`).map((state): [string, State] => [alias, state]);
    });
  }

  private entries(option: string): [string, unknown][] {
    const value = this.definition[option] ?? {};
    if (isRecord(value)) return Object.entries(value);
    this.faults.push(`\`${option}\` must be an object, not ${quote(value)}.`);
    return [];
  }

  statesAmong(values: unknown[], subject: string): State[] {
    const names = this.known(values, subject, [...this.groups.keys()]);
    return [...new Set(names.flatMap((name) => this.groups.get(name as string)?.states ?? name))];
  }

  known(values: unknown[], subject: string, groups: readonly string[] = []): State[] {
    const found = new Set<State>();
    for (const value of values) {
      const state = typeof value === "string" || typeof value === "number" ? this.states.get(String(value)) : undefined;
      if (state !== undefined || groups.includes(value as string)) found.add(state ?? (value as string));
      else if (this.groupNames.includes(value as string)) {
        this.faults.push(`${subject} ${quote(value)}, which is a group. A row is always in one state, so name that.`);
      } else {
        const hint = didYouMean(value, [...this.states.values(), ...groups]);
        const keys = groups.length > 0 ? "`transitions` or `groups`" : "`transitions`";
        this.faults.push(`${subject} ${quote(value)}, which is not a key of ${keys}.${hint}`);
      }
    }
    return [...found];
  }
}
