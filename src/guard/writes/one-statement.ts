import type { ObjectLiteral } from "typeorm";
import { failureOf, hearsTransactions, Parameters } from "../../database/internal";
import type { Bind, Selector } from "../../database/internal";
import type { GuardCore } from "../guard-core";
import type { GuardedTable, Row } from "../tables/guarded-table";
import type { Key } from "../tables/table-key";
import { triggerRefusal } from "../triggers/triggers";
import { fieldsLookingBack } from "./complete-proposals";
import { movesOf } from "./move";
import type { Proposal } from "./proposal";
import type { Sender } from "./row-write";
import type { Write } from "./write";

/*
 * A write in one or two round trips instead of five. The row is not locked. One statement updates and records it, but
 * only if it is still as it was judged. A named prepared statement would save its planning, but not every pooler
 * takes one.
 */

/** Thrown, with nothing changed, where a call has to try the next way. */
export const TRY_NEXT = new Error("This write cannot be sent as one statement.");

/** A row that is not locked. */
export interface UnlockedRow {
  readonly row: Row;
  /** A condition that holds while the row is as the rules saw it. */
  isAsJudged(this: void, bind: Bind): string;
  /** It was not read, so it may also come to meet that condition later. */
  readonly isGuess?: boolean;
}

/** What a kind of write gives to its one statement. */
export interface WholeUpdate {
  /** The states that it leads to, and the other fields that it edits. */
  readonly goals: readonly unknown[];
  /** The UPDATE of the judged row, under this condition. */
  update(proposal: Proposal, condition: (bind: Bind) => string): [string, unknown[]];
  /** What to select of the written row. */
  returning(proposal: Proposal): string;
  /** Gives the proposal its stored row. The write is committed by now. */
  take(proposal: Proposal, record: ObjectLiteral): Promise<void> | void;
  /** Takes the place of `take` if a trigger has skipped the row. What else that did is committed, and must not be repeated. */
  skipped(proposal: Proposal): void;
  /** Hears that the statement got no answer, and so may be stored after all. */
  doubt?(): void;
}

/** By table: the goals whose rules were seen to use the database. The table itself is there if it takes no such statement. */
const needingLocks = new WeakMap<GuardedTable, Set<unknown>>();

function needLocks(table: GuardedTable, goals: readonly unknown[]): void {
  needingLocks.set(table, new Set([...(needingLocks.get(table) ?? []), ...goals]));
}

/** Whether a write has nothing that must happen inside a transaction, as far as its table and its goals tell. */
export function mayGoUnlocked(core: GuardCore, table: GuardedTable, goals: readonly unknown[]): boolean {
  const { dialect, dataSource } = core.database;
  if (dialect.rowVersion === undefined) return false;
  const needing = needingLocks.get(table);
  return (
    core.alwaysEnforces &&
    !core.bypass &&
    // A hook's write must take its one turn at once, or the write around it would not wait for it.
    !core.database.isLent &&
    !hearsTransactions(dataSource) &&
    (dataSource.options as { isolationLevel?: string }).isolationLevel === undefined &&
    !table.actsAtCommit &&
    !table.models.some(({ auditsAutomatic }) => auditsAutomatic) &&
    !(needing && (needing.has(table) || goals.some((goal) => needing.has(goal))))
  );
}

/** Reads a row with its version. */
export async function readUnlocked(
  write: Write,
  table: GuardedTable,
  key: Key,
  scope?: Selector,
): Promise<UnlockedRow | undefined> {
  const version = table.columnName(write.connection.dialect.rowVersion!);
  const reader = write.reader(table);
  let records: ObjectLiteral[];
  try {
    records = await reader.selectOne(key, scope, "version");
  } catch (error) {
    throw asNextWay(write.core, table, error);
  }
  // A foreign table gives this for every row, whatever becomes of it.
  if (String(records[0]?.version) === "0") {
    needLocks(table, [table]);
    throw TRY_NEXT;
  }
  const rows = reader.toRows(records);
  const [row] = Array.isArray(rows) ? rows : await rows;
  return row && { row, isAsJudged: (bind) => `${version} = ${bind(records[0]!.version)}` };
}

export function fitsOneStatement({ core }: Write, proposal: Proposal, moves = movesOf(proposal)): boolean {
  return proposal.isKept && moves.length <= 1 && !core.hooks.awaits(proposal, "inside");
}

export function oneStatement(write: Write, { row, isAsJudged, isGuess }: UnlockedRow, whole: WholeUpdate): Sender {
  const { core, connection } = write;
  const { table } = row.model;
  const condition = (bind: Bind): string => `${table.key.among([row.key], bind)} AND ${isAsJudged(bind)}`;
  return {
    isWhole: true,
    async judging(judge, [proposal]) {
      // The row and its history would have to be read at one moment.
      if (!fitsOneStatement(write, proposal!) || fieldsLookingBack(proposal!).length > 0) throw TRY_NEXT;
      if (await connection.withoutTransaction(judge)) return;
      needLocks(table, whole.goals);
      throw TRY_NEXT;
    },
    async send(proposals) {
      const proposal = proposals[0]!;
      const moves = movesOf(proposal);
      if (!fitsOneStatement(write, proposal, moves)) throw TRY_NEXT;
      const [update, parameters] = whole.update(proposal, condition);
      const { bind, values } = new Parameters(table.driver, parameters);
      const moved = `${update} RETURNING ${whole.returning(proposal)}`;
      const recorded = moves[0] && core.history?.insertFor(write, moves[0], "moved", bind);
      if (table.isAudited) proposal.stored = proposal.expected;
      const audited = table.isAudited && core.changes.insertFor(write, proposal, "moved", bind);
      const inserts = (recorded ? `, recorded AS (${recorded})` : "") + (audited ? `, audited AS (${audited})` : "");
      let record: ObjectLiteral | undefined;
      try {
        const sql = inserts ? `WITH moved AS (${moved})${inserts} SELECT * FROM moved` : moved;
        [record] = (await connection.execute(sql, values)).records as ObjectLiteral[];
      } catch (error) {
        if (!connection.dialect.isAnswer(failureOf(error))) whole.doubt?.();
        throw asNextWay(core, table, error);
      }
      if (!record) {
        if (isGuess || !(await mayStillUpdate(write, table, condition))) throw TRY_NEXT;
        needLocks(table, [table]);
        whole.skipped(proposal);
        return false;
      }
      const taking = whole.take(proposal, record);
      if (taking) await taking;
      connection.autocommitted(() => (write.warn(proposals), write.announce(moves)));
      return false;
    },
  };
}

/** Whether a row meets the condition. The lock leaves out one that row-level security keeps from updates. */
async function mayStillUpdate(write: Write, table: GuardedTable, condition: (bind: Bind) => string): Promise<boolean> {
  const reader = write.reader(table);
  try {
    return (await reader.readKeys(reader.where(condition), true)).length > 0;
  } catch (error) {
    throw asNextWay(write.core, table, error);
  }
}

/** What the locking way may get past, or has better words for, is left to it. */
function asNextWay(core: GuardCore, table: GuardedTable, error: unknown): unknown {
  const { dialect } = core.database;
  const failure = failureOf(error);
  if (dialect.isConflict(failure) || dialect.isMissingTable(failure) || dialect.isUnfitValue(failure)) return TRY_NEXT;
  if (!dialect.lacksRowVersion?.(failure)) return triggerRefusal(core, error);
  needLocks(table, [table]);
  return TRY_NEXT;
}
