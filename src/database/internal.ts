/* What the other folders may ask of database/. Nothing of it is public but the errors and `EntityListOptions`. */

// A DataSource under our patches. It runs work on a connection or in a transaction, and its `hooks` see TypeORM's calls.
export { checkDataSource, Database } from "./database";
export type { Answer, Hooks, Loaded, LoadSteps, PersistCall } from "./typeorm/hooks";
export { connectAsVisitor, missingFileOf } from "./visitor";
export { buildMetadata, isDataSource, whenEntitiesRead } from "./typeorm/internals";

// Work gets a connection, which sends statements, opens savepoints and lends itself to the application's code.
export type { Caller, Connection, LoanTerms, TransactionOptions, Turn } from "./transactions/connection";
export type { Effect } from "./transactions/transaction-log";
export { isInTransaction } from "./transactions/link";
export { watched } from "./transactions/loan";

// What differs by database is SQL and traits. Nobody is told which database it is.
export { failureOf, SPOOL_POSITION } from "./dialects/dialect";
export type { Dialect, SecuredDeletes } from "./dialects/dialect";
export { namesIn } from "./dialects/constraint-dialect";
export type { ConstraintFailure, ConstraintKind } from "./dialects/constraint-dialect";
export { valueDialectOf } from "./dialects/dialect-of";
export type { UniqueIndex } from "./dialects/insert-dialect";
export type { TriggerCheck, TriggerPlan } from "./dialects/trigger-dialect";
export type { LaneNames, WorkDialect } from "./dialects/work-dialect";

// SQL of our own, and our own tables.
export { escapePath, Parameters } from "./parameters";
export type { Bind } from "./parameters";
export { dialectForList } from "./own-entities";
export type { EntityListOptions } from "./own-entities";
export { OwnTable } from "./own-table";
export type { ReadyStatement } from "./own-table";

// Reading a query builder's write, and changing what it sends.
export type { Execute } from "./transactions/access";
export { conflictClauseOf, declaredName } from "./typeorm/conflict-clause";
export type { ConflictClause } from "./typeorm/conflict-clause";
export { executeInsert } from "./typeorm/insert-builder";
export type { InsertedRows, InsertStatement } from "./typeorm/insert-builder";
export { runnerOf } from "./typeorm/internals";
export type { Builder, Selection } from "./typeorm/internals";
export * from "./typeorm/write-builder";

// Entities, their listeners, and watching them being loaded and saved.
export { isEntityLike, rootOf } from "./typeorm/entity-like";
export { needsConversion } from "./typeorm/internals";
export type { ColumnMetadata, RelationMetadata } from "./typeorm/internals";
export { broadcastOn, hasListeners, hearsStatements, hearsTransactions, isUnobserved } from "./typeorm/listeners";
export { loadObserving } from "./typeorm/load-observer";
export type { LoadedEntities } from "./typeorm/load-observer";
export type { PersistArguments, PersistMethod } from "./typeorm/persist-arguments";
export { observePersists } from "./typeorm/persist-observer";

export { withCallers } from "./caller-stack";
export * from "./database-errors";
