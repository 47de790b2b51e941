import type { ObjectLiteral } from "typeorm";
import { BATCH_SIZE, batchesOf } from "../../base/batches";
import { broadcastOn, hasListeners, Parameters } from "../../database/internal";
import type { Bind, Connection, Selector } from "../../database/internal";
import { RelationField } from "./field";
import type { GuardedTable, Row } from "./guarded-table";
import type { Key } from "./table-key";

export const EVERY_ROW: Selector = { condition: "1 = 1", parameters: [] };

/** Goes through a table with `readPage`. Only the last page is short, and it may be empty. */
export async function* pagesOf(readPage: (after: Key | undefined) => Promise<Row[]>): AsyncGenerator<Row[]> {
  for (let after: Key | undefined; ;) {
    const rows = await readPage(after);
    yield rows;
    if (rows.length < BATCH_SIZE) return;
    after = rows.at(-1)!.key;
  }
}

/** What a read does beside reading the stored columns. */
export interface ReadOptions {
  /** Selects virtual columns. */
  readonly virtual: boolean;
  /** Runs load listeners. */
  readonly listeners: boolean;
}

const AS_FIND: ReadOptions = { virtual: true, listeners: true };
export const STORED_ONLY: ReadOptions = { virtual: false, listeners: false };

/** The tables whose load listeners are running in a transaction. Told of their own writes' reads, they would never end. */
const announcing = new WeakMap<Connection, Set<GuardedTable>>();

/** Reads the rows of one guarded table, always from the primary and never from a cache. */
export class RowReader {
  constructor(
    readonly connection: Connection,
    readonly table: GuardedTable,
    private readonly options: ReadOptions = AS_FIND,
  ) {}

  get selectList(): string {
    const { selectList, columns, rulesReadVirtual } = this.table;
    if (!this.options.virtual || !columns.hasVirtual) return selectList;
    return [selectList, ...columns.virtualSelections(rulesReadVirtual)].join(", ");
  }

  /** A selector for the rows that satisfy `condition`, and `scope` if given. */
  where(condition: (bind: Bind) => string, scope?: Selector): Selector {
    const parameters = new Parameters(this.table.driver, [...(scope?.parameters ?? [])]);
    const own = condition(parameters.bind);
    return { condition: scope ? `(${scope.condition}) AND ${own}` : own, parameters: parameters.values };
  }

  byKeys(keys: readonly Key[], scope?: Selector): Selector {
    return this.where((bind) => this.table.key.among(keys, bind), scope);
  }

  /** Rows come in key order, so that two writers lock them in the same order. */
  selectSql(list: string, { prefix = "", condition, order, limit }: Selector, lock: boolean): string {
    const { table } = this;
    const tail = ` ORDER BY ${order ?? table.key.names.join(", ")}${limit === undefined ? "" : ` LIMIT ${limit}`}`;
    return `${prefix}SELECT ${list} FROM ${table.path} WHERE ${condition}${tail}${lock ? this.connection.dialect.lockClause : ""}`;
  }

  /** What the driver gives for a select list. */
  select(list: string, selector: Selector, lock = false): Promise<ObjectLiteral[]> {
    return this.connection.select(this.selectSql(list, selector, lock), selector.parameters);
  }

  /**
   * The same for the whole row with this key. With `"version"` the record has the row's version under that name.
   * `also` gives more to select, for a dialect that numbers its parameters.
   */
  selectOne(
    key: Key,
    scope: Selector | undefined,
    how: "plain" | "lock" | "version",
    also?: (bind: Bind) => string,
  ): Promise<ObjectLiteral[]> {
    const { connection, table, selectList } = this;
    const isUsual = !scope && !also && selectList === table.selectList;
    let sql = isUsual ? table.statements.get(how) : undefined;
    if (sql) return connection.select(sql, [...key]);
    const { dialect } = connection;
    const { condition, parameters } = this.byKeys([key], scope);
    const version = how === "version" ? `, ${table.columnName(dialect.rowVersion!)} AS version` : "";
    const { bind, values } = new Parameters(table.driver, [...parameters]);
    const more = also ? `, ${also(bind)}` : "";
    sql = `SELECT ${selectList}${version}${more} FROM ${table.path} WHERE ${condition}${how === "lock" ? dialect.lockClause : ""}`;
    if (isUsual) table.statements.set(how, sql);
    return connection.select(sql, values);
  }

