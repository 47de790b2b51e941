import type { EntityManager } from "typeorm";
import type { Caller, Connection } from "./connection";
import { TransactionAbortedError } from "./database-errors";
import { borrowRunner } from "./runner-patch";
import type { Scope } from "./scope";

/** Marks a scope in which the DataSource hands out this connection instead of one from its pool. */
export class Loan {
  constructor(readonly connection: Connection) {}
}

/**
 * Runs `work` alone on the connection, in a transaction or savepoint of its own: all of it is stored, or none. It is
 * `quiet` if nothing but the real runner can reach the connection meanwhile, except under `lending`.
 */
export function atomically<Result>(
  connection: Connection,
  caller: Caller,
  work: (scope: Scope) => Promise<Result>,
  quiet = false,
): Promise<Result> {
  const run = async (scope: Scope): Promise<Result> => {
    const { depth } = connection.log;
    try {
      await connection.start();
      const result = await work(scope);
      connection.vouched = true;
      await connection.hold(scope, () => connection.commit(caller));
      return result;
    } catch (error) {
      // TypeORM sends a batch's statements in parallel. Any that came after the rollback would be stored.
      if (connection.log.depth > depth) {
        await scope.fail(new TransactionAbortedError(error), () => connection.rollBack()).catch(() => undefined);
      }
      throw connection.asConflict(error);
    }
  };
  return connection.lock.hold(caller.home, run, quiet ? connection.owner : undefined);
}

/**
 * Runs a user's code inside the caller's transaction. The DataSource's repositories join it meanwhile: waiting for a
 * second connection would hang the pool once every connection belongs to such a write.
 */
export function lending<Result>(
  connection: Connection,
  work: (managerOf: () => EntityManager) => Promise<Result>,
): Promise<Result> {
  return connection.lock.hold(connection.owner.home, (scope) => {
    scope.activity = new Loan(connection);
    let manager: EntityManager | undefined;
    return work(() => (manager ??= borrowRunner(connection, scope).manager));
  });
}
