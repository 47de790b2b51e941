import type { StandardSchemaV1 } from "@standard-schema/spec";
import type { ObjectLiteral } from "typeorm";
import { attempt } from "../base/attempt";
import { FUNCTION, LIST } from "../base/expectations";
import { didYouMean, quote } from "../base/message-text";
import { isRecord, optionFaults } from "../base/option-checks";
import { runSchemaSync } from "../base/run-schema";
import type { Rule } from "./rule";
import { isSchema } from "./rule-source";
import type { State, StatusGraph } from "./status-graph";
import type { WriteContext } from "./write-context";

/** Values for some of an entity's fields. A function gives an SQL expression. */
export type FieldValues<Entity> = {
  readonly [Key in keyof Entity]?: Entity[Key] | Partial<Entity[Key]> | (() => string);
};

/**
 * What an event takes, checks and writes.
 *
 * If every event of an edge has `input`, `rules` or `back`, a write that names no event, `transition()` included,
 * passes only if one of them accepts it without input. It counts as the first that does: that event's `set` runs, and
 * history names it. The write keeps its own target, whichever the event would choose. Otherwise it gets the violations
 * of the first event whose rules refuse, or `event_required`.
 */
export interface EventOptions<Schema = unknown, R = Rule, Model = ObjectLiteral> {
  /**
   * A Standard Schema for the input of `fire` and its kin, and of timers. Its faults are violations whose `path` starts
   * with `"input"`. Its output reaches `set`, rules and hooks, and is stored only by `set`. An event without a schema
   * refuses input.
   */
  readonly input?: Schema & StandardSchemaV1;
  /** Run with the rules of the edge, when the move is this event's. */
  readonly rules?: readonly R[];
  /**
   * Gives the fields to write with the move. They replace any value that the caller gave, and the saved entity gets
   * them too. It may run more than once, so it must have no side effects.
   *
   * They take a second UPDATE and a read if an upsert counts as this event, or if they differ between the rows of an
   * update. An SQL expression there finds the old value in its own column, which takes one more UPDATE if the write
   * gave that another, but the new values in all other columns.
   */
  set?(
    this: void,
    event: {
      readonly input: Schema extends StandardSchemaV1 ? StandardSchemaV1.InferOutput<Schema> : unknown;
      /** The row with the write's other values, still in the state that it is leaving. */
      readonly entity: Model;
      readonly context: WriteContext;
    },
  ): FieldValues<NoInfer<Model>> | PromiseLike<FieldValues<NoInfer<Model>>>;
}

/** A graph with the options of its events. */
export interface EventSetting {
  readonly graph: StatusGraph;
  readonly events?: ReadonlyMap<string, EventOptions> | undefined;
}

const OPTIONS = { input: { text: "a Standard Schema, such as zod's", fits: isSchema }, rules: LIST, set: FUNCTION };

export function readEventOptions(graph: StatusGraph, given: unknown, faults: string[]): Map<string, EventOptions> {
  const events = new Map<string, EventOptions>();
  if (!isRecord(given)) faults.push(`\`events\` must look like { event: { input, rules, set } }, not ${quote(given)}.`);
  for (const [name, options] of Object.entries(isRecord(given) ? given : {})) {
    if (options === undefined) continue;
    if (!graph.eventNames.includes(name))
      faults.push(`\`events\` names ${quote(name)}, which is no event.${didYouMean(name, graph.eventNames)}`);
    const unfit = isRecord(options) ? optionFaults(options, OPTIONS) : [`Expected an object, not ${quote(options)}.`];
    faults.push(...unfit.map((fault) => `Event ${quote(name)}: ${fault}`));
    if (unfit.length > 0) continue;
    const { input, rules = [], set } = options as EventOptions;
    events.set(name, { input, rules: [...rules], set });
  }
  return events;
}

/** Whether an event has a say in its moves: it has `input`, `rules` or `back`. */
export function isConditional({ graph, events }: EventSetting, event: string): boolean {
  const options = events?.get(event);
  return graph.backEvents.has(event) || options?.input !== undefined || Boolean(options?.rules?.length);
}

const NONE: readonly string[] = [];

/** The events of an edge that cannot be taken round them, because all are conditional. None for any other edge. */
export function eventsRequiredOn(setting: EventSetting, from: State, to: State): readonly string[] {
  if (!setting.events?.size && setting.graph.backEvents.size === 0) return NONE;
  const names = setting.graph.eventsOn(from, to);
  return names.every((name) => isConditional(setting, name)) ? names : NONE;
}

/** Whether an event's schema refuses this input, as far as it tells at once. */
export function refusesInput({ events }: EventSetting, event: string, input: unknown): boolean {
  const schema = events?.get(event)?.input;
  return schema !== undefined && attempt(() => runSchemaSync(schema, input))?.issues !== undefined;
}

/** Whether an event has a schema that is not known to accept no input. One that answers later counts as needing it. */
export function needsInput({ events }: EventSetting, event: string): boolean {
  const schema = events?.get(event)?.input;
  if (schema === undefined) return false;
  const result = attempt(() => runSchemaSync(schema, undefined));
  return result === undefined || result.issues !== undefined;
}

/** What keeps the system from moving a row from these states to `to`, as the ends of sentences. */
export function systemMoveFaults(setting: EventSetting, sources: readonly State[], given: unknown): string[] {
  const { graph } = setting;
  const to = graph.resolve(given);
  if (to === undefined) return [`leads to ${quote(given)}, which is no state.${didYouMean(given, graph.states)}`];
  return sources.flatMap((from) => {
    const where = sources.length > 1 ? ` from ${quote(from)}` : "";
    if (!graph.canTransition(from, to)) {
      const allowed = graph.neighbors(from).map(quote).join(", ") || "none";
      return `leads to ${quote(to)} along no edge${where}. Allowed transitions: ${allowed}.`;
    }
    const events = eventsRequiredOn(setting, from, to);
    if (events.length === 0 || !events.every((event) => refusesInput(setting, event, undefined))) return [];
    return `leads to ${quote(to)}${where}, which needs the input of ${events.map(quote).join(" or ")}.`;
  });
}