  /** The rows with these keys, in key order. */
  async readByKeys(keys: readonly Key[], lock: boolean, scope?: Selector): Promise<Row[]> {
    return this.toRows(
      await (keys.length === 1
        ? this.selectOne(keys[0]!, scope, lock ? "lock" : "plain")
        : this.select(this.selectList, this.byKeys(keys, scope), lock)),
    );
  }

  async read(selector: Selector, lock: boolean): Promise<Row[]> {
    return this.toRows(await this.select(this.selectList, selector, lock));
  }

  async readKeys(selector: Selector, lock: boolean): Promise<Key[]> {
    return (await this.select(this.table.keyList, selector, lock)).map((raw) => this.table.toKey(raw));
  }

  /** Rows that this transaction has locked. On MariaDB only a locking read is sure to see their latest version. */
  async readLocked(keys: readonly Key[]): Promise<Row[]> {
    const rows: Row[] = [];
    for (const batch of batchesOf(keys))
      rows.push(...(await this.readByKeys(batch, this.connection.dialect.locksGaps)));
    return rows;
  }

  /** Each of these locked rows as it is now, or `undefined` if it is gone or of another class. */
  async readAgain(rows: readonly Row[]): Promise<(Row | undefined)[]> {
    const { key } = this.table;
    const read = await this.readLocked(rows.map((row) => row.key));
    const byKey = new Map(read.map((row) => [key.text(row.key), row]));
    return rows.map((old) => {
      const row = byKey.get(key.text(old.key));
      return row?.model === old.model ? row : undefined;
    });
  }

  /** The rows in batches and in key order, without locks. Each batch is a statement of its own. */
  async readPage(scope: Selector, after: Key | undefined): Promise<Row[]> {
    const page = after ? this.where((bind) => this.table.key.after(after, bind), scope) : scope;
    return this.read({ ...page, limit: BATCH_SIZE }, false);
  }

  /** Load listeners run as they do in `find`, so that rules and snapshots see an entity in the same way. */
  toRows(records: readonly ObjectLiteral[]): Row[] | Promise<Row[]> {
    const rows = records.map((raw) => this.table.toRow(raw));
    const isHeard = this.options.listeners && this.table.models.some(({ metadata }) => hasListeners(metadata, "Load"));
    return isHeard && !announcing.get(this.connection)?.has(this.table) ? this.announce(rows) : rows;
  }

  private async announce(rows: Row[]): Promise<Row[]> {
    const { connection, table } = this;
    const { runner } = connection;
    const entities = rows.map((row) => row.model.shape.buildFound(row.values, runner));
    const tables = announcing.get(connection) ?? new Set();
    if (connection.depth > 0) announcing.set(connection, tables.add(table));
    // A listener may count on relations that only `find` loads. A write that TypeORM would make must not fail for that.
    await Promise.allSettled(rows.map(({ model }, at) => broadcastOn(runner)("Load", model.metadata, [entities[at]!])));
    tables.delete(table);
    return rows.map((row, at) => asLoaded(row, entities[at]!));
  }
}

/** The row with what load listeners have made of its columns in this instance. */
export function asLoaded(row: Row, loaded: ObjectLiteral): Row {
  const values = row.model.shape.members.map((field, index) => {
    const value = field instanceof RelationField || field.isHidden ? undefined : field.get(loaded);
    return value === undefined ? row.values[index] : field.copy(value);
  });
  return { ...row, values, loaded, beforeListeners: row.values };
}
