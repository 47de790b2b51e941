import type { DataSource, EntityManager, QueryRunner } from "typeorm";
import { TransactionAbortedError } from "../database-errors";
import type { Execute, ManagerCall } from "./access";
import { isBorrowersScope, LentTransaction } from "./lent-transaction";
import { linkOf } from "./link";
import type { Link } from "./link";
import { Loan } from "./loan";
import { leftOpen } from "./transaction";
import { runnerOf } from "../typeorm/internals";
import type { Builder } from "../typeorm/internals";

/*
 * The unguarded calls that a rule or a hook makes. Each takes one turn for all its statements, so that the write waits
 * for it whether or not it is awaited.
 */

/** The loan that a call on a manager or a builder belongs to. */
export function loanFor(called: { queryRunner?: QueryRunner | undefined; connection: DataSource }): Loan | undefined {
  const { queryRunner, connection: dataSource } = called;
  if (!queryRunner) return Loan.around(({ connection }) => connection.dataSource === dataSource);
  const link = linkOf(queryRunner);
  // The code may also reach for its caller's runner, as an ambient transaction's repositories do.
  return link && (link.loan ?? callersLoan(link));
}

function callersLoan({ scope }: Link): Loan | undefined {
  const { loan } = scope;
  // For a builder's listeners that runner is their own, and a save on it has its transaction events.
  return isBorrowersScope(scope) && loan instanceof Loan && loan.terms && loan.begun > 0 ? loan : undefined;
}

function linkFor(loan: Loan, runner: QueryRunner | undefined): Link {
  const link = linkOf(runner && linkOf(runner)!.loan ? runner : loan.lend())!;
  if (link.failure) throw link.failure;
  link.hasWritten = true;
  return link;
}

/** `save` and its kin get a savepoint, in place of the transaction that they would have had. */
export async function lentPersist(loan: Loan, manager: EntityManager, run: ManagerCall): Promise<unknown> {
  const link = linkFor(loan, manager.queryRunner);
  return link.atomically(() => run(link.runner.manager), { announced: false });
}

export async function lentStatement(loan: Loan, builder: Builder, run: Execute): Promise<unknown> {
  const given = runnerOf(builder);
  const link = linkFor(loan, given);
  return link.hold(() => run(given === link.runner ? builder : builder.clone().setQueryRunner(link.runner)));
}

/** The callback gets a runner of its own, which ends with it. */
export async function lentTransaction(loan: Loan, manager: EntityManager, run: ManagerCall): Promise<unknown> {
  return linkFor(loan, manager.queryRunner).hold(async (scope) => {
    // A runner may be used inside a write that its hook makes, and so in a loan further in.
    const around = scope.loan instanceof Loan ? scope.loan : loan;
    const link = linkOf(around.lend(true))!;
    const transaction = new LentTransaction(link, around, scope);
    try {
      const result = await run(link.runner.manager);
      if (await transaction.close()) throw leftOpen("The callback of transaction()");
      return result;
    } catch (error) {
      await transaction.close();
      link.failure = new TransactionAbortedError(error);
      throw error;
    } finally {
      await link.late?.release();
    }
  });
}
