import type { DataSource, EntityManager, ObjectLiteral, QueryResult, QueryRunner } from "typeorm";
import type { Eventually } from "../../base/coroutine";
import type { Dialect } from "../dialects/dialect";
import type { ReadView } from "../dialects/read-view";
import type { Query } from "../parameters";
import type { TransactionLog } from "./transaction-log";

/** A time in which one caller has a connection to itself. */
export interface Turn {
  /** What its holder is doing, for the calls inside to find. */
  activity: object | undefined;
}

export interface TransactionOptions {
  /**
   * Whether TypeORM would open a transaction here if the caller's runner showed none. Subscribers hear only of such a
   * one. Left out, they hear of an outermost transaction and of no savepoint.
   */
  readonly announced?: boolean | undefined;
  /** Whether, outside a transaction, the work begins with none. TypeORM then begins the announced one if it has to write. */
  readonly defers?: ((connection: Connection) => boolean) | undefined;
  /** Rules are only reported, so a failure has the error and the effect that it has in plain TypeORM. */
  readonly failsAsPlain?: boolean | undefined;
  /** The work is several statements. Where it `failsAsPlain`, those before a failure stay. */
  readonly isBatch?: boolean | undefined;
  /** Whether work that `failsAsPlain` has failed only after its statement, which then stays. */
  readonly isSent?: (() => boolean) | undefined;
  /** The runner's `data` for the length of the transaction. */
  readonly data?: ObjectLiteral | undefined;
  /** Runs after the work, and before what stays of it is committed. If it throws, nothing stays. */
  readonly conclude?: ((turn: Turn) => Promise<void> | undefined) | undefined;
}

/** The application's code, as it runs inside a write. `begin` starts the clock for each rule or hook, and names it. */
export type LentWork<Result> = (
  managerOf: () => EntityManager,
  begin: (culprit: () => string) => void,
) => Eventually<Result>;

/** How the application's code is watched while it has the connection. */
export interface LoanTerms {
  readonly timeoutMs?: number | undefined;
  /** The code must not fail the write, so a statement of its own is waited for, however long it takes. */
  readonly isShielded?: boolean;
  /** Hears of what no caller can be told. */
  report(error: unknown): void;
}

/** One connection to the database, for the caller whose turn it is. */
export interface Connection {
  readonly dataSource: DataSource;
  readonly dialect: Dialect;
  /** TypeORM's own runner, and the calls on it. */
  readonly runner: QueryRunner;
  readonly owner: Caller;
  readonly log: TransactionLog;
  readonly readView: ReadView | undefined;
  /** How many transactions and savepoints are open. */
  readonly depth: number;
  /** The level that the open transaction has asked for. MySQL cannot be asked. */
  readonly isolation: string | undefined;
  /** Whether the database refuses everything but a rollback, since a statement has failed. */
  readonly isAborted: boolean;
  /** A transaction was begun with SQL text, which TypeORM does not count. */
  readonly isInRawTransaction: boolean;
  /** Whether the open transaction holds a write of ours, whose loss must not pass in silence. */
  hasGuardedWrite: boolean;
  /** Counts the statements that are not plain reads. */
  readonly writes: number;
  /** Counts the statements of its transactions that may have stored other values than they were given. */
  readonly alterations: number;
  /** Counts the runners that it has lent to rules and hooks. */
  readonly borrowings: number;

  /** Sends a statement of ours. */
  execute(sql: string, parameters?: readonly unknown[]): Promise<QueryResult>;
  /** The same, for its rows. */
  readonly select: Query;
  /** Sends a statement that tidies up, whatever has become of the transaction. Where it fails, the rollback does its job. */
  cleanUp(sql: string): Promise<void>;
  /** Runs `work` in a turn inside this one, so that parallel calls wait for each other. */
  hold<Result>(turn: Turn, work: (turn: Turn) => Promise<Result>): Promise<Result>;
  /** Runs `work` in a savepoint, or in a transaction if there is none: all of it is stored, or none. */
  atomically<Result>(work: (turn: Turn) => Promise<Result>, options?: TransactionOptions): Promise<Result>;
  /** The same for statements of ours alone. A database's error leaves the transaction aborted, unless it `isExpected`. */
  attempt<Result>(work: () => Promise<Result>, isExpected: (error: unknown) => boolean): Promise<Result>;
  /**
   * Runs the application's code inside the transaction. The DataSource's repositories join it meanwhile: waiting for a
   * second connection would hang the pool once every connection belongs to such a write. Say that it `lingers`
   * if `work` runs rules without awaiting each.
   */
  lend<Result>(work: LentWork<Result>, terms?: LoanTerms, lingers?: boolean): Promise<Result>;
  /** Runs `work` in no transaction. `false` if code that it lent to used the database, in one that is now rolled back. */
  withoutTransaction(work: () => Promise<void>): Promise<boolean>;
  /** For a statement that was a transaction by itself: `announce` may add to the log as if it were still open. */
  autocommitted(announce: () => void): void;
  /** If a failure has aborted the transaction, makes its commit reject. The database would roll it back in silence. */
  insistOnFailure(): void;
  /** A lost race, however the database words it, as our error. Anything else is left as it is. */
  asConflict(error: unknown): unknown;
}

/** The calls on one query runner. A connection has many callers on SQLite, and on a server while rules or hooks run. */
export interface Caller {
  readonly connection: Connection;
  readonly runner: QueryRunner;
  /** It works on a connection that it does not own. */
  readonly borrowed: boolean;
  /** Whether it is inside a transaction, as opposed to merely sharing the connection with one. */
  readonly isInTransaction: boolean;
  /** The turn that a call of its own would be inside. */
  readonly scope: Turn;
  /** Runs `work` alone on the connection. */
  hold<Result>(work: (turn: Turn) => Promise<Result>): Promise<Result>;
  /** The same, in a transaction or savepoint of its own. */
  atomically<Result>(work: (turn: Turn) => Promise<Result>, options?: TransactionOptions): Promise<Result>;
  /** The same, in one that is always rolled back. */
  rehearse<Result>(work: () => Promise<Result>): Promise<Result>;
}
