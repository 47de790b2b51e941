import type { Connection } from "../../database/internal";
import type { WriteContext } from "../../rules/write-context";
import type { GuardedModel } from "../tables/guarded-table";
import type { Proposal } from "./proposal";

/** One stored change of one status field of one row. */
export interface Move {
  readonly proposal: Proposal;
  readonly field: string;
  /** `null` for a new row. */
  readonly from: unknown;
  readonly to: unknown;
  readonly event: string | undefined;
  /** What the event's schema gave. */
  readonly input: unknown;
}

/** The write that some moves belong to. */
export interface MoveOrigin {
  readonly connection: Connection;
  readonly context: WriteContext;
  /** The rules were skipped. */
  readonly isForced: boolean;
  /** `context`, checked and in the form in which it is stored. */
  storedContext(model: GuardedModel): StoredContext;
}

export interface StoredContext {
  readonly actorId: string | null;
  readonly tenant: string | null;
  readonly reason: string | null;
  /** As JSON. */
  readonly metadata: string | null;
}

/** Adds them to `moves`, if given. */
export function movesOf(proposal: Proposal, moves: Move[] = []): Move[] {
  const { change, model } = proposal;
  for (const field of model.book.graphs.keys()) {
    const isMoving = change.facts.moving === field;
    if (!isMoving && !change.dirtyFields.includes(field)) continue;
    const index = model.shape.indexOf(field);
    const firing = change.firingOf(field);
    moves.push({
      proposal,
      field,
      from: change.before?.[index] ?? null,
      to: change.after[index],
      event: firing?.event ?? (isMoving ? change.facts.event : undefined),
      input: firing?.input,
    });
  }
  return moves;
}
