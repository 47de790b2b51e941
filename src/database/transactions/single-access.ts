import type { DataSource, EntityManager, QueryRunner } from "typeorm";
import { withCallers } from "../caller-stack";
import { TransactionAbortedError } from "../database-errors";
import type { Dialect } from "../dialects/dialect";
import { callbackManager, managerBehind } from "../typeorm/callback-manager";
import { runnerOf, showInEvents } from "../typeorm/internals";
import type { Builder } from "../typeorm/internals";
import { isUnobserved } from "../typeorm/listeners";
import type { Access, Execute, ManagerCall } from "./access";
import type { Caller } from "./connection";
import { linkOf } from "./link";
import type { Link } from "./link";
import { ManualTransaction } from "./manual-transaction";
import { Scope } from "./scope";
import type { Isolation, TrackedConnection } from "./tracked-connection";
import { endingLeftovers } from "./transaction";

const fileLocks = new Map<string, WeakRef<Scope>>();

/** SQLite has one connection. Each caller gets a runner of its own on it, and every call takes a turn. */
export class SingleAccess implements Access {
  private readonly lock: Scope;
  /** Whose turn it is, until the scope closes. */
  private holder: { readonly link: Link; readonly scope: Scope } | undefined;
  private manual: ManualTransaction | undefined;

  constructor(
    private readonly dataSource: DataSource,
    private readonly dialect: Dialect,
    /** The application may hold the driver's own runner, and only async context tells its calls from a write's. */
    private readonly hasEarlyRunner: boolean,
    /** Runs a call of ours on a new runner. */
    private readonly using: (work: (caller: Caller) => Promise<unknown>) => Promise<unknown>,
  ) {
    const key = dialect.lockKey?.(dataSource);
    this.lock = (key && fileLocks.get(key)?.deref()) || new Scope();
    if (key) fileLocks.set(key, new WeakRef(this.lock));
  }

  get onlyRunner(): QueryRunner {
    return this.dataSource.driver.createQueryRunner("master");
  }

  newLock(): Scope {
    return this.lock;
  }

  /** Inside a transaction it gives that transaction's runner again, as plain SQLite does. */
  createRunner(connect: () => TrackedConnection): QueryRunner {
    const connection = linkOf(this.onlyRunner)?.connection ?? connect();
    const isInside = connection.runner.isTransactionActive && this.lock.callersScope(undefined) !== this.lock;
    const link = isInside && this.shownFor(connection.owner);
    if (!link || !link.borrowed) return connection.borrow(undefined).runner;
    link.shares = (link.shares ?? 0) + 1;
    return link.runner;
  }

  adopt(link: Link): void {
    showInEvents(link.runner, () => this.shownFor(link).runner);
  }

  inherit(connection: TrackedConnection): void {
    Scope.keepContextOn();
    const manual = (this.manual = new ManualTransaction(connection, false));
    connection.owner.home = manual.scope;
    manual.take().catch(() => undefined);
    this.claim(connection.owner, manual.scope);
  }

  /** Rolls back a transaction that was left open, which would block everyone else. */
  async release(link: Link): Promise<void> {
    const { connection } = link;
    // Never the real runner's: all who got it before it was patched share it, and any of them may release it.
    while (link.borrowed && link.home && this.manual?.scope === link.home)
      await connection.inTurn(link, () => connection.rollBack());
    await connection.methods.release.call(connection.runner);
  }

  isFree(): boolean {
    return false;
  }

  isInside(link: Link): boolean {
    return link.isInTurn;
  }

  claim(link: Link, scope: Scope): void {
    if (!this.holder?.scope.isOpen) this.holder = { link, scope };
  }

  isHolder(link: Link): boolean {
    return this.holder?.link === link && this.holder.scope.isOpen;
  }

  needsNoContext(link: Link): boolean {
    return !this.hasEarlyRunner && !link.isInTurn && isUnobserved(this.dataSource);
  }

  use<Result>(link: Link, work: (scope: Scope) => Promise<Result>, isContained = false): Promise<Result> {
    if (isContained && this.needsNoContext(link)) return this.lock.hold(undefined, work, link.connection.owner);
    return link.hold((scope) => {
      this.claim(link, scope);
      return work(scope);
    });
  }

  pendingAfter({ afterCommit }: Link): Promise<unknown> | undefined {
    return afterCommit;
  }

