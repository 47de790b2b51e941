import type { ObjectLiteral } from "typeorm";
import { failureOf, hearsTransactions } from "../../database/internal";
import type { Bind, Caller, Selector } from "../../database/internal";
import type { GuardCore } from "../guard-core";
import type { GuardedModel, GuardedTable, Row } from "../tables/guarded-table";
import type { Key } from "../tables/table-key";
import { publishing } from "../telemetry";
import type { WriteLabel } from "../telemetry";
import { triggerRefusal } from "../triggers/triggers";
import { inTurnOf } from "./entity-turns";
import { RememberedRow } from "./remembered-row";
import { Write } from "./write";

/*
 * A write in one or two round trips instead of five. The row is not locked: it is guessed or else read, and one
 * statement writes it only if it is still as it was judged.
 */

/** Thrown, with nothing changed, where a call has to take the lock after all. */
export const NEEDS_LOCK = new Error("This write cannot be sent as one statement.");
/** Thrown, with nothing changed, where a row is not as it was guessed. */
export const WRONG_GUESS = new Error("The row has to be read.");

/** A row that is not locked. */
export interface UnlockedRow {
  readonly row: Row;
  /** A condition that holds while the row is as the rules saw it. */
  isAsJudged(this: void, bind: Bind): string;
  /** It was not read, so it may never have met that condition, and may also come to meet it later. */
  readonly isGuess?: boolean;
}

/** One call's write of one row. */
export interface UnlockedCall<Result> {
  readonly model: GuardedModel;
  readonly key: Key;
  readonly scope?: Selector | undefined;
  /** The caller's copy of the row. */
  readonly entity: ObjectLiteral | undefined;
  /** It writes the copy's edits. Otherwise it is a transition, whose row becomes an entity. */
  readonly isSave: boolean;
  /** The row to try without reading it, if any. `remembered` is what the copy's snapshot makes of it. */
  guess(write: Write, remembered: UnlockedRow | undefined): UnlockedRow | undefined;
  /** Decides, judges and writes. It gets no row if there is none. */
  run(write: Write, found: UnlockedRow | undefined): Promise<Result>;
}

/** By table: the goals whose rules were seen to use the database. The table itself is there if it takes no such statement. */
const needingLocks = new WeakMap<GuardedTable, Set<unknown>>();

export function needLocks(table: GuardedTable, goals: readonly unknown[]): void {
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

/** Gives `undefined`, having changed nothing, if the call has to take the lock after all. */
export function writeUnlocked<Result>(
  core: GuardCore,
  label: WriteLabel,
  call: UnlockedCall<Result>,
): Promise<Result | undefined> {
  const run = async ({ connection, borrowed }: Caller, onBegin?: (write: Write) => void) => {
    if (borrowed || connection.runner.isTransactionActive) return undefined;
    const begin = (): Write => {
      const write = new Write(core, connection);
      write.showsRows = !call.isSave;
      onBegin?.(write);
      return write;
    };
    // TypeORM too would see what the caller does to its entity until then.
    await connection.runner.connect();
    const remembered = call.entity && RememberedRow.of(call.model, call.entity, call.key);
    let write = begin();
    const guess = call.guess(write, remembered?.isTrusted ? asGuess(remembered, call.scope) : undefined);
    try {
      if (guess) {
        try {
          return await call.run(write, guess);
        } catch (error) {
          if (error !== WRONG_GUESS) throw error;
          remembered?.doubt();
          write = begin();
        }
      }
      return await call.run(write, await readUnlocked(write, call, remembered?.isTrusted ? undefined : remembered));
    } catch (error) {
      if (error !== NEEDS_LOCK) throw error;
      return undefined;
    }
  };
  // A save that overtook an earlier one could find nothing to write, and then be overwritten by it.
  const inOrder = (caller: Caller, onBegin?: (write: Write) => void): Promise<Result | undefined> =>
    call.isSave ? inTurnOf(call.entity!, () => run(caller, onBegin)) : run(caller, onBegin);
  return publishing(label, (onBegin) => core.database.using(undefined, (caller) => inOrder(caller, onBegin)), Boolean);
}

function asGuess({ row, isCurrent }: RememberedRow, scope: Selector | undefined): UnlockedRow | undefined {
  if (!scope) return { row, isAsJudged: isCurrent, isGuess: true };
  if (scope.parameters.length > 0 || scope.prefix) return undefined;
  return { row, isAsJudged: (bind) => `${isCurrent(bind)} AND (${scope.condition})`, isGuess: true };
}

/** Reads a row with its version, and learns whether `untried` would have been a good guess. */
async function readUnlocked(
  write: Write,
  { model: { table }, key, scope }: UnlockedCall<unknown>,
  untried: RememberedRow | undefined,
): Promise<UnlockedRow | undefined> {
  const version = table.columnName(write.connection.dialect.rowVersion!);
  const reader = write.reader(table);
  let records: ObjectLiteral[];
  try {
    records = await reader.selectOne(key, scope, "version", untried && ((bind) => untried.questions(bind)));
  } catch (error) {
    throw leftToLock(write.core, table, error);
  }
  // A foreign table gives this for every row, whatever becomes of it.
  if (String(records[0]?.version) === "0") {
    needLocks(table, [table]);
    throw NEEDS_LOCK;
  }
  const rows = reader.toRows(records);
  const [row] = Array.isArray(rows) ? rows : await rows;
  if (row) untried?.learn(row);
  return row && { row, isAsJudged: (bind) => `${version} = ${bind(records[0]!.version)}` };
}

/** What the locking way may get past, or has better words for, is left to it. */
export function leftToLock(core: GuardCore, table: GuardedTable, error: unknown): unknown {
  const { dialect } = core.database;
  const failure = failureOf(error);
  if (dialect.isConflict(failure) || dialect.isMissingTable(failure) || dialect.isUnfitValue(failure))
    return NEEDS_LOCK;
  if (!dialect.lacksRowVersion?.(failure)) return triggerRefusal(core, error);
  needLocks(table, [table]);
  return NEEDS_LOCK;
}
