import type { ObjectLiteral } from "typeorm";
import type { State } from "./status-graph";

type Without<Key extends string> = { readonly [Name in Key]?: undefined };

/** When a timer is due: so long after the row entered, at a time that the row gives, or again and again. */
type TimerTime<Model> =
  | ({ readonly ms: number } & Without<"at" | "every">)
  | ({ at(this: void, entity: Model): Date | null } & Without<"ms" | "every">)
  | ({ readonly every: number } & Without<"ms" | "at">);

/** What it does: move the row, fire an event, or write a message on an outbox topic. */
type TimerEffect<S, E> =
  | ({ readonly to: S } & Without<"fire" | "emit" | "input">)
  | ({ readonly fire: E; readonly input?: unknown } & Without<"to" | "emit">)
  | ({ readonly emit: string } & Without<"to" | "fire" | "input">);

/**
 * A timer of a state or a group, with one time and one effect.
 *
 * | Time | Is due |
 * |---|---|
 * | `ms` | So long after the row entered |
 * | `at(entity)` | At that `Date`, or with `null` never |
 * | `every` | So long after the row entered, and after each firing. If it was missed many times, it fires once |
 *
 * | Effect | Does |
 * |---|---|
 * | `to` | Moves the row. An edge whose events all need input is a fault of the definition |
 * | `fire`, `input` | Fires an event |
 * | `emit` | Writes only a message on that topic. It has the state as `from` and `to`, and names the `timer` |
 *
 * - A write that changes what `at` gives moves the timer, so `at` must depend on the row alone. A result that is no
 *   date or `null` fails the write with `InvalidRuleError`. With `at`, every `update()` reads its rows first, and in
 *   report mode load listeners run for those reads.
 * - A timer belongs to one entry into its state or group. Leaving ends it, and coming back starts a new one. A
 *   self-edge leaves it running, unless it is a state's own timer that leads along that edge after a duration: that
 *   starts again. One that gets there by `fire` starts again only when it has itself fired the event.
 * - If a timer by date fires and the row is led straight back, it fires again only for a new date or a later entry. Two
 *   timers that lead to each other's states, both with past dates, go round for ever.
 * - If the rules refuse it, it is a dead letter with `error.violations`, until it is replayed or discarded or the row
 *   leaves. A repeating timer only tells `onError` and goes on, also if an invariant refuses it.
 * - It does nothing if its row is deleted, soft-deleted, or moved by raw SQL. A repeating timer runs on while its row
 *   is soft-deleted. Any other that comes due meanwhile is dropped.
 * - Its time is fixed when it starts, but its effect is that of the release that fires it. A stored `{ ms, to }` is
 *   taken over by whichever timer now leads from its state to its target, a group's included.
 * - Under `SERIALIZABLE`, a write reads the table of work only if it pauses, resumes or moves inside a group, so writes
 *   to different rows do not conflict through their timers. A timer that it ends is deleted just after the commit. If
 *   that fails, `onError` is told, and the timer stays listed until its time and then does nothing.
 */
export type TimerOptions<
  S extends State = State,
  E extends string = string,
  G extends string = never,
  Model = ObjectLiteral,
> = TimerTime<Model> &
  TimerEffect<S, E> & {
    /**
     * What stored timers know it by. Without it they go by its state and its effect, so two with the same state and
     * effect need names. Their order never matters.
     */
    readonly name?: string;
    /**
     * The states and groups in which its clock stops, also that of a date. It runs on when the row returns, and ends if
     * the row goes elsewhere. Meanwhile workers list it as `held`.
     */
    readonly pauseIn?: readonly (S | G)[];
  };

/** A checked timer. Of `ms`, `at` and `every` it has one, and of `to`, `fire` and `emit` too. */
export interface Timer {
  /** Its name, or else its state and effect. Stored timers go by it, so it is part of the stored format. */
  readonly id: string;
  readonly name: string | undefined;
  /** The state or group that it was declared on. */
  readonly owner: State;
  readonly isOfGroup: boolean;
  /** The states in which its clock runs. */
  readonly states: readonly State[];
  readonly pauseIn: readonly State[];
  readonly ms: number | undefined;
  readonly at: ((entity: object) => unknown) | undefined;
  readonly every: number | undefined;
  readonly to: State | undefined;
  readonly fire: string | undefined;
  readonly input: unknown;
  readonly emit: string | undefined;
  /** Whether a row may still have it after it has fired, as after `emit` or a move inside its group. */
  readonly mayOutlast: boolean;
}

/** What a move does to a timer. `start` replaces one that the row has, and `keep` leaves it running or paused. */
export type TimerStep = "start" | "keep" | "pause" | "resume" | "end";

export function phaseIn({ states, pauseIn }: Timer, state: unknown): "running" | "paused" | undefined {
  return states.includes(state as State) ? "running" : pauseIn.includes(state as State) ? "paused" : undefined;
}

/** `undefined` if the move is no concern of the timer's. A new row comes from no state. */
export function timerStep(timer: Timer, from: unknown, to: unknown): TimerStep | undefined {
  const [before, after] = [phaseIn(timer, from), phaseIn(timer, to)];
  if (!after) return before && "end";
  if (!before) return after === "running" ? "start" : "end";
  if (before !== after) return after === "running" ? "resume" : "pause";
  // A date that has come would be due again at once.
  const isOwnSelfEdge = from === to && timer.to === to && !timer.isOfGroup && !timer.at;
  return isOwnSelfEdge && after === "running" ? "start" : "keep";
}

/** Such as "to expired" or "emit remind". */
export function effectText({ to, fire, emit }: Pick<Timer, "to" | "fire" | "emit">): string {
  return to === undefined ? (fire === undefined ? `emit ${emit}` : `fire ${fire}`) : `to ${to}`;
}

const couldBePlain = ({ name, isOfGroup, pauseIn, ms, to }: Timer): boolean =>
  name === undefined && !isOfGroup && pauseIn.length === 0 && ms !== undefined && to !== undefined;

/** Whether it is its state's only `{ ms, to }`. Such a timer is stored by its state alone. */
export function isPlainTimer(timers: readonly Timer[], timer: Timer): boolean {
  return (
    couldBePlain(timer) &&
    !timers.some((other) => other !== timer && other.owner === timer.owner && couldBePlain(other))
  );
}

/** Whether it may be stored with no time, paused or spent. */
export function mayBeTimeless({ pauseIn, mayOutlast, every, at }: Timer): boolean {
  return pauseIn.length > 0 || at !== undefined || (mayOutlast && every === undefined);
}
