import type { ObjectLiteral } from "typeorm";
import { ANYTHING, BOOLEAN, FUNCTION } from "../base/expectations";
import { didYouMean, quote } from "../base/message-text";
import { isRecord, optionFaults } from "../base/option-checks";
import type { Expected } from "../base/option-checks";
import type { WatchedChange } from "./change";
import type { Watcher } from "./declaration";
import type { States } from "./define-transitions";
import { systemMoveFaults } from "./event-options";
import type { EventSetting } from "./event-options";
import { listOf } from "./read-events";
import type { State } from "./status-graph";

/**
 * A move that a row makes by itself after a write to it, or to a row that it watches. `when` is asked under the row's
 * lock, once, before the outermost commit and before invariants.
 *
 * - It is a transition, with hooks, timers and a record whose reason is "Automatic move". The entities that you saved
 *   or moved in that transaction follow it. A soft-deleted row does not move.
 * - If the rules refuse it, the row stays, and what rules and listeners wrote for it is rolled back to a savepoint.
 * - A row's 17th automatic move in a row throws `TransitionDepthError`, which shows the circle, and undoes the
 *   transaction. So does a chain of 1,000 in which each row's move sets off another's.
 * - A move along an edge whose events all need input is a fault of the definition. A schema that answers with a promise
 *   is not asked until the move.
 * - Every `update()` of the entity reads its rows first.
 */
export interface AutoMoveOptions<S extends State = State, G extends string = never, Model = ObjectLiteral> {
  readonly from: States<S | G>;
  readonly to: NoInfer<S>;
  /**
   * The relations that `when` reads. A write to one of their rows locks the parent first, and before that any ancestors
   * that watch the parent. Writes to several rows at different depths of one tree may still deadlock.
   */
  readonly watch?: readonly string[];
  /**
   * `false` leaves them unloaded, for a `when` that asks `change.related`. A write to one child then costs the same
   * however many siblings it has. On PostgreSQL a many-to-one or many-to-many relation is read even so, because its
   * rows have to be locked.
   */
  readonly load?: boolean;
  /**
   * Whether the move is due. Without it, it always is. What it writes stays, and the move is judged on the row as it
   * then is, without asking again.
   */
  when?(this: void, entity: Model, change: WatchedChange): boolean | PromiseLike<boolean>;
}

/** A checked automatic move. */
export interface AutoMove extends Watcher {
  readonly kind: "auto";
  readonly from: readonly State[];
  readonly to: State;
  readonly when: ((entity: object, change: WatchedChange) => unknown) | undefined;
}

const RELATIONS: Expected = {
  text: "a list of relations",
  fits: (value) => Array.isArray(value) && value.every((name) => typeof name === "string"),
};
const OPTIONS = { from: ANYTHING, to: ANYTHING, watch: RELATIONS, load: BOOLEAN, when: FUNCTION };

/** Reads the option `auto`. */
export function readAutoMoves(setting: EventSetting, list: unknown, faults: string[]): AutoMove[] {
  const { graph } = setting;
  if (!Array.isArray(list)) faults.push(`\`auto\` must look like [{ from, to, when }], not ${quote(list)}.`);
  return (Array.isArray(list) ? (list as unknown[]) : []).flatMap((given): AutoMove[] => {
    if (!isRecord(given) || given.to === undefined || listOf(given.from ?? []).length === 0) {
      faults.push(`An automatic move needs \`from\` and \`to\`, and ${quote(given)} lacks one.`);
      return [];
    }
    const subject = `The automatic move from ${quote(given.from)}`;
    const to = graph.resolve(given.to);
    const sources = listOf(given.from).flatMap((name) => {
      const states = graph.statesNamed(name);
      if (states.length === 0)
        faults.push(`An automatic move starts from ${quote(name)}, which is no state.${didYouMean(name, graph.names)}`);
      return graph.statesOf(name) ? states.filter((state) => state !== to) : states;
    });
    const from = [...new Set(sources)];
    const unfit = optionFaults(given, OPTIONS);
    faults.push(
      ...unfit.map((fault) => `${subject}: ${fault}`),
      ...systemMoveFaults(setting, from, given.to).map((fault) => `${subject} ${fault}`),
    );
    if (unfit.length > 0 || to === undefined) return [];
    const { watch = [], load = true, when } = given as Partial<AutoMove>;
    return [{ kind: "auto", from, to, watch: [...watch], load, when }];
  });
}
