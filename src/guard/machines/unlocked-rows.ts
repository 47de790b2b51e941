import { hasListeners } from "../../database/internal";
import type { Bind } from "../../database/internal";
import { openMoves } from "../../rules/complete-move";
import { coversEdge } from "../../rules/declaration";
import type { GuardCore } from "../guard-core";
import { isComputed } from "../tables/field";
import { among } from "../tables/table-key";
import { completeProposals } from "../writes/complete-proposals";
import { planOf } from "../writes/judge";
import { fitsOneStatement, oneStatement } from "../writes/one-statement";
import type { Proposal } from "../writes/proposal";
import type { Sender } from "../writes/row-write";
import { mayGoUnlocked, NEEDS_LOCK } from "../writes/unlocked-write";
import type { UnlockedRow } from "../writes/unlocked-write";
import type { Write } from "../writes/write";
import { skipError } from "./skipped-rows";
import type { SingleTransition, TransitionRequest } from "./transition-request";

/* How a transition comes by a row that it does not lock, and writes it in one statement. */

/** Whether a call has nothing that must happen inside a transaction, as far as can be told beforehand. */
export function mayMoveUnlocked(core: GuardCore, { request, idempotencyKey }: SingleTransition): boolean {
  const { table, name } = request.status;
  return (
    mayGoUnlocked(core, table, [request.to]) &&
    idempotencyKey === undefined &&
    !request.changesTree &&
    !table.models.some(({ metadata }) => hasListeners(metadata, "Update")) &&
    !table.models.some((model) => core.recorders.some((recorder) => recorder.records(model, name)))
  );
}

/** Where the graph alone decides, only the status matters, and it can often be guessed without reading the row. */
export function guessRow(write: Write, call: SingleTransition): UnlockedRow | undefined {
  const { request, address, scope } = call;
  const { model, table, member, column } = request.status;
  const key = address.key!;
  const from = request.likelySource(address.entity);
  if (
    from === undefined ||
    (scope && !scope.isWholeTenant) ||
    table.models.length > 1 ||
    key.some((part) => typeof part !== "string")
  )
    return undefined;
  // A rule needs the row.
  if (request.status.declaration.rules.some((rule) => coversEdge(rule, from, request.to))) return undefined;
  const row = { model, key, values: model.shape.members.map((field) => (field === member ? from : undefined)) };
  const proposal = request.propose(row, write.context, address.entity);
  // An event's code needs the row. Stamps alone are added at once.
  if (openMoves(model.book, proposal.change, false).length > 0) return undefined;
  void completeProposals(write, [proposal]);
  if (!fitsOneStatement(write, proposal) || planOf(proposal).length > 0) return undefined;
  // The record of a change needs the old value.
  const isUnread = (field: string): boolean =>
    field !== member.path && model.audited.includes(model.shape.indexOf(field));
  if (proposal.change.dirtyFields.some(isUnread)) return undefined;
  const filled = model.book.hasRequirements ? requirementsAsSql(proposal) : [];
  if (!filled) return undefined;
  if (scope) filled.push(scope.condition);
  // The record takes the key as it was given, so that must be how the database spells it.
  const columns = [...table.key.selections, table.columnName(column.databaseName)];
  const isAsJudged = (bind: Bind): string => [among(columns, [[...key, String(from)]], bind), ...filled].join(" AND ");
  return { row, isAsJudged, isGuess: true };
}

/** The conditions under which a row that was not read has what its states require, if SQL can tell. */
function requirementsAsSql({ model: { shape, table, book }, change }: Proposal): string[] | undefined {
  // The row's other states are not known.
  const others = [...book.graphs.values()].filter(({ field }) => field !== change.facts.moving);
  if (others.some(({ requirements }) => requirements.length > 0)) return undefined;
  const unread = book
    .requiredFields(change)
    .filter((field) => !change.isDirty(field))
    .map((field) => shape.member(field)!);
  const columns = unread.flatMap((field) => field.columns);
  if (
    unread.some(({ parts }) => parts[0]!.kind === "json") ||
    columns.some((one) => one.transformer ?? isComputed(one))
  )
    return undefined;
  return columns.map(({ databaseName }) => `CAST(${table.columnName(databaseName)} AS text) <> ''`);
}

export function unlockedSender(write: Write, found: UnlockedRow, request: TransitionRequest): Sender {
  const reader = write.reader(request.status.table);
  return oneStatement(write, found, {
    goals: [request.to],
    update(proposal, condition) {
      const completed = request.completedAs(proposal);
      if (completed.changesTree) throw NEEDS_LOCK;
      return completed.update(write.core.net, condition);
    },
    returning: () => reader.selectList,
    skipped(proposal) {
      throw skipError(request.completedAs(proposal), found.row);
    },
    async take(proposal, record) {
      [proposal.stored] = await reader.toRows([record]);
    },
  });
}
