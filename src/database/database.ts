import { AsyncLocalStorage } from "node:async_hooks";
import type { DataSource, EntityManager, EntityMetadata, EntitySchema, QueryRunner } from "typeorm";
import { InvalidArgumentError } from "../base/invalid-argument-error";
import { didYouMean, quote } from "../base/message-text";
import { reportError } from "../base/report-error";
import { withCallers } from "./caller-stack";
import { SetupError } from "./database-errors";
import { failureOf } from "./dialects/dialect";
import type { Dialect } from "./dialects/dialect";
import { dialectOf } from "./dialects/dialect-of";
import { checkListed, metadataNamed } from "./own-entities";
import type { EntityList } from "./own-entities";
import type { Access, Execute } from "./transactions/access";
import type { Caller, Connection, TransactionOptions, Turn } from "./transactions/connection";
import { lateCallsOn } from "./transactions/late-calls";
import { lentStatement, loanFor } from "./transactions/lent-calls";
import { linkOf } from "./transactions/link";
import type { Link } from "./transactions/link";
import { Loan, watched } from "./transactions/loan";
import { pooledAccess } from "./transactions/pooled-access";
import { Scope } from "./transactions/scope";
import { SingleAccess } from "./transactions/single-access";
import { TrackedConnection } from "./transactions/tracked-connection";
import { atomically } from "./transactions/transaction";
import { BUILDER_WRITES, reportingUnawaited, wrapCalls } from "./transactions/unawaited";
import { applyPatches, patchAllManagers } from "./typeorm/all-managers";
import { handsOutPatchedBuilders, patchBuilders } from "./typeorm/builder-patch";
import { managerBehind } from "./typeorm/callback-manager";
import { earlyRunnerSubscriber, runnersInUse } from "./typeorm/early-runners";
import type { Hooks } from "./typeorm/hooks";
import { aroundMetadataBuild, checkInternals, runnerOf } from "./typeorm/internals";
import type { Builder } from "./typeorm/internals";
import { managerPatch } from "./typeorm/manager-patch";
import { methodsOf, patchRunner } from "./typeorm/runner-patch";

const databases = new WeakMap<DataSource, Database>();

/** What this package has done to one DataSource. The guard, threads and workers share it. */
export class Database {
  readonly dialect: Dialect;
  /** Filled by the guard. */
  readonly hooks: Hooks = { write: (builder, run) => this.execute(builder, run) };
  /** This package's own entities on this DataSource. */
  readonly entities: EntitySchema[] = [];
  /** Gives the manager of an ambient transaction, if there is one. */
  currentManager: (() => EntityManager | undefined) | undefined;
  /** Hears of what goes wrong in the staged writes of threads, where no caller can be told. */
  onStagingError: ((error: unknown) => unknown) | undefined;
  /** Set by the workers, which join only the guard and the threads that came before them. */
  refusalOfMore: Error | undefined;

  private readonly isOurs = ({ connection }: Loan): boolean => connection.dataSource === this.dataSource;
  /** The runner of the ambient transaction that `outsideWrite` has left. */
  private readonly leftAmbient = new AsyncLocalStorage<QueryRunner>();
  private readonly onMetadata: (() => void)[] = [];
  private readonly optional: NonNullable<EntityList["optional"]>[] = [];
  private readonly access: Access;
  private isPatched = false;

  /** `caller` names the function that needs it, for messages. The DataSource stays as it is until `extend`. */
  static of(dataSource: DataSource, caller: string): Database {
    checkDataSource(dataSource, caller);
    if (!databases.has(dataSource)) databases.set(dataSource, new Database(dataSource));
    return databases.get(dataSource)!;
  }

  /** The calls on a runner, if its DataSource is patched. */
  static callerOn(runner: QueryRunner): Caller | undefined {
    return databases.get(runner.connection)?.linkTo(runner);
  }

  /** Runs `work` apart from the write that the calling rule or hook is in, and from its ambient transaction. */
  static outsideLoan<Result>(work: () => Result): Result {
    const loan = Loan.around() ?? Loan.over();
    const database = loan && databases.get(loan.connection.dataSource);
    const ambient = database?.currentManager?.()?.queryRunner;
    const apart = (): Result => Scope.outside(work);
    const result = ambient ? database!.leftAmbient.run(ambient, apart) : apart();
    return reportingUnawaited(result, (error) =>
      loan?.terms ? loan.report(error) : void reportError(error, undefined),
    );
  }

  private constructor(readonly dataSource: DataSource) {
    this.dialect = dialectOf(dataSource);
    const hasEarlyRunner = runnersInUse(dataSource).length > 0;
    checkInternals(dataSource);
    this.access = this.dialect.sharesConnection
      ? new SingleAccess(dataSource, this.dialect, hasEarlyRunner, (work) => this.using(undefined, work))
      : pooledAccess;
  }

