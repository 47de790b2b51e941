import type { DataSource } from "typeorm";
import { attempt } from "../../../base/attempt";
import { nativeOf, runNatively } from "./native-connection";

/* Only an INSERT can set `last_insert_rowid()`, so it is put back by one into a temporary table. */

const KEPT = "temp.state_graph_last_rowid";

interface Prepared {
  all(): { rowid: string }[];
  run(...values: unknown[]): unknown;
}

interface BetterSqlite3 {
  prepare(sql: string): Prepared;
  exec(sql: string): unknown;
}

const prepared = new WeakMap<BetterSqlite3, { read: Prepared; restore?: Prepared }>();

/** Runs `work`, and leaves the connection's last rowid as it was. */
export function keepingLastRowid(dataSource: DataSource, work: () => Promise<void>): Promise<void> {
  return dataSource.options.type === "better-sqlite3"
    ? inMemory(nativeOf<BetterSqlite3>(dataSource), work)
    : inTable(dataSource, work);
}

/** With prepared statements this takes a twentieth of the time. */
async function inMemory(native: BetterSqlite3, work: () => Promise<void>): Promise<void> {
  let own = prepared.get(native);
  if (!own) prepared.set(native, (own = { read: native.prepare("SELECT CAST(last_insert_rowid() AS TEXT) AS rowid") }));
  const { rowid } = own.read.all()[0]!;
  try {
    await work();
  } finally {
    // A rollback may have taken the table along.
    if (!attempt(() => own.restore?.run(rowid))) {
      attempt(() => {
        native.exec(`CREATE TABLE IF NOT EXISTS ${KEPT} (slot UNIQUE)`);
        (own.restore = native.prepare(`REPLACE INTO ${KEPT} (rowid, slot) VALUES (?, 1)`)).run(rowid);
      });
    }
  }
}

async function inTable(dataSource: DataSource, work: () => Promise<void>): Promise<void> {
  const keep = `INSERT OR IGNORE INTO ${KEPT} (rowid) VALUES (last_insert_rowid())`;
  const run = (sql: string): Promise<boolean> => runNatively(dataSource, sql);
  if (!(await run(keep))) await run(`CREATE TABLE ${KEPT} (unused); ${keep}`);
  try {
    await work();
  } finally {
    await run(`REPLACE INTO ${KEPT} (rowid) SELECT rowid FROM ${KEPT}; DELETE FROM ${KEPT}`);
  }
}
