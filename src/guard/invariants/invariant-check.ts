import type { EntityManager, ObjectLiteral } from "typeorm";
import type { Connection } from "../../database/internal";
import type { InvariantDeclaration } from "../../rules/declaration";
import { RowChange } from "../../rules/row-change";
import { isWarning, refuses } from "../../rules/violation";
import { inContext } from "../../rules/write-context";
import type { WriteContext } from "../../rules/write-context";
import type { GuardCore } from "../guard-core";
import { InvalidModelError } from "../guard-errors";
import type { RowViolation } from "../guard-errors";
import type { Row } from "../tables/guarded-table";
import { RowReader } from "../tables/row-reader";
import { loadLocked, lockedBy } from "./load-related";
import { dueFor, subjectOf } from "./read-ahead";
import type { Booking, ReadAhead, Subject } from "./read-ahead";
import { RelatedRows } from "./related-rows";

const broken = new WeakSet<InvalidModelError>();

/**
 * Runs the invariants of the booking at this position, and gives their warnings. A violation throws, and so fails the
 * whole transaction.
 */
export async function checkInvariants(reader: ReadAhead, position: number): Promise<RowViolation[]> {
  const { core, connection } = reader;
  const booking = reader.bookings[position]!;
  try {
    if (!reader.covers(booking)) return await checkAlone(core, connection, booking);
    const subject = await reader.take(position);
    return subject ? enforce(await judgeSubject(core, connection, booking, subject, false)) : [];
  } catch (error) {
    reader.forget();
    throw error;
  }
}

/** For a table that has an entity in report mode. */
async function checkAlone(core: GuardCore, connection: Connection, booking: Booking): Promise<RowViolation[]> {
  const { table, key, context } = booking;
  // In report mode neither the application's listeners nor its triggers hear of the check.
  const isQuiet = table.models.every(({ name }) => core.isReporting(name, context));
  const [row] = await new RowReader(connection, table, { virtual: true, listeners: !isQuiet }).readLocked([key]);
  const invariants = dueFor(row, booking);
  if (!row || invariants.length === 0) return [];

  const isReported = core.isReporting(row.model.name, context);
  const check = async (): Promise<RowViolation[]> => {
    const entity = await loadLocked(connection, row, lockedBy(connection, row, invariants), isQuiet);
    if (!entity) return [];
    return judgeSubject(core, connection, booking, await subjectOf(connection, row, entity, invariants), isReported);
  };
  if (!isReported) return enforce(await check());
  const found = (await connection.atomically(check).catch((error: unknown) => core.reportError(error))) ?? [];
  for (const violation of found.filter(refuses)) core.reportViolation(violation, context);
  return found.filter(isWarning);
}

function judgeSubject(
  core: GuardCore,
  connection: Connection,
  { context }: Booking,
  { row, entity, invariants, related }: Subject,
  isShielded: boolean,
): Promise<RowViolation[]> {
  return inContext(context, () =>
    connection.lend(
      (managerOf, onRule) => judgeInvariants(row, entity, invariants, { context, managerOf, onRule, related }),
      { ...core.terms, isShielded },
    ),
  );
}

/** Throws the violations, or gives the warnings. */
function enforce(found: readonly RowViolation[]): RowViolation[] {
  const violations = found.filter(refuses);
  if (violations.length === 0) return found.filter(isWarning);
  const error = new InvalidModelError(violations);
  broken.add(error);
  throw error;
}

export function isBrokenInvariant(error: unknown): error is InvalidModelError {
  return error instanceof InvalidModelError && broken.has(error);
}

interface Setting {
  readonly context: WriteContext;
  managerOf(this: void): EntityManager;
  readonly onRule?: RowChange["onRule"];
  /** One for each invariant. Without them it sees the stored rows, and none as touched. */
  readonly related?: readonly RelatedRows[];
}

/** Warnings are among what it gives. */
export async function judgeInvariants(
  row: Row,
  entity: ObjectLiteral,
  invariants: readonly InvariantDeclaration[],
  { context, managerOf, onRule, related }: Setting,
): Promise<RowViolation[]> {
  const { model, values } = row;
  const { shape, book } = model;
  const change = new RowChange({ shape, before: values, after: values, context, graphs: book.graphs });
  [change.managerOf, change.onRule] = [managerOf, onRule];
  const found: RowViolation[] = [];
  for (const [at, invariant] of invariants.entries()) {
    const violations = await (related?.[at] ?? new RelatedRows(undefined, row, invariant)).ask(managerOf, (queries) =>
      book.run(book.planInvariants([invariant]), entity, Object.assign(change, queries)),
    );
    for (const violation of [...violations, ...change.warnings])
      found.push({ ...violation, entityName: model.name, entityId: shape.entityId(values) });
  }
  return found;
}
