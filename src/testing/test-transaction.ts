import type { DataSource, EntityManager, QueryRunner } from "typeorm";
import { InvalidArgumentError } from "../base/invalid-argument-error";
import { Database, SetupError } from "../database/internal";
import type { Caller } from "../database/internal";

/**
 * Runs a test in a transaction that is always rolled back. The DataSource's repositories, machines and workers join it,
 * and the application's own transactions become savepoints. The DataSource must be guarded.
 *
 * @example
 * ```ts
 * await withRollback(dataSource, async () => {
 *   await status.transition(await seedRow(guard, Order, { status: "pending" }), "paid");
 * });
 * ```
 */
export async function withRollback<Result>(
  dataSource: DataSource,
  test: (manager: EntityManager) => Result,
): Promise<Awaited<Result>> {
  if (typeof dataSource?.createQueryRunner !== "function" || typeof test !== "function") {
    throw new InvalidArgumentError("dataSource", "withRollback needs a DataSource and then a function.");
  }
  const runner = dataSource.createQueryRunner("master");
  try {
    const caller = guardedCaller("withRollback", runner);
    // The turn keeps SQLite's one connection for the test, however long it stays quiet.
    return await caller.rehearse(() =>
      caller.connection.lend(async (managerOf): Promise<Awaited<Result>> => await test(managerOf())),
    );
  } finally {
    await runner.release();
  }
}

/**
 * Does what a commit would set off, and leaves the transaction open. It makes the automatic moves, checks the
 * invariants, and runs each waiting `afterCommit` handler once, inside the transaction. It takes the manager of any
 * open transaction of a guarded DataSource.
 *
 * @example
 * ```ts
 * await withRollback(dataSource, async (manager) => {
 *   await status.transition(id, "paid");
 *   await flushAfterCommit(manager);
 * });
 * ```
 */
export async function flushAfterCommit(manager: EntityManager): Promise<void> {
  const runner = manager?.queryRunner;
  if (!runner?.isTransactionActive) {
    throw new InvalidArgumentError("manager", "flushAfterCommit needs the manager of a transaction that is open.");
  }
  const caller = guardedCaller("flushAfterCommit", runner);
  const { connection } = caller;
  await caller.hold(async () => {
    // A handler may make a transition, which has handlers of its own.
    for (;;) {
      await connection.log.prepare();
      const due = connection.log.takeAfterCommit();
      if (due.length === 0) return;
      await connection.lend(async () => {
        for (const effect of due) await effect.afterCommit?.();
      });
    }
  });
}

export function guardedCaller(name: string, runner: QueryRunner): Caller {
  const caller = Database.callerOn(runner);
  if (caller) return caller;
  throw new SetupError("not_guarded", `${name} needs a DataSource that was given to createGuard.`);
}
