import type { StandardJSONSchemaV1 } from "@standard-schema/spec";
import { attempt } from "../base/attempt";
import type { GraphDeclaration, StateOptions } from "./declaration";
import { needsInput } from "./event-options";
import { pathIn } from "./field-path";
import type { State } from "./status-graph";

/** A status field's graph and all that is declared on it, as JSON. A member that does not apply is left out. */
export interface MachineDescription<S extends State = State, E extends string = string> {
  field: string;
  initial: S[];
  /** With the fields that their groups name. */
  states: {
    name: S;
    label?: string;
    terminal: boolean;
    required: string[];
    frozen: string[];
    editable?: string[];
    stamps: string[];
  }[];
  groups: { name: string; label?: string; states: S[] }[];
  edges: { from: S; to: S; events: E[]; automatic: boolean }[];
  events: {
    name: E;
    label?: string;
    from: S[];
    to: S[];
    back: boolean;
    /** Whether its schema refuses `undefined`. `describe()` cannot wait, so an async schema gives `true`. */
    needsInput: boolean;
    /** The JSON Schema of its input, where the schema's library gives one. */
    input?: Record<string, unknown>;
  }[];
  timers: {
    name?: string;
    /** The state or group that it belongs to. */
    state: S | string;
    ms?: number;
    /** Stands for the function that gives its date. */
    at?: true;
    every?: number;
    to?: S;
    fire?: E;
    emit?: string;
    pauseIn: S[];
  }[];
}

export function describeLifecycle(declaration: GraphDeclaration): MachineDescription {
  const { field, graph, requirements, auto, timers, embedded } = declaration;
  const { labels } = graph;
  const description: MachineDescription = {
    field,
    initial: [...graph.initial],
    states: graph.states.map((name) => {
      const holding = requirements.filter(({ states }) => states.includes(name));
      const listsOf = (option: keyof StateOptions): string[][] =>
        holding.flatMap((one) => (one[option] ? [[one[option]].flat().map((path) => pathIn(embedded, path))] : []));
      const union = (option: keyof StateOptions): string[] => [...new Set(listsOf(option).flat())];
      const [editable, ...others] = listsOf("editable");
      return {
        name,
        label: labels.states.get(String(name)),
        terminal: graph.isTerminal(name),
        required: union("required"),
        frozen: union("frozen"),
        editable: editable?.filter((path) => others.every((list) => list.includes(path))),
        stamps: union("stamp"),
      };
    }),
    groups: graph.groups.map(({ name, states }) => ({ name, label: labels.states.get(name), states: [...states] })),
    edges: graph.graph.edges.map(({ from, to }) => ({
      from,
      to,
      events: graph.eventsOn(from, to),
      automatic: auto.some((move) => move.to === to && move.from.includes(from)),
    })),
    events: graph.eventNames.map((name) => {
      const standard = declaration.events.get(name)?.input?.["~standard"] as
        | Partial<StandardJSONSchemaV1.Props>
        | undefined;
      return {
        name,
        label: labels.events.get(name),
        from: graph.states.filter((state) => graph.targetsOf(state, name).length > 0),
        to: [...graph.allTargetsOf(name)],
        back: graph.backEvents.has(name),
        needsInput: needsInput(declaration, name),
        // A library throws for what JSON Schema cannot say, such as a Date.
        input: attempt(() => standard?.jsonSchema?.input({ target: "draft-2020-12" })),
      };
    }),
    timers: timers.map(({ name, owner, ms, at, every, to, fire, emit, pauseIn }) => {
      return { name, state: owner, ms, at: at && true, every, to, fire, emit, pauseIn: [...pauseIn] };
    }),
  };
  return JSON.parse(JSON.stringify(description)) as MachineDescription;
}
