import type { ObjectLiteral } from "typeorm";
import { failureOf, Parameters } from "../../database/internal";
import type { Bind } from "../../database/internal";
import { fieldsLookingBack } from "./complete-proposals";
import { movesOf } from "./move";
import type { Proposal } from "./proposal";
import type { Sender } from "./row-write";
import { leftToLock, needLocks, NEEDS_LOCK, WRONG_GUESS } from "./unlocked-write";
import type { UnlockedRow } from "./unlocked-write";
import type { Write } from "./write";

/*
 * The statement that updates and records a row that is not locked. A named prepared statement would save its planning,
 * but not every pooler takes one.
 */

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

export function fitsOneStatement({ core }: Write, proposal: Proposal, moves = movesOf(proposal)): boolean {
  return proposal.isKept && moves.length <= 1 && !core.hooks.awaits(proposal, "inside");
}

export function oneStatement(write: Write, { row, isAsJudged, isGuess }: UnlockedRow, whole: WholeUpdate): Sender {
  const { core, connection } = write;
  const { table } = row.model;
  const condition = (bind: Bind): string => `${table.key.among([row.key], bind)} AND ${isAsJudged(bind)}`;
  /** The lock leaves out a row that row-level security keeps from updates. */
  const isStillAsJudged = async (lock: boolean): Promise<boolean> => {
    const reader = write.reader(table);
    try {
      return (await reader.readKeys(reader.where(condition), lock)).length > 0;
    } catch (error) {
      throw leftToLock(core, table, error);
    }
  };
  /** What rules say of a guess counts only if the guess is right. */
  const confirmGuess = async (): Promise<void> => {
    if (isGuess && !(await isStillAsJudged(false))) throw WRONG_GUESS;
  };
  return {
    isWhole: true,
    async judging(judge, [proposal]) {
      // The row and its history would have to be read at one moment.
      if (!fitsOneStatement(write, proposal!) || fieldsLookingBack(proposal!).length > 0) throw NEEDS_LOCK;
      try {
        if (!(await connection.withoutTransaction(judge))) throw NEEDS_LOCK;
      } catch (error) {
        if (error === NEEDS_LOCK) needLocks(table, whole.goals);
        else await confirmGuess();
        throw error;
      }
      if (write.isRefused) await confirmGuess();
    },
    async send(proposals) {
      const proposal = proposals[0]!;
      const moves = movesOf(proposal);
      if (!fitsOneStatement(write, proposal, moves)) throw NEEDS_LOCK;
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
        const isAnswer = connection.dialect.isAnswer(failureOf(error));
        if (!isAnswer) whole.doubt?.();
        const thrown = leftToLock(core, table, error);
        // A domain refuses a value before any row is compared, and an event may have made that value from the guess.
        if (isAnswer && thrown !== NEEDS_LOCK) await confirmGuess();
        throw thrown;
      }
      if (!record) {
        if (isGuess) throw WRONG_GUESS;
        if (!(await isStillAsJudged(true))) throw NEEDS_LOCK;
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
