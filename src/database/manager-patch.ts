import type { EntityManager, QueryRunner } from "typeorm";
import { TransactionAbortedError } from "./database-errors";
import { borrowRunner, linkOf } from "./runner-patch";

const PERSIST_METHODS = ["save", "remove", "softRemove", "recover"] as const;

export type PersistMethod = (typeof PERSIST_METHODS)[number];

type Method = (this: EntityManager, ...parameters: unknown[]) => Promise<unknown>;

/** One call of `save` or its kin. */
export interface PersistCall {
  readonly method: PersistMethod;
  readonly parameters: readonly unknown[];
  /** The runner of the manager that was called, if it has one. */
  readonly runner: QueryRunner | undefined;
  /** Makes the call as TypeORM would, on this manager. */
  run(manager: EntityManager): Promise<unknown>;
  /** Makes the call as if no hook had taken it. */
  pass(): Promise<unknown>;
}

export interface ManagerHooks {
  /** Takes over a call, or gives `undefined` to let it pass. */
  persist?(call: PersistCall): Promise<unknown> | undefined;
}

const originalOf = (manager: EntityManager, name: string): Method =>
  (Object.getPrototypeOf(manager) as Record<string, Method>)[name]!;

/** Gives a function that makes a manager's calls of several statements take their turn as a whole. */
export function managerPatch(sharesConnection: boolean, hooks: ManagerHooks): (manager: EntityManager) => void {
  const persist = (method: PersistMethod): Method =>
    function (...parameters) {
      const runner = this.queryRunner;
      const run = (manager: EntityManager): Promise<unknown> => originalOf(manager, method).apply(manager, parameters);
      // On a server, a call that opens no transaction, or does so on a connection of its own, is in no one's way.
      const pass = (): Promise<unknown> =>
        sharesConnection || (runner && !runner.isTransactionActive) ? alone(this, run, true) : run(this);
      return hooks.persist?.({ method, parameters, runner, run, pass }) ?? pass();
    };

  function transaction(this: EntityManager, ...parameters: unknown[]): Promise<unknown> {
    const run = (manager: EntityManager): Promise<unknown> =>
      originalOf(manager, "transaction").apply(manager, parameters);
    return sharesConnection || this.queryRunner ? alone(this, run, false) : run(this);
  }

  const methods = { ...Object.fromEntries(PERSIST_METHODS.map((name) => [name, persist(name)])), transaction };
  return (manager) => void Object.assign(manager, methods);
}

async function alone(
  manager: EntityManager,
  run: (manager: EntityManager) => Promise<unknown>,
  isContained: boolean,
): Promise<unknown> {
  const runner = manager.queryRunner ?? manager.connection.createQueryRunner();
  const link = linkOf(runner);
  if (!link) return run(manager);
  if (link.failure) throw link.failure;
  const { connection } = link;
  let inner = runner;
  try {
    if (isContained && connection.dialect.sharesConnection && connection.canGoQuiet(link)) {
      return await connection.lock.hold(undefined, () => run(connection.runner.manager), connection.owner);
    }
    return await connection.lock.hold(link.home, async (scope) => {
      // The runner that the callback gets stays its own even where the async context is lost.
      if (!manager.queryRunner && link.borrowed) link.home = scope;
      else if (connection.dialect.sharesConnection) inner = borrowRunner(connection, scope);
      const { floor } = connection;
      connection.floor = connection.depth;
      try {
        return await run(inner.manager);
      } catch (error) {
        // A server would have released this runner. On SQLite a late statement of the callback's would be stored.
        if (!isContained && connection.depth === 0 && connection.dialect.sharesConnection) {
          linkOf(inner)!.failure = new TransactionAbortedError(error);
        }
        throw error;
      } finally {
        connection.floor = floor;
      }
    });
  } finally {
    if (!manager.queryRunner || inner !== runner) await inner.release();
  }
}
