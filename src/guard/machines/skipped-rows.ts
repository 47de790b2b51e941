import { quote } from "../../base/message-text";
import { WriteConflictError } from "../../database/internal";
import type { Row } from "../tables/guarded-table";
import type { Write } from "../writes/write";
import type { TransitionRequest } from "./transition-request";

/* A database trigger may leave a row out of an UPDATE without an error. Such a row must not be reported as moved. */

export function skipError({ status, to }: TransitionRequest, row: Row): WriteConflictError {
  const facts = { entityName: row.model.name, entityId: row.model.shape.entityId(row.values), fields: [status.name] };
  const what = `${facts.entityName} ${quote(facts.entityId)} from moving to ${quote(to)}`;
  return new WriteConflictError(
    `A database trigger has kept ${what}. It is still in ${quote(status.stateOf(row))}.`,
    facts,
  );
}

/** For an UPDATE that counted too few of these locked rows. A trigger may also have written them in its own way. */
export async function refuseSkipped(write: Write, request: TransitionRequest, rows: readonly Row[]): Promise<void> {
  const { status, to } = request;
  const stored = await write.reader(status.table).readAgain(rows);
  const skipped = rows.find(
    (row, at) => status.stateOf(row) !== to && stored[at] && status.stateOf(stored[at]) === status.stateOf(row),
  );
  if (skipped) throw skipError(request, skipped);
}
