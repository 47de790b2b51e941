import { resolve } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import type { DataSource } from "typeorm";
import { failureOf, SPOOL_POSITION } from "../dialect";
import type { Dialect, DriverFailure } from "../dialect";
import { runNatively } from "./native-connection";
import { sqliteConstraints } from "./sqlite-constraints";
import { sqliteInserts } from "./sqlite-inserts";
import { sqliteTriggers } from "./sqlite-triggers";
import { sqliteWork } from "./sqlite-work";

/** How long a transaction waits for another process, unless the options give a timeout of their own. */
const PATIENCE_MS = 15_000;

const isBusy = ({ code }: DriverFailure): boolean => typeof code === "string" && code.startsWith("SQLITE_BUSY");

/** SQLite, through better-sqlite3, sqlite3 or sql.js. */
export const sqlite: Dialect = {
  sharesConnection: true,
  begin: "BEGIN TRANSACTION",
  lockClause: "",
  locksGaps: false,
  failureAbortsTransaction: false,
  locksByUpdate: false,
  ignoresUuidCase: false,
  readsBigNumbersAsText: false,
  scansFromSubquery: true,
  constraints: sqliteConstraints,
  triggers: sqliteTriggers,
  inserts: sqliteInserts,
  work: sqliteWork,
  nowMs: "CAST(round((julianday('now') - 2440587.5) * 86400000) AS INTEGER)",

  columns: {
    serial: { type: "integer", generated: "increment" },
    exactText: (length) => ({ type: "varchar", length }),
    longText: { type: "text" },
    instant: { type: "datetime" },
  },

  // A second DataSource on the file would wait for the first inside the driver, and stop the event loop meanwhile.
  lockKey: ({ options: { type, database } }) =>
    type !== "sqljs" && typeof database === "string" && database !== "" && database !== ":memory:"
      ? resolve(database)
      : undefined,

  asksForKey: ({ options }) => options.type === "sqljs",

  // A transaction that reads before it takes the write lock fails at once if another process wrote meanwhile.
  send: (sql, send, { options }) => (sql === "BEGIN TRANSACTION" ? beginImmediate(send, options) : send(sql)),

  listOf: (texts, bind) => `json_each(${bind(JSON.stringify(texts))})`,

  isConflict: isBusy,
  endsTransaction: (_failure, dataSource) => isOutsideTransaction(dataSource),
  isAnswer: ({ message }) => message !== undefined,
  isTimeout: () => false,
  // SQLite has one code for most errors.
  isMissingTable: ({ message }) => String(message).includes("no such table"),
  isUnfitValue: () => false,

  foldName: (name) => name.toLowerCase(),
  defaultQualifier: () => "main",
  keepsMilliseconds: () => true,
  keepsNumbers: () => true,
  keyAsText: (sql) => `CAST(${sql} AS TEXT)`,

  spool: (name, select) => ({
    fill: `CREATE TEMPORARY TABLE ${name} AS SELECT row_number() OVER () AS ${SPOOL_POSITION}, * FROM (${select})`,
    index: [`CREATE INDEX ${name}_index ON ${name} (${SPOOL_POSITION})`],
    drop: `DROP TABLE IF EXISTS ${name}`,
  }),
  skipExisting: (insert) => `${insert} ON CONFLICT DO NOTHING`,
};

async function beginImmediate<Result>(send: (sql: string) => Promise<Result>, options: object): Promise<Result> {
  const { readonly, timeout, busyTimeout } = options as { readonly?: boolean; timeout?: number; busyTimeout?: number };
  const deadline = performance.now() + (timeout ?? busyTimeout ?? PATIENCE_MS);
  for (;;) {
    try {
      return await send(readonly ? "BEGIN TRANSACTION" : "BEGIN IMMEDIATE TRANSACTION");
    } catch (error) {
      if (!isBusy(failureOf(error)) || performance.now() >= deadline) throw error;
      await sleep(1);
    }
  }
}

/**
 * A full disk, an I/O error or RAISE(ROLLBACK) may end the transaction, and no error code tells whether it did. Only
 * a BEGIN that succeeds does. It goes past TypeORM, whose log would show it as a failed query.
 */
function isOutsideTransaction(dataSource: DataSource): Promise<boolean> {
  return runNatively(dataSource, "BEGIN; ROLLBACK");
}
