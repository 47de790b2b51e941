import { LIST, OBJECT } from "../../base/expectations";
import { checkArgument, checkOptions, type Expected, type Wording } from "../../base/option-checks";
import type { State } from "../../rules/status-graph";
import { isStorableTime } from "../storage/stored-time";

declare const leadsTo: unique symbol;

/** A Decision of a flow with these states. A method's parameter is bivariant, so a plain `Decision` fits too. */
export type DecisionFor<S extends State> = Decision & { [leadsTo]?(state: S): void };

const OWN: Wording = { opening: (name) => `A Decision's \`${name}\` must be` };
const EVENT: Expected = { text: "the name of an event", fits: (name) => typeof name === "string" };
const TIME: Expected = { text: "a Date from 1970 to 9998", fits: isStorableTime };

/**
 * What a node of a Decision flow returns: where to go, and what to note, announce and change on the way. Without an
 * edge to that state, the step throws `InvalidTransitionError`. It can be subclassed, and a test can read its members.
 *
 * @example
 * ```ts
 * return new Decision("paid").set({ paymentId: "pi_1" }).addEvent({ type: "paid" });
 * ```
 */
export class Decision<const S extends State = State> {
  /** `null` to stay: the thread waits, or in a terminal state finishes. */
  readonly nextState: S | null;
  /** Merged into `thread.metadata[state]`, with `state` and `executionTime` in ms, and stored with the checkpoint. */
  metadata: Record<string, unknown>;
  /** Given to `threads.onEvent` listeners after the commit. */
  events: unknown[];
  /** The subject's fields to change. */
  fields: Record<string, unknown> = {};
  /** The time that the thread is to wait for. */
  wakeAt: Date | null = null;
  /** The event to fire in place of `nextState`, with its input. */
  declare readonly fired?: { readonly event: string; readonly input: unknown };
  declare [leadsTo]?: { only(state: S): void }["only"];

  constructor(nextState?: S | null, metadata: Readonly<Record<string, unknown>> = {}, events: readonly unknown[] = []) {
    checkArgument("events", events, LIST, OWN);
    checkArgument("metadata", metadata, OBJECT, OWN);
    this.nextState = nextState ?? null;
    this.metadata = { ...metadata };
    this.events = [...events];
  }

  /**
   * Goes where an event leads. In a flow that drives a column it is fired there, with its rules and its `set`.
   * Otherwise it takes the event's first target in the flow's graph.
   *
   * @example return Decision.fire("reject", { input: { reason: "Not covered" } });
   */
  static fire(event: string, options: { readonly input?: unknown } = {}): Decision<never> {
    checkArgument("event", event, EVENT, "Decision.fire needs");
    checkOptions("Decision.fire", options, ["input"]);
    return Object.assign(new Decision<never>(), { fired: { event, input: options.input } });
  }

  addMetadata(key: string, value: unknown): this {
    this.metadata = { ...this.metadata, [key]: value };
    return this;
  }

  /** Announces an event after the commit. Make it an object with a `type`, so that the outbox can pick it out. */
  addEvent(event: unknown): this {
    this.events.push(event);
    return this;
  }

  /** Changes fields of the subject in the same write as its transition. Their rules run too. */
  set(fields: Readonly<Record<string, unknown>>): this {
    checkArgument("fields", fields, OBJECT, OWN);
    this.fields = { ...this.fields, ...fields };
    return this;
  }

  /** The thread waits after this step, until a worker runs it at that time or something else does sooner. */
  waitUntil(time: Date): this {
    checkArgument("time", time, TIME, "waitUntil needs");
    this.wakeAt = new Date(time);
    return this;
  }
}
