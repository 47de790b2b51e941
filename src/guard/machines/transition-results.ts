import type { State } from "../../rules/status-graph";
import type { Violation } from "../../rules/violation";
import type { RowViolation } from "../guard-errors";

export interface TransitionResult<Entity = object, S extends State = State> {
  outcome: "applied" | "already";
  /** The state that the row was found in. */
  from: S;
  to: S;
  entity: Entity;
}

/** A lost race that the database reports is a `"conflict"` too, but inside your own transaction it always throws. */
export type TryTransitionResult<Entity = object, S extends State = State> =
  | TransitionResult<Entity, S>
  | { outcome: "refused"; from: S; to: S; violations: readonly RowViolation[] }
  | { outcome: "conflict"; from: S | undefined; to: S }
  | { outcome: "not_found"; to: S };

export interface TransitionManyResult {
  applied: number;
  already: number;
  refused: { entityId: unknown; violations: RowViolation[] }[];
}

/**
 * One way out of a row's state, and whether the rules would let it go that way now. Of an event's targets, only the one
 * that it would take is allowed. Automatic moves are not foreseen.
 *
 * A choice is not refused for want of input: a rule that reads `change.input` is passed over, and `set` does not run.
 * For an event that has a `set`, `required` is not checked, and a rule that reads a field which is `null` or `""` is
 * passed over too. Other fields are judged as they stand, even if `set` would replace them.
 */
export interface Choice<S extends State = State, E extends string = string> {
  to: S;
  /** `null` for an edge that no event names. */
  event: E | null;
  allowed: boolean;
  violations: Violation[];
  /** That of the event, or else of the target, if the graph has one. */
  label?: string;
  /** Whether the event's schema refuses `undefined`. It is there for an event that has a schema. */
  needsInput?: boolean;
}
