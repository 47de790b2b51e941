/* TypeORM's non-public members. `checkInternals` refuses to start without them. */
import type {
  DataSource,
  EntityMetadata,
  FindManyOptions,
  ObjectLiteral,
  QueryBuilder,
  QueryRunner,
  SelectQueryBuilder,
} from "typeorm";
import { SetupError } from "../database-errors";

export type ColumnMetadata = EntityMetadata["columns"][number];
export type RelationMetadata = EntityMetadata["relations"][number];
export type Builder = QueryBuilder<ObjectLiteral>;
export type Selection = SelectQueryBuilder<ObjectLiteral>;

export const LOAD_METHOD = "executeEntitiesAndRawResults";
export const SELECT_METHOD = "loadRawResults";

interface BuilderInternals {
  queryRunner: QueryRunner | undefined;
  findOptions: FindManyOptions;
  createWhereExpression(): string;
  createCteExpression(): string;
  getInsertedColumns(): ColumnMetadata[];
  createParameter(value: unknown): string;
  createReturningExpression(statement: "insert" | "update"): string;
  createPropertyPath(metadata: EntityMetadata, values: object): string[];
  replacePropertyNamesForTheWholeQuery(sql: string): string;
}

export const inside = (builder: Builder): BuilderInternals => builder as unknown as BuilderInternals;

/** The runner that a builder was given, if any. */
export function runnerOf(builder: Builder): QueryRunner | undefined {
  return inside(builder).queryRunner;
}

/** TypeORM loads the old rows of a save with options that nothing else has a use for. */
export function isSavesOwnLoad(builder: Builder): boolean {
  const { loadEagerRelations, loadRelationIds, withDeleted } = inside(builder).findOptions;
  return (
    loadEagerRelations === false &&
    withDeleted === true &&
    typeof loadRelationIds === "object" &&
    loadRelationIds.disableMixedMap === true
  );
}

/** Only the load of a write's generated values makes plain objects. */
export function isWritesReload({ expressionMap }: Builder): boolean {
  return expressionMap.options.includes("create-pojo");
}

/** Whether TypeORM selects a column through an SQL function, as it does spatial values and binary JSON. */
export function needsConversion({ type, entityMetadata }: ColumnMetadata): boolean {
  const { driver } = entityMetadata.connection;
  return driver.spatialTypes.includes(type) || (type === "jsonb" && "wrapWithJsonFunction" in driver);
}

/** The name that a column has in the records of a SELECT. */
export function columnAlias({ connection: dataSource }: Builder, alias: string, column: ColumnMetadata): string {
  const name = `${alias}_${column.databaseName}`;
  if (name.length <= (dataSource.driver.maxAliasLength ?? Infinity)) return name;
  // TypeORM shortens a long name of a column just as it does a builder's alias.
  return dataSource.createQueryBuilder(column.entityMetadata.target, name).alias;
}

/** How many transactions and savepoints TypeORM counts as open on a runner. */
export function depthOf(runner: QueryRunner): number {
  return (runner as unknown as { transactionDepth: number }).transactionDepth;
}

/** Corrects TypeORM's count, which a failed BEGIN or ROLLBACK leaves wrong. */
export function setDepth(runner: QueryRunner, depth: number, isTransactionActive: boolean): void {
  const counted = runner as unknown as { transactionDepth: number; isTransactionActive: boolean };
  counted.transactionDepth = depth;
  counted.isTransactionActive = isTransactionActive;
}

const SHOWN = Symbol("shown runner");
const showingPrototypes = new WeakMap<object, object>();

/** Makes a runner's events name the runner that `shown` gives at the time. */
export function showInEvents(runner: QueryRunner, shown: () => QueryRunner): void {
  const base = runner.broadcaster.constructor.prototype as object;
  if (!showingPrototypes.has(base)) {
    const queryRunner = {
      get(this: { [SHOWN]: typeof shown }) {
        return this[SHOWN]();
      },
    };
    showingPrototypes.set(base, Object.create(base, { queryRunner }) as object);
  }
  const broadcaster = Object.create(showingPrototypes.get(base)!) as { [SHOWN]: typeof shown };
  broadcaster[SHOWN] = shown;
  (runner as { broadcaster: object }).broadcaster = broadcaster;
}

type EventResult = { promises: Promise<unknown>[]; count: number };

