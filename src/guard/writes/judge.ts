import type { EntityManager, ObjectLiteral } from "typeorm";
import { runCoroutine } from "../../base/coroutine";
import type { Coroutine } from "../../base/coroutine";
import type { Connection, LoanTerms } from "../../database/internal";
import { UNKNOWN_INPUT } from "../../rules/firing";
import { isViolation } from "../../rules/rule-book";
import type { Step } from "../../rules/rule-book";
import { setSnapshot } from "../../rules/snapshot";
import { TENANT_RULE } from "../../rules/violation";
import type { Violation } from "../../rules/violation";
import type { RowViolation } from "../guard-errors";
import { RelationField } from "../tables/field";
import type { Proposal } from "./proposal";
import { withVirtualColumns } from "./virtual-columns";

/** What judging a proposal takes. A write that changes nothing breaks no rule. */
export function planOf({ change, model }: Proposal): Step[] {
  const isIdle = change.operation === "update" && change.dirtyFields.length === 0 && !change.facts.moving;
  return isIdle ? model.book.planIdle(change) : model.book.plan(change);
}

/** A real instance that shows the row as the write would leave it. */
export function proposedEntity(
  { change, model: { shape }, shownValues, source }: Proposal,
  managerOf: () => EntityManager,
): ObjectLiteral {
  const entity = shape.buildModel(shownValues, source);
  if (shape.hasRelations) {
    shape.members.forEach(
      (field, at) => field instanceof RelationField && field.loadLazilyBy(entity, change.after[at], managerOf),
    );
  }
  if (change.before) setSnapshot(entity, { shape, values: change.before });
  return entity;
}

/** A `set` whose input is yet to be given may fill any empty field, so a rule that reads one is passed over. */
function withholdingUnfilled({ additions, model: { book, shape } }: Proposal, entity: ObjectLiteral): ObjectLiteral {
  for (const [name, { event, input }] of additions.firings) {
    if (input !== UNKNOWN_INPUT || !book.graphs.get(name)!.events.get(event!)?.set) continue;
    const empty = shape.members.filter(
      (field, at) => !shape.isKeptUp(at) && [null, ""].includes(field.get(entity) as never),
    );
    for (const field of empty) field.withhold(entity, UNKNOWN_INPUT);
    break;
  }
  return entity;
}

/** Runs the steps on such an instance. */
export async function runSteps(
  proposal: Proposal,
  steps: readonly Step[],
  managerOf: () => EntityManager,
  stopAtFirst?: boolean,
): Promise<Violation[]> {
  return runCoroutine(runningSteps(proposal, steps, managerOf, stopAtFirst));
}

function* runningSteps(
  proposal: Proposal,
  steps: readonly Step[],
  managerOf: () => EntityManager,
  stopAtFirst?: boolean,
): Coroutine<Violation[]> {
  const { change, model, before } = proposal;
  const build = (): ObjectLiteral => withholdingUnfilled(proposal, proposedEntity(proposal, managerOf));
  change.managerOf = managerOf;
  if (!model.table.columns.hasVirtual || !before?.key.length)
    return yield* model.book.running(steps, build(), change, stopAtFirst);
  const run = (entity: ObjectLiteral): Promise<Violation[]> => model.book.run(steps, entity, change, stopAtFirst);
  return (yield withVirtualColumns(before, build, managerOf, run)) as Violation[];
}

/** The key of another tenant's row, which an upsert has met, is left out. */
export function inRow(proposal: Proposal, violation: Violation): RowViolation {
  return {
    ...violation,
    path: [...proposal.path, ...violation.path],
    entityName: proposal.model.name,
    entityId: violation.rule === TENANT_RULE && violation.field === null ? null : proposal.entityId,
  };
}

/** A new row has its key by now. */
export function warningsOf(proposal: Proposal): RowViolation[] {
  const { change, model, stored } = proposal;
  return change.warnings.map((warning) => ({
    ...inRow(proposal, warning),
    ...(stored && !proposal.before && { entityId: model.shape.entityId(stored.values) }),
  }));
}

/**
 * Fills in each proposal's `violations`, inside the write's transaction. It gives a promise only if a user's rule has
 * to run. Under terms that shield the write, whatever a rule throws is reported, and cannot spoil the transaction.
 */
export function judge(
  connection: Connection,
  proposals: readonly Proposal[],
  terms: LoanTerms,
): Promise<void> | undefined {
  const open: [Proposal, Step[]][] = [];
  for (const proposal of proposals) {
    if (proposal.violations) continue;
    const steps = planOf(proposal);
    // Until the database has worked out every value, only a graph's refusal is certain.
    if (!proposal.isPlain && !proposal.stored && !steps.some(isViolation)) continue;
    if (steps.every(isViolation)) proposal.violations = steps;
    else open.push([proposal, steps]);
  }
  if (open.length === 0) return undefined;

  return terms.isShielded ? judgeShielded(connection, open, terms) : runLent(connection, open, terms);
}

function runLent(connection: Connection, open: [Proposal, Step[]][], terms: LoanTerms): Promise<void> {
  return connection.lend((managerOf, begin) => runCoroutine(judging(open, managerOf, begin)), terms, true);
}

function* judging(
  open: [Proposal, Step[]][],
  managerOf: () => EntityManager,
  begin: (culprit: () => string) => void,
): Coroutine<void> {
  for (const [proposal, steps] of open) {
    proposal.change.onRule = begin;
    proposal.violations = yield* runningSteps(proposal, steps, managerOf);
  }
}

async function judgeShielded(connection: Connection, open: [Proposal, Step[]][], terms: LoanTerms): Promise<void> {
  for (const [proposal, steps] of open) {
    proposal.violations = steps.filter(isViolation);
    await connection
      .atomically(() => runLent(connection, [[proposal, steps]], terms))
      .catch((error: unknown) => terms.report(error));
  }
}