  /** Statements that depend on each other take one turn together. */
  execute(builder: Builder, run: Execute): Promise<unknown> {
    const { useTransaction, queryType } = builder.expressionMap;
    if (!useTransaction && !(queryType === "insert" && this.dialect.asksForKey?.(this.dataSource))) return run(builder);
    const given = runnerOf(builder);
    if (!given) return this.using(({ runner }) => run(builder.clone().setQueryRunner(runner)));
    const link = linkOf(given);
    return link ? this.use(link, () => run(builder)) : this.lock.hold(undefined, () => run(builder));
  }

  persist(manager: EntityManager, run: ManagerCall): Promise<unknown> {
    return this.alone(manager, (own) => run(own), true);
  }

  transaction(manager: EntityManager, parameters: unknown[], run: ManagerCall): Promise<unknown> {
    const call = (own: EntityManager, scope?: Scope): Promise<unknown> =>
      scope ? this.inCallback(own, scope, parameters, run) : run(own, parameters);
    return this.alone(manager, call, false);
  }

  beforeStart({ migrates }: Link): void {
    if (!migrates) Scope.keepContextOn();
  }

  /** An outermost transaction holds the connection until it ends. */
  async start(link: Link, isolation: Isolation): Promise<void> {
    const { connection } = link;
    if (link.isInTurn) return connection.startFor(link, isolation);
    this.beforeStart(link);
    const manual = new ManualTransaction(connection, Boolean(link.migrates ?? link.hasConnected));
    await manual.take();
    link.home = manual.scope;
    this.claim(link, manual.scope);
    this.manual = manual;
    await connection.inTurn(link, () => connection.start(isolation, false, manual.scope));
  }

  afterStep({ log }: TrackedConnection, step: Promise<void>): Promise<void> {
    if (!this.manual) return step;
    return step.finally(() => {
      const { manual } = this;
      if (!manual || log.depth > 0) return undefined;
      this.manual = undefined;
      return manual.release();
    });
  }

  afterLostRollback(connection: TrackedConnection, depth: number): void {
    connection.setDepth(depth - 1);
  }

  /** The holder of the turn that this caller is in. Plain SQLite has one runner, so a transaction must show only one. */
  private shownFor(link: Link): Link {
    return this.holder?.scope.isOpen && link.isInTurn ? this.holder.link : link;
  }

  /** Runs a manager's call in one turn. One that `isContained` runs no callback of the application's. */
  private async alone(
    manager: EntityManager,
    run: (manager: EntityManager, scope?: Scope) => Promise<unknown>,
    isContained: boolean,
  ): Promise<unknown> {
    const runner = manager.queryRunner ?? manager.connection.createQueryRunner();
    const link = linkOf(runner);
    if (!link) return run(manager);
    if (link.failure) throw link.failure;
    const { connection } = link;
    let afterCommit: Promise<unknown> | undefined;
    try {
      if (isContained && this.needsNoContext(link))
        return await this.lock.hold(undefined, () => run(connection.runner.manager), connection.owner);
      return await this.use(link, async (scope) => {
        // A runner that was made for this call stays in its turn even where the async context is lost.
        if (!manager.queryRunner && link.borrowed && !link.shares) link.home = scope;
        const own = manager.queryRunner ? manager : managerBehind(runner.manager);
        const earlier = link.afterCommit;
        link.afterCommit = undefined;
        try {
          return await endingLeftovers(connection, scope, () => run(own, scope));
        } finally {
          [afterCommit, link.afterCommit] = [link.afterCommit, earlier];
        }
      });
    } catch (error) {
      throw withCallers(error);
    } finally {
      if (!manager.queryRunner) await runner.release();
      if (afterCommit) await afterCommit;
    }
  }

  /** Runs `transaction()`, and gives its callback a manager of its own. */
  private async inCallback(
    manager: EntityManager,
    scope: Scope,
    parameters: unknown[],
    run: ManagerCall,
  ): Promise<unknown> {
    const link = linkOf(manager.queryRunner)!;
    const { connection, runner } = link;
    const inner = connection.borrow(scope);
    const { manager: earlier } = runner;
    const own = callbackManager(inner.runner, this.shownFor(link).runner);
    const given = parameters.map((one) => (typeof one === "function" ? (): unknown => one(own) : one));
    if (link.home === scope) Object.assign(runner, { manager: own });
    try {
      return await run(manager, given);
    } catch (error) {
      // A server would have released the runner. Here a late statement of the callback's would be stored.
      if (connection.depth === 0) inner.failure = new TransactionAbortedError(error);
      throw error;
    } finally {
      Object.assign(runner, { manager: earlier });
    }
  }
}