/** Puts `around` in the way of the `beforeQuery` and `afterQuery` events of a runner. TypeORM waits for its result. */
export function aroundQueryEvents(
  { broadcaster }: QueryRunner,
  around: (sql: string, hasSucceeded: boolean, broadcast: () => Promise<unknown>) => Promise<unknown> | undefined,
): void {
  for (const name of ["broadcastBeforeQueryEvent", "broadcastAfterQueryEvent"] as const) {
    const broadcast = broadcaster[name].bind(broadcaster) as (result: EventResult, ...given: unknown[]) => void;
    broadcaster[name] = (result: EventResult, ...given: unknown[]) => {
      const told = around(given[0] as string, given[2] === true, () => {
        const own: EventResult = { promises: [], count: 0 };
        broadcast(own, ...given);
        return Promise.all(own.promises);
      });
      if (told) result.promises.push(told);
    };
  }
}

/** Runs `step` when TypeORM has counted the start or the end of a transaction, before subscribers hear of it. */
export function whenTransactionCounted({ broadcaster }: QueryRunner, step: () => Promise<void>): void {
  const broadcast = broadcaster.broadcast.bind(broadcaster) as (event: string, ...given: unknown[]) => Promise<void>;
  broadcaster.broadcast = (event: string, ...given: unknown[]) =>
    event.startsWith("AfterTransaction") ? step().then(() => broadcast(event, ...given)) : broadcast(event, ...given);
}

/** TypeORM's mark on an instance, which holds across its copies. */
const isMarked = (value: unknown, name: string): boolean =>
  (value as Record<string, unknown> | null | undefined)?.["@instanceof"] === Symbol.for(name);

export const isDataSource = (value: unknown): value is DataSource => isMarked(value, "DataSource");
export const isEntitySchema = (value: unknown): boolean => isMarked(value, "EntitySchema");

interface DataSourceInternals {
  buildMetadatas(): Promise<void>;
}

/** Puts `around` in the way of the step of `initialize()` that reads entities, subscribers and migrations. */
export function aroundMetadataBuild(
  dataSource: DataSource,
  around: (build: () => Promise<void>) => Promise<void>,
): void {
  const internals = dataSource as unknown as DataSourceInternals;
  const build = internals.buildMetadatas.bind(dataSource);
  internals.buildMetadatas = () => around(build);
}

/** Runs `step` each time that a DataSource has read its entities, and now if it has done so. */
export function whenEntitiesRead(dataSource: DataSource, step: () => void): void {
  if (dataSource.isInitialized) step();
  aroundMetadataBuild(dataSource, (build) => build().then(step));
}

/** Reads a DataSource's entities without connecting. */
export function buildMetadata(dataSource: DataSource): Promise<void> {
  return (dataSource as unknown as DataSourceInternals).buildMetadatas();
}

export function checkInternals(dataSource: DataSource): void {
  const runner = dataSource.driver.createQueryRunner("master");
  const building = ["queryRunner", "expressionMap", "findOptions", "createPropertyPath", LOAD_METHOD, SELECT_METHOD];
  const writing = ["createWhereExpression", "createCteExpression", "createReturningExpression"];
  const needs: [string, object, string[]][] = [
    ["DataSource", dataSource, ["buildMetadatas", "createEntityManager"]],
    ["Driver", dataSource.driver, ["escapeQueryWithParameters", "createParameter"]],
    ["InsertQueryBuilder", dataSource.createQueryBuilder().insert(), ["getInsertedColumns", "createParameter"]],
    ["QueryRunner", runner, ["transactionDepth", "broadcaster"]],
    ["Broadcaster", runner.broadcaster ?? {}, ["queryRunner"]],
    [
      "QueryBuilder",
      dataSource.createQueryBuilder(runner),
      [...building, ...writing, "replacePropertyNamesForTheWholeQuery"],
    ],
  ];
  const missing = needs.flatMap(([name, owner, members]) =>
    members.filter((member) => Reflect.get(owner, member) === undefined).map((member) => `${name}.${member}`),
  );
  if (missing.length === 0) return;
  throw new SetupError(
    "unsupported_typeorm",
    `This version of TypeORM lacks ${missing.join(", ")}, which model-state-graph needs. Use one in its peer range.`,
  );
}
