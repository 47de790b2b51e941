import { uniqueId } from "../unique-id";
import type { Position } from "./position";

/** The root's checkpoints that are not on a position's branch, as ranges of ids. Ids sort by their time. */
export type Abandoned = readonly (readonly [first: string, until: string])[];

/** The task id and the key under which a checkpoint carries them. */
export const BRANCH = "__branch__";
export const ABANDONED = "__abandoned__";

/** A past position, for a new branch to start from. `keepsStep` says that its own step is not taken anew. */
export function leavingBranch(from: Position, keepsStep = false): Position {
  return { ...from, abandoned: [...(from.abandoned ?? []), [keepsStep ? `${from.id}0` : from.id, uniqueId()]] };
}

export function isAbandoned(abandoned: Abandoned | undefined, id: string | undefined): boolean {
  return id !== undefined && abandoned !== undefined && abandoned.some(([first, until]) => id >= first && id < until);
}
