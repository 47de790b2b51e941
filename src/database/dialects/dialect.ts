import type { DataSource, EntitySchemaColumnOptions, QueryRunner } from "typeorm";
import type { ConstraintDialect } from "./constraint-dialect";
import type { InsertDialect } from "./insert-dialect";
import type { Bind, Query } from "../parameters";
import type { ReadView } from "./read-view";
import type { RowComparison } from "./row-comparison";
import type { TriggerDialect } from "./trigger-dialect";
import type { ColumnMetadata } from "../typeorm/internals";
import type { WorkDialect } from "./work-dialect";

/** What the driver's own error says. */
export interface DriverFailure {
  readonly code?: unknown;
  readonly errno?: unknown;
  readonly message?: unknown;
}

export function failureOf(error: unknown): DriverFailure {
  const { driverError, name } = (error ?? {}) as { driverError?: DriverFailure | string; name?: string };
  // sql.js throws bare strings, as for a value that it cannot bind.
  if (typeof driverError === "string") return { message: driverError };
  // TypeORM 0.3 does not wrap the error of a statement that better-sqlite3 cannot prepare.
  return driverError ?? (name === "SqliteError" ? (error as DriverFailure) : {});
}

/** The column that numbers the rows of a spool. */
export const SPOOL_POSITION = "state_graph_position";

/** For a database where a role may be allowed to delete rows that it may not lock. */
export interface SecuredDeletes {
  /** Whether that can be so for this table, and whether the role may lock any of its rows. */
  ask(query: Query, table: string): Promise<{ readonly isSecured: boolean; readonly mayLock: boolean }>;
  /** Text that stands for one version of one row. */
  readonly version: string;
  /** A condition that holds for exactly these versions. */
  among(versions: readonly string[], bind: Bind): string;
}

/** How the times in this package's own tables are read, where the driver's options could make anything of them. */
export interface Instants {
  /** SQL for a column's time as text, which no option changes. */
  asText(column: string): string;
  fromText(text: string, dataSource: DataSource): Date;
  /** Has `find` give the times of this entity as `fromText` does. */
  adopt?(dataSource: DataSource, entityName: string): void;
}

/** Everything that differs by database. */
export interface Dialect {
  /** All callers share one connection. */
  readonly sharesConnection: boolean;
  /** The statement with which TypeORM begins a transaction. */
  readonly begin: string;
  /** Ends a SELECT whose rows no one else may change until the transaction ends. */
  readonly lockClause: string;
  /** Locking a row that is absent blocks other writers, and only a locking read is sure to be fresh. */
  readonly locksGaps: boolean;
  /** A locking read leaves out the rows that may be read but not updated, under row-level security. */
  readonly lockMayHideRows?: boolean;
  readonly securedDeletes?: SecuredDeletes;
  /** Locks every table that a cascading TRUNCATE of this one would empty, and gives the schema and name of each. */
  readonly lockCascade?: (query: Query, table: string) => Promise<string[][]>;
  /** After a failed statement, nothing but a rollback succeeds. */
  readonly failureAbortsTransaction: boolean;
  /** A transaction that reads from a snapshot learns of a rival only if that one has updated the row, not just locked it. */
  readonly locksByUpdate: boolean;
  readonly ignoresUuidCase: boolean;
  /** Unless its options say otherwise, the driver gives decimals and big integers as text. */
  readonly readsBigNumbersAsText: boolean;
  /** A system column that changes with every update. It comes with data-changing statements in WITH clauses. */
  readonly rowVersion?: string;
  /** It comes with `rowVersion`. */
  readonly rowComparison?: RowComparison;
  /** A subquery's result may bound an index scan, however many rows that subquery could have read. */
  readonly scansFromSubquery?: boolean;
  readonly constraints: ConstraintDialect;
  readonly triggers: TriggerDialect;
  readonly inserts: InsertDialect;
  readonly work: WorkDialect;
  /** Absent where times are stored as text in UTC, which the drivers leave alone. */
  readonly instants?: Instants;
  /** SQL for the database's clock, in milliseconds since 1970. */
  readonly nowMs: string;