  /**
   * Adds entities, and a step to run each time that TypeORM has read them all. A throw from it fails `initialize()`.
   * An initialized DataSource must have the entities already. There the step runs at once, and a throw adds nothing.
   */
  extend(list: EntityList, onMetadata: () => void): void {
    const { isInitialized } = this.dataSource;
    const step = (): void => {
      const optional = list.optional?.() ?? [];
      checkListed(this.dataSource, { name: list.name, schemas: [...list.schemas, ...optional] });
      this.entities.push(...optional.filter((schema) => !this.entities.includes(schema)));
      onMetadata();
    };
    if (isInitialized && this.refusalOfMore && !list.mayFollowWorkers) throw this.refusalOfMore;
    if (isInitialized) step();
    this.entities.push(...list.schemas);
    if (list.optional) this.optional.push(list.optional);
    this.onMetadata.push(step);
    if (!this.isPatched) this.patch();
    if (isInitialized) this.checkPatches();
  }

  /** The entity that a caller means by a class, a schema or a name, given as this argument. */
  metadataOf(target: unknown, argument: string): EntityMetadata {
    const { dataSource } = this;
    if (target && dataSource.hasMetadata(target as string)) return dataSource.getMetadata(target as string);
    const named = target as { name?: string; options?: { name?: string } } | undefined;
    const name = named?.options?.name ?? named?.name ?? target;
    const known = dataSource.entityMetadatas.map((entity) => entity.name);
    const hint = didYouMean(name, known);
    throw new InvalidArgumentError(argument, `${quote(name)} is not among the DataSource's entities.${hint}`);
  }

  /** Whether the caller is a rule or a hook, and so inside a write's transaction. */
  get isLent(): boolean {
    return Loan.around(this.isOurs) !== undefined;
  }

  /** The runner of the `manager` that the calling rule or hook was handed. */
  get lentRunner(): QueryRunner | undefined {
    return Loan.around(this.isOurs)?.runner;
  }

  /** The calls on a runner, or without one those on the only connection. A runner that is not patched yet has none. */
  callerOn(runner: QueryRunner | undefined): Caller | undefined {
    return linkOf(runner ?? this.access.onlyRunner);
  }

  /** The runner that a call of ours should use: its `manager` option's, else the ambient transaction's, if any. */
  runnerFor(manager: EntityManager | undefined): QueryRunner | undefined {
    if (manager) {
      if (manager.connection === this.dataSource) return managerBehind(manager).queryRunner;
      throw new InvalidArgumentError("manager", "`manager` must be an EntityManager of the guarded DataSource.");
    }
    const ambient = this.currentManager?.()?.queryRunner;
    const isOurs =
      ambient &&
      ambient !== this.leftAmbient.getStore() &&
      this.linkTo(ambient)?.connection.dataSource === this.dataSource;
    return isOurs && ambient.isTransactionActive && !ambient.isReleased ? ambient : undefined;
  }

  /**
   * Runs `work` on the given runner, or on one of the primary that is released afterwards. On SQLite it is one turn. Say
   * that it `isContained` if it makes all its calls on the connection's own runner, and runs no code of users'.
   */
  using<Result>(
    given: QueryRunner | undefined,
    work: (caller: Caller) => Promise<Result>,
    isContained = false,
  ): Promise<Result> {
    return this.withRunner(given, (link) => this.access.use(link, () => work(link), isContained));
  }

  /**
   * Runs `work` alone on its connection, in a transaction or savepoint of its own. Say that it `isContained` if it
   * makes all its calls on that connection's own runner, and runs users' code only under `lend`.
   */
  transaction<Result>(
    given: QueryRunner | undefined,
    work: (connection: Connection, turn: Turn) => Promise<Result>,
    options?: TransactionOptions,
    isContained = false,
  ): Promise<Result> {
    return this.withRunner(given, (link) => {
      const withoutContext = isContained && this.access.needsNoContext(link, !given);
      return atomically(link, (scope) => work(link.connection, scope), options, withoutContext);
    });
  }

  /** Executes a write as TypeORM would, in the caller's turn. */
  execute(builder: Builder, run: Execute): Promise<unknown> {
    const loan = loanFor({ queryRunner: runnerOf(builder), connection: this.dataSource });
    return loan ? lentStatement(loan, builder, run) : this.access.execute(builder, run);
  }

  /** Says how to create one of our tables if `error` tells that it is missing. Anything else is left as it is. */
  explainMissingTable(error: unknown, tablePath: string): unknown {
    if (!this.dialect.isMissingTable(failureOf(error))) return error;
    const remedy = "Run `typeorm migration:generate` and `migration:run`, or initialize once with `synchronize: true`.";
    return new SetupError("missing_table", `The table ${quote(tablePath)} does not exist. ${remedy}`, { cause: error });
  }

