import { didYouMean, printable, quote } from "../base/message-text";
import { coversEdge } from "./declaration";
import type { GraphDeclaration } from "./declaration";
import { eventsRequiredOn } from "./event-options";
import { InvalidTransitionError } from "./invalid-transition-error";
import type { Rule } from "./rule";
import type { State, StatusGraph } from "./status-graph";
import { timerStep } from "./timer";
import type { Timer, TimerStep } from "./timer";
import type { Finding } from "./violation";

/** A status graph, with what an entity has declared on it. */
export type Lifecycle = Pick<GraphDeclaration, "graph"> &
  Partial<Pick<GraphDeclaration, "rules" | "requirements" | "events" | "timers">>;

export interface MoveRequest {
  /** With an event, this counts only if it is among the event's targets, or the graph does not know the event. */
  readonly to: unknown;
  readonly event?: string | undefined;
  /** The state that the caller expects the row to be in. */
  readonly from?: State | undefined;
  /** The row is new, and so comes from no state. */
  readonly isNew?: boolean;
}

export interface MoveDecision {
  /** `no_edge` and `wrong_event` are refusals. `move` still depends on the `rules` and the `requiredEvents`. */
  readonly outcome: "move" | "already" | "conflict" | "no_edge" | "wrong_event";
  readonly from: State;
  readonly to: State;
  /** Where the event may lead, in the order of trying. */
  readonly targets: readonly State[];
  /** Why the graph does not allow the move. */
  readonly finding: Finding | undefined;
  /** The rules on its edge. */
  readonly rules: readonly Rule[];
  /** A move that names no event has to count as one of these, if there are any. */
  readonly requiredEvents: readonly string[];
  /** The fields that get the time, for the state and the groups that it enters. */
  readonly stamps: readonly string[];
  /** What it does to each timer that it concerns. */
  readonly timers: readonly { readonly timer: Timer; readonly step: TimerStep }[];
}

const NONE: readonly never[] = [];

/**
 * Says what a request means for a row in the state `stored`. It reads and writes nothing, and runs no rule. Every write
 * path, `choices`, timers and Decision flows ask it. Give it states, not their aliases.
 */
export function decideMove(lifecycle: Lifecycle, stored: unknown, request: MoveRequest): MoveDecision {
  const { graph, rules = NONE, requirements = NONE, timers = NONE } = lifecycle;
  const { event, isNew } = request;
  const from = stored as State;
  const targets = event === undefined ? NONE : graph.targetsOf(from, event);
  const to = event === undefined ? (request.to as State) : targetOf(graph, from, event, targets, request.to as State);
  const hasEdge = isNew ? graph.initial.includes(to) : graph.graph.hasEdge(from, to);
  const isAllowed = hasEdge && (event === undefined || targets.includes(to));

  let outcome: MoveDecision["outcome"] = isAllowed ? "move" : hasEdge ? "wrong_event" : "no_edge";
  if (!isNew && !isAllowed && from === to) outcome = "already";
  else if (request.from !== undefined && request.from !== from) outcome = "conflict";

  let finding: Finding | undefined;
  const hasNoTarget = !isAllowed && event !== undefined && graph.chooses(event) && graph.graph.has(from);
  if (!hasEdge && !hasNoTarget) finding = isNew ? wrongStart(graph, to) : missingEdge(graph, from, to);
  else if (!isAllowed) finding = wrongEvent(graph, from, to, event!);

  const left = isNew ? undefined : from;
  return {
    outcome,
    from,
    to,
    targets,
    finding,
    rules: rules.filter((rule) => coversEdge(rule, from, to)).map(({ rule }) => rule),
    requiredEvents: isAllowed && !isNew && event === undefined ? eventsRequiredOn(lifecycle, from, to) : NONE,
    stamps: requirements.length > 0 ? stampsOn(requirements, left, to) : NONE,
    timers: timers.length > 0 ? timersOn(timers, left, to) : NONE,
  };
}

function stampsOn(requirements: GraphDeclaration["requirements"], left: State | undefined, to: State): string[] {
  return requirements.flatMap(({ states, stamp }) =>
    stamp && states.includes(to) && !states.includes(left!) ? stamp : NONE,
  );
}

function timersOn(timers: readonly Timer[], left: State | undefined, to: State): MoveDecision["timers"] {
  return timers.flatMap((timer) => {
    const step = timerStep(timer, left, to);
    return step ? { timer, step } : NONE;
  });
}

/** A subclass's graph may give an event other targets. Where it cannot be fired, the row may be in one already. */
function targetOf(graph: StatusGraph, from: State, event: string, targets: readonly State[], wanted: State): State {
  if (targets.length > 0) return targets.includes(wanted) ? wanted : targets[0]!;
  const all = graph.allTargetsOf(event);
  return all.includes(from) ? from : (all[0] ?? wanted);
}

/** What is wrong with a stored value, if it is no state. */
export function unknownState(status: StatusGraph, stored: unknown): Finding | undefined {
  if (status.graph.has(stored)) return undefined;
  const message = `The stored value ${quote(stored)} is not a known state.${didYouMean(stored, status.states)}`;
  return { code: "unknown_state", message, params: { from: stored } };
}

function wrongStart({ initial }: StatusGraph, to: State): Finding {
  const message = `Cannot start in ${quote(to)}. Allowed initial states: ${printable(initial.join(", "))}`;
  return { code: "invalid_initial_state", message, params: { to, allowed: [...initial] } };
}

function missingEdge(graph: StatusGraph, from: State, to: State): Finding {
  const unknown = unknownState(graph, from);
  if (unknown) return { ...unknown, params: { from, to } };
  const allowed = graph.neighbors(from);
  const message = InvalidTransitionError.describe(from, to, allowed);
  return { code: "invalid_transition", message, params: { from, to, allowed } };
}

function wrongEvent(graph: StatusGraph, from: State, to: State, event: string): Finding {
  const events = graph.eventNames.filter((name) => graph.targetsOf(from, name).length > 0);
  const message = `Cannot fire ${quote(event)} in ${quote(from)}. Allowed events: ${printable(events.join(", ")) || "none"}`;
  return { code: "invalid_transition", message, params: { from, to, event, allowed: graph.neighbors(from) } };
}