  /** What follows a table in a SELECT to make it use an index that starts with this column, if there is one. */
  readonly indexHint?: (query: Query, table: string, column: string) => Promise<string>;

  /** The column types of this package's own tables. */
  readonly columns: {
    readonly serial: EntitySchemaColumnOptions;
    /** Text that compares by its exact characters. */
    exactText(length: number): EntitySchemaColumnOptions;
    readonly longText: EntitySchemaColumnOptions;
    readonly instant: EntitySchemaColumnOptions;
  };

  /** Callers with the same key take turns on one lock. */
  lockKey?(dataSource: DataSource): string | undefined;
  /** Whether the driver learns a new row's key by a second statement. */
  asksForKey?(dataSource: DataSource): boolean;
  /** Takes the sign of an open transaction off a driver's result, where the caller had opened none. */
  hideTransaction?(raw: unknown): void;
  /** Sends a statement that TypeORM made, or a better one in its place. */
  send?<Result>(sql: string, send: (sql: string) => Promise<Result>, dataSource: DataSource): Promise<Result>;

  readViewOf?(runner: QueryRunner): ReadView;
  /** Tells why the server would not take a statement of this size. A small one is passed at once. */
  readonly whyTooLarge?: (
    query: Query,
    sql: string,
    values: readonly unknown[],
  ) => Promise<string | undefined> | undefined;

  /** Whether a statement commits the open transaction behind TypeORM's back. */
  commitsImplicitly?(sql: string): boolean;
  /** A FROM clause that gives each of the texts as `value`, from one parameter. */
  readonly listOf?: (texts: readonly string[], bind: Bind) => string;

  /** The write lost a race, and may succeed if its whole transaction is tried again. */
  isConflict(failure: DriverFailure): boolean;
  /** The database has rolled back the whole transaction. `ask` sends a statement on the connection that failed. */
  endsTransaction(
    failure: DriverFailure,
    dataSource: DataSource,
    ask: (sql: string) => Promise<unknown>,
  ): boolean | Promise<boolean>;
  /** The failure is the database's own answer, so the statement has had no effect. */
  isAnswer(failure: DriverFailure): boolean;
  /** The client has stopped waiting for a statement, which the server may yet carry out. */
  isTimeout(failure: DriverFailure): boolean;
  /** Closes a runner's connection at once, so that the pool never hands it out again. */
  readonly disconnect?: (runner: QueryRunner, reason: Error) => void;
  isMissingTable(failure: DriverFailure): boolean;
  /** The failure may mean that a table has no `rowVersion`, as a view has none, or takes no write in a WITH clause. */
  lacksRowVersion?(failure: DriverFailure): boolean;
  /** Whether the client is set to stop waiting for a slow statement, which the server then carries out all the same. */
  abandonsStatements?(dataSource: DataSource): boolean;
  /** A bound value does not fit its column's type. */
  isUnfitValue(failure: DriverFailure): boolean;

  /** A table's name as the database compares it. */
  foldName(name: string): string;
  /** The schema or database that a table without a qualifier is in. */
  defaultQualifier(dataSource: DataSource): string | undefined;
  /** Whether a statement may have cut or replaced a value that did not fit, going by its raw result. */
  readonly mayHaveAltered?: (raw: unknown) => boolean;
  /** Whether the column gives back a date with its milliseconds. */
  keepsMilliseconds(column: ColumnMetadata): boolean;
  /** Whether the column gives back any JavaScript number as it was given. */
  keepsNumbers(column: ColumnMetadata): boolean;
  /** A key column as text, with nothing rounded away. */
  keyAsText(sql: string, column: ColumnMetadata): string;

  /** Statements, in order, that copy what `select` gives into a temporary table, numbered by `SPOOL_POSITION`. */
  spool(
    name: string,
    select: string,
    source: { readonly path: string; readonly columns: string; readonly keyColumns: string },
  ): { readonly create?: string; readonly fill: string; readonly index: string[]; readonly drop: string };
  /** Turns a plain INSERT into one that skips rows whose key exists. */
  skipExisting(insert: string): string;
}
