import type { QueryRunner } from "typeorm";
import { quote } from "../../base/message-text";
import { failureOf, isInTransaction, WriteConflictError } from "../../database/internal";
import type { GuardCore } from "../guard-core";
import { InvalidModelError, RowNotFoundError } from "../guard-errors";
import type { Row } from "../tables/guarded-table";
import type { WriteLabel } from "../telemetry";
import { EntityCopy } from "../tracking/entity-copy";
import { instanceOf } from "../tracking/instance-of";
import { guardedWrite } from "../writes/guarded-write";
import { warningsOf } from "../writes/judge";
import type { Proposal } from "../writes/proposal";
import { NEEDS_LOCK, writeUnlocked } from "../writes/unlocked-write";
import type { Write } from "../writes/write";
import { moveRows } from "./move-rows";
import type { MoveOptions } from "./move-rows";
import { decideRows, mayBeRivals } from "./repeated-events";
import type { SingleTransition } from "./transition-request";
import type { TransitionResult, TryTransitionResult } from "./transition-results";
import { guessRow, mayMoveUnlocked, unlockedSender } from "./unlocked-rows";

/** `row` is the row as it will be committed. Hooks may change it until then. */
type Settled = { readonly outcome: "applied" | "already"; row: Row } | { readonly outcome: "conflict" | "not_found" };

/** Carries an outcome out of the transaction, which must not commit. */
class Abandoned extends Error {
  constructor(readonly settled: Settled) {
    super(settled.outcome);
  }
}

/** Makes one transition. A refusal, a conflict and a missing row are outcomes. */
export async function tryTransition(
  core: GuardCore,
  runner: QueryRunner | undefined,
  call: SingleTransition,
): Promise<TryTransitionResult> {
  // After the database's own conflict a caller's transaction is lost, which no outcome may hide.
  const isOwnTransaction = !(runner && isInTransaction(runner)) && !core.database.isLent;
  try {
    return await runTransition(core, runner, call);
  } catch (error) {
    if (error instanceof InvalidModelError && call.seen)
      return { outcome: "refused", ...call.seen, violations: error.violations };
    if (error instanceof WriteConflictError && isOwnTransaction)
      return { outcome: "conflict", from: call.seen?.from, to: call.request.to };
    throw error;
  }
}

/** The same, but those three are errors. */
export async function transitionOrThrow(
  core: GuardCore,
  runner: QueryRunner | undefined,
  call: SingleTransition,
): Promise<TransitionResult> {
  const result = await runTransition(core, runner, call);
  if ("entity" in result) return result;
  const { status, from, event } = call.request;
  const facts = { entityName: status.metadata.name, entityId: call.address.id };
  if (result.outcome === "not_found") throw new RowNotFoundError(facts.entityName, facts.entityId);
  const why =
    from === undefined || from === result.from
      ? `but not by the event ${quote(event)}`
      : `not in ${quote(from)} as expected`;
  const message = `${facts.entityName} ${quote(facts.entityId)} is in ${quote(result.from)}, ${why}.`;
  throw new WriteConflictError(message, { ...facts, fields: [status.name] });
}

/** Goes by the cheapest safe way. Refusals and the database's conflicts are thrown. */
export async function runTransition(
  core: GuardCore,
  runner: QueryRunner | undefined,
  call: SingleTransition,
): Promise<TryTransitionResult> {
  const { address, request } = call;
  if (!address.key) return { outcome: "not_found", to: request.to };

  const label = { entityName: request.status.model.name, operation: "transition" };
  let settled: Settled;
  try {
    const unlocked = !runner && mayMoveUnlocked(core, call) ? await moveUnlocked(core, label, call) : undefined;
    settled = unlocked ?? (await moveLocked(core, runner, label, call));
  } catch (error) {
    throw await core.constraints.explainMove(error, runner, request, address.id);
  }
  if (settled.outcome === "not_found") return { outcome: "not_found", to: request.to };
  if (!("row" in settled)) return { outcome: "conflict", ...call.seen! };
  const { from, to } = call.seen!;
  return { outcome: settled.outcome, from, to, entity: address.entity ?? instanceOf(settled.row) };
}