  /** Throws if another library has taken one of our patches away. */
  checkPatches(): void {
    const { dataSource } = this;
    if (!handsOutPatchedBuilders(dataSource)) throw displaced("createQueryBuilder");
    const runner = dataSource.createQueryRunner();
    void runner.release();
    if (!linkOf(runner)) throw displaced("createQueryRunner");
    if (![runner.manager, dataSource.manager].every((manager) => Object.hasOwn(manager, "save"))) {
      throw displaced("manager");
    }
  }

  private async withRunner<Result>(
    given: QueryRunner | undefined,
    work: (link: Link) => Promise<Result>,
  ): Promise<Result> {
    const late = lateCallsOn(given);
    if (late) return late.use((runner) => this.withRunner(runner, work));
    const runner = given ?? this.dataSource.createQueryRunner("master");
    const link = given ? this.linkTo(given) : linkOf(runner);
    if (!link) throw displaced("createQueryRunner");
    if (link.failure) throw link.failure;
    if (link.loan) link.hasWritten = true;
    try {
      return await work(link);
    } catch (error) {
      throw withCallers(error);
    } finally {
      const pending = given ? this.access.pendingAfter(link) : runner.release();
      if (pending) await pending;
    }
  }

  /** Patches a runner that is older than the DataSource's patches, when it is first seen. */
  private linkTo(runner: QueryRunner): Link | undefined {
    const link = linkOf(runner);
    if (link || !this.isPatched || runner.connection !== this.dataSource || !runner.manager) return link;
    applyPatches(runner.manager);
    this.connect(runner).inherit();
    return linkOf(runner);
  }

  private async buildMetadata(build: () => Promise<void>): Promise<void> {
    const { dataSource } = this;
    const { options } = dataSource;
    const listed = Object.values(options.entities ?? []) as Partial<EntitySchema>[];
    const buildWith = (ours: EntitySchema[]): Promise<void> => {
      // The user's options may serve other DataSources too, so they are not changed.
      Object.assign(dataSource, { options: { ...options, entities: [...listed, ...ours] } });
      return build().finally(() => Object.assign(dataSource, { options }));
    };
    const unlisted = this.entities.filter(
      (own) => !listed.some((entity) => entity?.options?.name === own.options.name),
    );
    await buildWith(unlisted);
    // Only now is it known what the application's globs brought.
    const absent = unlisted.filter((schema) => metadataNamed(dataSource, schema).length === 1);
    const wanted = this.optional.flatMap((ask) => ask()).filter((one) => metadataNamed(dataSource, one).length === 0);
    if (absent.length < unlisted.length || wanted.length > 0) await buildWith([...absent, ...wanted]);
    for (const step of this.onMetadata) step();
    this.checkPatches();
  }

  private patch(): void {
    const { dataSource } = this;
    this.isPatched = true;
    patchAllManagers(dataSource, managerPatch(this.access, this.hooks));
    wrapCalls(dataSource.manager, BUILDER_WRITES, watched);
    wrapCalls(dataSource, ["transaction"], watched);
    const create = dataSource.createQueryRunner.bind(dataSource);
    dataSource.createQueryRunner = (mode) =>
      Loan.around(this.isOurs)?.lend() ?? this.access.createRunner(() => this.connect(create(mode)));
    patchBuilders(dataSource, this.hooks, (runner) => this.linkTo(runner));
    aroundMetadataBuild(dataSource, (build) => this.buildMetadata(build));
    if (!dataSource.isInitialized && dataSource.entityMetadatas.length === 0) return;

    const subscriber = earlyRunnerSubscriber(this.access, this.hooks);
    const subscribe = (): void => void dataSource.subscribers.unshift(subscriber);
    subscribe();
    this.onMetadata.push(subscribe);
    for (const runner of runnersInUse(dataSource)) this.linkTo(runner);
  }

  private connect(runner: QueryRunner): TrackedConnection {
    const { dataSource, dialect, access, hooks } = this;
    const connection = new TrackedConnection(dataSource, dialect, access, hooks, runner, methodsOf(runner));
    patchRunner(runner);
    return connection;
  }
}

export function checkDataSource(dataSource: DataSource, caller: string): void {
  if (typeof dataSource?.createQueryRunner !== "function") {
    throw new InvalidArgumentError("dataSource", `${caller} needs a TypeORM DataSource, not ${quote(dataSource)}.`);
  }
  // TypeORM calls itself initialized before it reads the entities.
  const { isInitialized, entityMetadatas, options } = dataSource;
  if (isInitialized && entityMetadatas.length === 0 && Object.values(options.entities ?? []).length > 0) {
    throw new SetupError(
      "not_initialized",
      `${caller} found none of the DataSource's \`entities\`. Await initialize() first, and check that they match files.`,
    );
  }
}

function displaced(member: string): SetupError {
  return new SetupError(
    "guard_displaced",
    `Another library has replaced dataSource.${member}, so writes would pass unchecked. Set that library up first.`,
  );
}
