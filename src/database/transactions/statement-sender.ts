import type { QueryResult } from "typeorm";
import { TransactionAbortedError } from "../database-errors";
import { failureOf } from "../dialects/dialect";
import { hearsStatements } from "../typeorm/listeners";
import { QueryEvents } from "../typeorm/query-events";
import type { Scope } from "./scope";
import { isOnRows, ONLY_BEGINS, ServerTransaction } from "./server-transaction";
import type { TrackedConnection } from "./tracked-connection";

const SETS_ISOLATION = /^SET TRANSACTION ISOLATION LEVEL (\w+(?: \w+)?)/i;
const ENDS = /^\s*(commit|rollback|end)(\s+(work|transaction))?\s*;?\s*$/i;

/** Statements are known by their list of parameters. */
export const ownStatements = new WeakSet<readonly unknown[]>();

/** Sends one connection's statements, and learns from their answers what has become of its transaction. */
export class StatementSender {
  readonly server = new ServerTransaction();
  /** The error that ended the open transaction, whose further statements are refused. */
  endedBy: unknown;
  /** The error of the latest statement, if it failed. */
  lastFailure: unknown;
  /** TypeORM still counts a transaction that the database has ended, and a savepoint needs a real one. */
  mustReopen = false;
  /** TypeORM counts no transaction, but the server may hold one that must not be committed. */
  mustRollBack: Error | undefined;
  /** `endedBy`, where it was the database that rolled the transaction back. */
  private lostBy: unknown;
  private queryEvents: QueryEvents | undefined;

  constructor(private readonly connection: TrackedConnection) {}

  /** Subscribers may be added at any time. */
  watchQueryEvents(): QueryEvents | undefined {
    const { dataSource, runner } = this.connection;
    return hearsStatements(dataSource) ? (this.queryEvents ??= new QueryEvents(runner)) : undefined;
  }

  /** Gives up `turn` once the answer has come. */
  send(turn: Scope | undefined, sql: string, parameters?: unknown[], structured?: boolean): Promise<unknown> {
    const { connection } = this;
    const { dialect, log } = connection;
    this.note(sql);
    const first = connection.readView?.before(sql, log.depth, this.isExpendable(parameters));
    let sent: Promise<unknown>;
    if (this.endedBy) sent = this.sendAfterEnd(sql);
    else if (first && connection.writesUnderWay > 0) sent = this.sendAfter(first, sql, parameters, structured);
    else if (this.mustRollBack) sent = this.recover().then(() => this.sendAsDialect(sql, parameters, structured));
    else sent = this.sendAsDialect(sql, parameters, structured);
    if (!turn && log.depth === 0) return sent;
    return sent.then(
      (result) => {
        this.lastFailure = undefined;
        if (dialect.mayHaveAltered?.(structured ? (result as QueryResult).raw : result)) connection.alterations++;
        turn?.vacate();
        return result;
      },
      async (error: unknown) => {
        this.lastFailure ??= error;
        if (log.depth > 0 && !this.endedBy) {
          // On a server the next statement has no turn to wait for, so a sure answer is not put off.
          const ended = dialect.endsTransaction(failureOf(error), connection.dataSource, (ask) => this.transmit(ask));
          if (typeof ended === "boolean" ? ended : await ended) this.lose(error);
          else if (dialect.isTimeout(failureOf(error)) && !sql.startsWith("SELECT ")) this.forbidCommit(error);
        }
        turn?.vacate();
        throw error;
      },
    );
  }

  /** Every statement reaches the driver through here. */
  transmit(sql: string, parameters?: unknown[], structured?: boolean): Promise<unknown> {
    const { methods, runner } = this.connection;
    this.watchQueryEvents();
    const answer = methods.query.call(runner, sql, parameters, structured);
    this.server.watch(sql, answer);
    return answer;
  }

  /** Gives up the whole transaction. */
  async abort(error: unknown): Promise<void> {
    this.endedBy = error;
    this.mustRollBack = error as Error;
    // The rollback would only wait behind the statement that got no answer.
    if (!this.connection.dialect.isTimeout(failureOf(error))) await this.recover().catch(() => undefined);
  }

  /** Lets a transaction that the database has rolled back go on, as it would in plain TypeORM. */
  forgetLoss(): void {
    if (!this.endedBy || this.endedBy !== this.lostBy) return;
    this.endedBy = undefined;
    this.mustReopen = true;
  }

  private note(sql: string): void {
    const { connection } = this;
    connection.statements++;
    if (!sql.startsWith("SELECT ")) connection.writes++;
    const { depth } = connection;
    if (isOnRows(sql)) return;
    connection.isolation =
      sql === "COMMIT" || sql === "ROLLBACK" ? undefined : (SETS_ISOLATION.exec(sql)?.[1] ?? connection.isolation);
    if (depth > 0) this.mustReopen ||= connection.dialect.commitsImplicitly?.(sql) ?? false;
    else if (!connection.isActive)
      connection.isInRawTransaction = connection.isInRawTransaction ? !ENDS.test(sql) : ONLY_BEGINS.test(sql);
  }

  /** Ends a transaction that nobody counts any more. Until that succeeds, no statement may join it. */
  private async recover(): Promise<void> {
    const { server } = this;
    const { dialect, dataSource, runner } = this.connection;
    if (server.mayBeOpen && (await dialect.endsTransaction({}, dataSource, (sql) => this.transmit(sql))))
      server.mayBeOpen = false;
    if (server.mayBeOpen) {
      await this.transmit("ROLLBACK").catch((error: unknown) => {
        throw runner.isReleased ? error : new TransactionAbortedError(this.mustRollBack);
      });
    }
    this.mustRollBack = undefined;
  }

  /** A write's own reads, and any in a transaction that plain TypeORM would not have opened. */
  private isExpendable(parameters: unknown[] | undefined): boolean {
    const { writesUnderWay, runner } = this.connection;
    return writesUnderWay > 0 && (!runner.isTransactionActive || ownStatements.has(parameters!));
  }

  private async sendAfter(first: string[], ...statement: Parameters<StatementSender["transmit"]>): Promise<unknown> {
    for (const sql of first) await this.transmit(sql);
    return this.transmit(...statement);
  }

  private sendAsDialect(sql: string, parameters?: unknown[], structured?: boolean): Promise<unknown> {
    const { dialect, dataSource } = this.connection;
    if (parameters || !dialect.send) return this.transmit(sql, parameters, structured);
    return dialect.send(sql, (text) => this.transmit(text, undefined, structured), dataSource);
  }

  /** With the transaction gone, each further statement would commit on its own. */
  private async sendAfterEnd(sql: string): Promise<unknown> {
    if (sql === "ROLLBACK") return this.mustRollBack ? undefined : this.transmit(sql).catch(() => undefined);
    if (sql.startsWith("ROLLBACK TO ")) return undefined;
    throw new TransactionAbortedError(this.endedBy);
  }

  /** A statement has rejected and may yet be carried out. What it is in can be rolled back, but not committed. */
  private forbidCommit(error: unknown): void {
    const { concernsUs, log } = this.connection;
    if (concernsUs) log.add({ beforeCommit: () => Promise.reject(new TransactionAbortedError(error)) });
  }

  /** The database has rolled the transaction back. If none of it was ours, its caller goes on as in plain TypeORM. */
  private lose(error: unknown): void {
    if (this.connection.concernsUs) this.endedBy = this.lostBy = error;
    else this.mustReopen = true;
  }
}