function moveLocked(
  core: GuardCore,
  runner: QueryRunner | undefined,
  label: WriteLabel,
  call: SingleTransition,
): Promise<Settled> {
  const { table } = call.request.status;
  return guardedWrite(core, runner, label, async (write) => {
    write.showsRows = true;
    let row: Row | undefined;
    try {
      [row] = await write.lock(table, [call.address.key!], call.scope);
    } catch (error) {
      if (!write.connection.dialect.isUnfitValue(failureOf(error))) throw error;
    }
    const settled = await moveRow(write, call, row);
    if (!("row" in settled)) throw new Abandoned(settled);
    return settled;
  }).catch((error: unknown) => (error instanceof Abandoned ? error.settled : Promise.reject(error)));
}

/** Gives `undefined`, having changed nothing, if the call has to take the lock after all. */
async function moveUnlocked(core: GuardCore, label: WriteLabel, call: SingleTransition): Promise<Settled | undefined> {
  const { request, address, scope } = call;
  let isGuess: boolean | undefined;
  const settled = await writeUnlocked(core, label, {
    model: request.status.model,
    key: address.key!,
    scope,
    entity: address.entity,
    isSave: false,
    // Any outcome but a move sends no statement, and so nothing would show a guess to be wrong.
    guess: (write, remembered) =>
      guessRow(write, call) ??
      (remembered && request.decide(remembered.row).outcome === "move" ? remembered : undefined),
    run(write, found) {
      call.seen = undefined;
      isGuess = found?.isGuess;
      return moveRow(write, call, found?.row, (toward) => unlockedSender(write, found!, toward));
    },
  });
  if (!settled && isGuess) call.seen = undefined;
  return settled;
}

/** Decides what the call means for its row, and carries that out. The caller's entity follows the row. */
async function moveRow(
  write: Write,
  call: SingleTransition,
  row: Row | undefined,
  senderFor?: MoveOptions["senderFor"],
): Promise<Settled> {
  if (!row) return { outcome: "not_found" };
  const { core, connection } = write;
  const { request, address, idempotencyKey } = call;
  let decision = request.decide(row);
  if (mayBeRivals(request, row, decision)) {
    if (senderFor) throw NEEDS_LOCK;
    decision = (await decideRows(connection, request, [row]))[0]!;
  }
  const { outcome, from, to } = decision;
  let proposed: Proposal | undefined;
  // An event's rules may yet choose another target.
  call.seen =
    request.event === undefined
      ? { from, to }
      : {
          from,
          get to() {
            return proposed ? request.targetIn(proposed) : to;
          },
        };
  const isRepeat =
    idempotencyKey !== undefined && !(await core.history!.claim(connection, row, request.status.name, idempotencyKey));
  if (outcome === "conflict" && !isRepeat) return { outcome };

  const isDone = isRepeat || outcome === "already";
  const move = isDone
    ? undefined
    : await moveRows(write, request.toward(to), [row], {
        source: address.entity,
        senderFor,
        onProposed: (proposal) => (proposed = proposal),
      });
  const written = [...(move?.written ?? [request.status.column.databaseName])];
  const settled: Settled = { outcome: move ? "applied" : "already", row };
  const follow = (latest: Row, columns = written): void => {
    settled.row = latest;
    const copy = address.entity && new EntityCopy(address.entity, latest.model.shape, []);
    copy?.adopt(latest, columns);
    if (copy && connection.depth > 0) connection.log.add({ undo: () => copy.undo() });
  };
  if (move) [move.moved[0]!.onRewritten, call.warnings] = [follow, warningsOf(move.moved[0]!)];
  if (row.model.hasAutoMoves)
    core.automatic.follow(write, row.model.table, row.model.identity(row.values), (latest) => follow(latest, []));
  follow(move?.moved[0]!.stored ?? row);
  return settled;
}
