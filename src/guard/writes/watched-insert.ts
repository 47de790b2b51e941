import { QueryFailedError } from "typeorm";
import type { ObjectLiteral, QueryResult } from "typeorm";
import { failureOf, Parameters } from "../../database/internal";
import type { ConflictClause } from "../../database/internal";
import type { GuardedTable } from "../tables/guarded-table";
import type { Key } from "../tables/table-key";
import { sendPastTriggers } from "../triggers/triggers";
import type { PartialStamp } from "./added-values";
import type { BuiltInsert } from "./built-insert";
import { decodeKeys, encodeKey, keyCodeSql } from "./key-code";
import type { KeySearch } from "./key-search";
import type { Write } from "./write";

const KEY = "state_graph_key";

export interface Watch {
  readonly clause?: ConflictClause | undefined;
  /** The codes of the rows that it may overwrite. */
  readonly locked?: ReadonlySet<string>;
  /** It fails with `FenceHit` at any other row. */
  readonly isFenced?: boolean;
  /** Finds the new keys, in place of RETURNING. */
  readonly search?: KeySearch | undefined;
  /** For those of the locked rows that enter a state. */
  readonly stamps?: readonly PartialStamp[];
}

/** Which rows an INSERT has written. */
export interface Written {
  readonly result: QueryResult;
  /** The codes of the locked rows that it has overwritten. */
  readonly overwritten: ReadonlySet<string>;
  /** The other rows. */
  readonly others: readonly Key[];
  /** Those are all that it has created, and it has overwritten none that was there before. */
  readonly areNew: boolean;
  /** The rows that it has collided with, where the database tells. */
  readonly collided: readonly Key[];
}

/** The statement has met a row that was not locked. What it wrote must be rolled back. */
export class FenceHit extends Error {
  constructor(readonly collided: readonly Key[]) {
    super("An upsert has collided with a row that it had not locked.");
  }
}

export function returnsKeys({ database }: GuardedTable, insert: BuiltInsert): boolean {
  return insert.hasReturning || database.dialect.inserts.returning !== undefined;
}

export function sendInsert({ core, connection }: Write, sql: string, parameters: unknown[]): Promise<QueryResult> {
  return sendPastTriggers(core, connection.owner, sql, () => connection.execute(sql, parameters));
}

/** Sends an INSERT whole, with what it takes to learn which rows it writes. None of that shows in its result. */
export async function sendWatched(
  write: Write,
  table: GuardedTable,
  insert: BuiltInsert,
  watch: Watch,
): Promise<Written> {
  const { connection } = write;
  const { inserts } = connection.dialect;
  const { locked = new Set<string>(), isFenced, search } = watch;
  const ask = connection.select;
  const overwrites = Boolean(watch.clause?.overwrite.length);
  const collisions = overwrites ? inserts.collisions : undefined;
  // With no rivals, the table's growth tells how many rows are new.
  const counts = overwrites && !isFenced && connection.dialect.sharesConnection;
  const size = async (): Promise<number> => Number((await ask(`SELECT COUNT(*) AS size FROM ${table.path}`))[0]!.size);
  const sizeBefore = counts ? await size() : 0;

  await collisions?.reset(ask, locked.size);
  for (const insertion of insert.insertions ?? []) if (!write.isReporting(insertion.model)) insertion.assertUnchanged();
  const result = await sendInsert(write, ...watchedSql(table, insert, watch)).catch(async (error: unknown) => {
    if (isFenced && inserts.isFenceFailure(failureOf(error))) {
      const collided = await collisions?.read(ask, locked.size);
      // The caller's own subquery can fail in the same way.
      if (collided?.some((code) => !locked.has(code)) ?? true) throw new FenceHit(decodeKeys(table, collided ?? []));
    }
    throw error instanceof QueryFailedError ? asBuilt(error, insert) : error;
  });
  const hits = await collisions?.read(ask, locked.size);
  const collided = decodeKeys(table, new Set(hits));

  if (search) {
    const header = (result.raw ?? {}) as { insertId?: unknown; info?: string };
    const { affected = 0 } = result;
    const listed = insert.insertions?.length ?? Number(/\d+/.exec(header.info ?? "")?.[0] ?? 0);
    const count = hits && affected > 0 ? listed - hits.length : affected;
    const found = count > 0 ? await search.find(count, header.insertId) : [];
    const others = found.filter((key) => !locked.has(encodeKey(key)));
    const own = new Set(others.map(encodeKey));
    const areNew = others.length === count && (hits ?? []).every((code) => locked.has(code) || own.has(code));
    return { result, overwritten: new Set(hits?.filter((code) => locked.has(code))), others, areNew, collided };
  }

  const records = result.records as ObjectLiteral[];
  const codes = records.map((record) => String(record[KEY]));
  if (insert.hasReturning) for (const record of records) delete record[KEY];
  else result.raw = await inserts.returning!.plainRaw(insert.sql, records, connection.dataSource, ask);
  const others = decodeKeys(table, new Set(codes.filter((code) => !locked.has(code))));
  const count = hits ? codes.length - hits.length : counts ? (await size()) - sizeBefore : others.length;
  const overwritten = new Set(codes.filter((code) => locked.has(code)));
  return { result, overwritten, others, areNew: others.length === count, collided };
}

function watchedSql(table: GuardedTable, insert: BuiltInsert, watch: Watch): [string, unknown[]] {
  const { driver, metadata, database } = table;
  const { inserts } = database.dialect;
  const { builder } = insert;
  const parameters = new Parameters(driver, [...insert.parameters]);
  let { sql } = insert;
  if (watch.clause?.overwrite.length) {
    const isAliased = inserts.aliasesTable && builder.alias !== metadata.tablePath;
    const qualifier = `${driver.escape(isAliased ? builder.alias : metadata.tableName)}.`;
    const key = keyCodeSql(table, qualifier);
    const { bind } = parameters;
    const isAmong = (keys: readonly Key[]): string =>
      `${key} IN (${keys.map((one) => bind(encodeKey(one))).join(", ")})`;
    const stamps = (watch.stamps ?? []).map((stamp) => {
      const column = driver.escape(stamp.field.columns[0]!.databaseName);
      return `${column} = ${stamp.sql(isAmong, qualifier + column, bind)}`;
    });
    const allowed = watch.isFenced ? [...watch.locked!] : undefined;
    sql = inserts.watchOverwrites(sql, {
      column: builder.escape(insert.firstOverwritten!),
      key,
      allowed,
      expected: watch.locked?.size ?? 0,
      bind,
    });
    if (stamps.length > 0) sql = inserts.overwriteFirst(sql, stamps.join(", "));
  }
  if (watch.search) return [sql, parameters.values];
  const list = `${keyCodeSql(table, "")} AS ${KEY}`;
  return [insert.hasReturning ? `${sql}, ${list}` : inserts.returning!.add(sql, list), parameters.values];
}

/** The error shows the caller's statement, without our additions. */
function asBuilt(error: QueryFailedError, { sql, parameters }: BuiltInsert): QueryFailedError {
  const sent = error.parameters as unknown[] | undefined;
  return Object.assign(error, { query: sql, parameters: sent?.slice(0, parameters.length) });
}
