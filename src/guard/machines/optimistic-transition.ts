import type { ObjectLiteral } from "typeorm";
import type { Connection } from "../../database/connection";
import { failureOf } from "../../database/dialect";
import { Parameters } from "../../database/parameters";
import type { GuardCore } from "../guard-core";
import type { GuardedTable } from "../tables/guarded-table";
import { hasListeners } from "../../database/listeners";
import { triggerRefusal } from "../triggers/triggers";
import { movesOf } from "../writes/move";
import type { Proposal } from "../writes/proposal";
import { Write } from "../writes/write";
import type { Settled, SingleTransition } from "./transition-write";

/** By table: the target states whose rules were seen to use the database, and so need a transaction. */
const needingLocks = new WeakMap<GuardedTable, Set<unknown>>();

/** Whether a call has nothing that must happen inside a transaction, as far as can be told beforehand. */
export function mayGoUnlocked(core: GuardCore, { request: { target, to }, idempotencyKey }: SingleTransition): boolean {
  const { table, field } = target;
  return (
    core.database.dialect.rowVersion !== undefined &&
    idempotencyKey === undefined &&
    core.options.mode === undefined &&
    !core.bypass &&
    !table.hasInvariants &&
    !needingLocks.get(table)?.has(to) &&
    table.models.every(
      (model) =>
        !hasListeners(model.metadata, "Update") &&
        core.recorders.every((other) => other === core.history || !other.records(model, field)),
    )
  );
}

/**
 * A transition in two round trips instead of five: read the row with its version, run the rules, and send one statement
 * that updates the row and records it, only if the version is still the same. Gives `undefined`, having changed
 * nothing, if the call has to take the lock after all.
 */
export function transitionUnlocked(
  core: GuardCore,
  call: SingleTransition,
  onWrite: (write: Write) => void,
): Promise<Settled | undefined> {
  const { database, history } = core;
  const { table } = call.request.target;
  const version = table.columnName(database.dialect.rowVersion!);
  const giveUp = (): undefined =>
    void needingLocks.set(table, (needingLocks.get(table) ?? new Set()).add(call.request.to));

  return database.using(undefined, async (link) => {
    const { connection } = link;
    if (link.borrowed || connection.runner.isTransactionActive) return undefined;
    const write = new Write(core, connection);
    onWrite(write);
    const reader = write.reader(table);
    const selector = reader.byKeys([call.address.key!], call.scope);
    const select = reader.selectSql(`${table.selectList}, ${version} AS version`, selector, false);
    // Whatever is wrong, the other path names it. A view, for one, has no version column.
    const read = await connection.execute(select, selector.parameters as unknown[]).catch(() => undefined);
    if (!read) return undefined;
    const [row] = await reader.toRows(read.records as ObjectLiteral[]);
    if (!row) return { outcome: "not_found" };

    const request = call.request.for(row);
    call.seen = { from: request.target.stateOf(row), to: request.to };
    const outcome = request.settledAs(row);
    if (outcome) return outcome === "conflict" ? { outcome } : { outcome, row, written: [request.target.columnName] };
    const proposal = request.propose(row, write.context, call.address.entity);
    const moves = movesOf(proposal);
    if (!proposal.isKept || moves.length > 1 || core.hooks.awaits(proposal, "inside")) return undefined;
    if (!(await judgeUnlocked(write, proposal))) return giveUp();
    write.stopIfRefused();

    const seen: unknown = (read.records[0] as ObjectLiteral).version;
    const [updateSql, parameters] = request.update(
      core.net,
      (bind) => `${table.key.among([row.key], bind)} AND ${version} = ${bind(seen)}`,
    );
    const { bind, values } = new Parameters(table.driver, parameters);
    let sql = `${updateSql} RETURNING ${table.selectList}`;
    if (history)
      sql = `WITH moved AS (${sql}), recorded AS (${history.insertFor(write, moves[0]!, "moved", bind)}) SELECT * FROM moved`;
    const [stored] = await reader.toRows(await send(core, connection, sql, values));
    if (!stored) return undefined;

    proposal.readStored(stored);
    connection.autocommitted(link, () => write.announce(moves));
    return { outcome: "applied", row: stored, written: [...request.assignments.keys()] };
  });
}

/** `false` if a rule used the database. It did so in a transaction, as promised, but without the lock. */
async function judgeUnlocked(write: Write, proposal: Proposal): Promise<boolean> {
  const { connection } = write;
  let started: Promise<unknown> | undefined;
  connection.onBorrow = () =>
    (started ??= connection.lock.hold(undefined, () => connection.start()).catch(() => undefined));
  try {
    await write.check([proposal]);
  } catch (error) {
    if (!started) throw error;
  } finally {
    connection.onBorrow = undefined;
    await started;
    while (connection.log.depth > 0) await connection.rollBack();
  }
  return !started;
}

async function send(core: GuardCore, connection: Connection, sql: string, values: unknown[]): Promise<ObjectLiteral[]> {
  try {
    return (await connection.execute(sql, values)).records as ObjectLiteral[];
  } catch (error) {
    const { dialect } = connection;
    if (dialect.isConflict(failureOf(error)) || dialect.isMissingTable(failureOf(error))) return [];
    throw triggerRefusal(core, error);
  }
}
