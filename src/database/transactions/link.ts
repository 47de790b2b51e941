import type { EntityManager, QueryRunner } from "typeorm";
import type { Caller, TransactionOptions } from "./connection";
import type { LateCalls } from "./late-calls";
import type { LentTransaction } from "./lent-transaction";
import type { Loan } from "./loan";
import type { Scope } from "./scope";
import type { TrackedConnection } from "./tracked-connection";
import { atomically } from "./transaction";

const LINK = Symbol("model-state-graph link");

type Linked = QueryRunner & { [LINK]?: Link };

export function linkOf(runner: Linked | undefined): Link | undefined {
  return runner?.[LINK];
}

/** Whether calls on a runner are in a transaction, be it one that the runner does not show. */
export function isInTransaction(runner: QueryRunner): boolean {
  const link = linkOf(runner);
  return link && !link.loan ? link.isInTransaction : runner.isTransactionActive;
}

/** Ties a patched runner to its connection. */
export class Link implements Caller {
  /** After-commit work that this caller's `release()` waits for. */
  afterCommit: Promise<unknown> | undefined = undefined;
  /** The manager of a borrowed runner, once it has one. */
  manager: EntityManager | undefined = undefined;
  /** TypeORM's own schema work, which comes before the application's calls. */
  migrates?: boolean;
  /** `connect()` was called, so its caller has awaited something. */
  hasConnected?: boolean;
  /** How many times `createQueryRunner()` has given this runner again, inside its transaction, without a release. */
  shares?: number;
  /** The runner belonged to a transaction that was rolled back, and refuses everything with this. */
  failure?: Error | undefined;
  /** That rollback was not its caller's, whose own `rollbackTransaction()` ends the refusal. */
  mayRollBack?: boolean;

  /** The loan that it was made for. A rule or a hook sees a transaction that subscribers are not shown. */
  loan?: Loan;
  /** It is the write's own manager, and nobody will release it. */
  isTheWrites?: boolean;
  /** Its maker has released it, and will not do so again. */
  wasReleased?: boolean;
  /** It has taken part in the write, so it must not go on if that fails. */
  hasWritten?: boolean;
  /** The write's outermost transaction. */
  serial?: number;
  culprit?: () => string;
  transaction?: LentTransaction | undefined;
  late?: LateCalls;

  constructor(
    readonly runner: Linked,
    readonly connection: TrackedConnection,
    readonly borrowed: boolean,
    /** The scope that the runner belongs to, even where the async context is lost. */
    public home: Scope | undefined,
  ) {
    runner[LINK] = this;
    connection.access.adopt(this);
  }

  get scope(): Scope {
    return this.connection.lock.callersScope(this.home);
  }

  /** Whether its calls come from inside some turn on the connection. */
  get isInTurn(): boolean {
    return this.scope !== this.connection.lock;
  }

  get isInTransaction(): boolean {
    return this.connection.isActive && this.connection.access.isInside(this);
  }

  hold<Result>(work: (scope: Scope) => Promise<Result>): Promise<Result> {
    return this.connection.lock.hold(this.home, work);
  }

  atomically<Result>(work: (scope: Scope) => Promise<Result>, options?: TransactionOptions): Promise<Result> {
    return atomically(this, work, options);
  }

  rehearse<Result>(work: () => Promise<Result>): Promise<Result> {
    const { connection } = this;
    return this.hold(async () => {
      const { depth } = connection.log;
      await connection.start();
      try {
        return await work();
      } finally {
        while (connection.log.depth > depth) await connection.rollBack();
      }
    });
  }
}
