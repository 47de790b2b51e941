import type { EntityMetadata, ObjectLiteral } from "typeorm";
import type { Connection } from "../../database/connection";
import { Parameters } from "../../database/parameters";
import type { Bind } from "../../database/parameters";
import { hasListeners } from "../../database/listeners";
import type { GuardedTable, Row } from "./guarded-table";
import type { Key } from "./table-key";

/** How many rows are held at a time. It keeps every statement within the parameter limits of all databases. */
export const BATCH_SIZE = 500;

/** Part of a statement that picks rows, with its parameters already in the driver's form. */
export interface Selector {
  /** A WITH clause, or nothing. */
  readonly prefix?: string;
  readonly condition: string;
  readonly parameters: readonly unknown[];
  /** MariaDB lets an UPDATE have an order and a limit. */
  readonly order?: string | undefined;
  readonly limit?: number | undefined;
}

export const EVERY_ROW: Selector = { condition: "1 = 1", parameters: [] };

export function* batchesOf<Item>(items: readonly Item[], size: number = BATCH_SIZE): Generator<Item[]> {
  for (let start = 0; start < items.length; start += size) yield items.slice(start, start + size);
}

/** Goes through a table with `readPage`. Only the last page is short, and it may be empty. */
export async function* pagesOf(readPage: (after: Key | undefined) => Promise<Row[]>): AsyncGenerator<Row[]> {
  for (let after: Key | undefined; ;) {
    const rows = await readPage(after);
    yield rows;
    if (rows.length < BATCH_SIZE) return;
    after = rows.at(-1)!.key;
  }
}

/** Reads the rows of one guarded table, always from the primary and never from a cache. */
export class RowReader {
  constructor(
    readonly connection: Connection,
    readonly table: GuardedTable,
  ) {}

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

  async read(selector: Selector, lock: boolean): Promise<Row[]> {
    const sql = this.selectSql(this.table.selectList, selector, lock);
    return this.toRows(
      (await this.connection.execute(sql, selector.parameters as unknown[])).records as ObjectLiteral[],
    );
  }

  /** Locks rows that may be absent. Where that would lock the gap they would go in, it looks for them first. */
  async lockExisting(selector: Selector): Promise<Row[]> {
    if (!this.connection.dialect.locksGaps) return this.read(selector, true);
    const keys = await this.readKeys(selector, false);
    return keys.length === 0 ? [] : this.read(this.byKeys(keys, selector), true);
  }

  async readKeys(selector: Selector, lock: boolean): Promise<Key[]> {
    const sql = this.selectSql(this.table.keyList, selector, lock);
    const { records } = await this.connection.execute(sql, selector.parameters as unknown[]);
    return (records as ObjectLiteral[]).map((raw) => this.table.toKey(raw));
  }

  /** Rows that this transaction has locked. On MariaDB only a locking read is sure to see their latest version. */
  async readLocked(keys: readonly Key[]): Promise<Row[]> {
    const rows: Row[] = [];
    for (const batch of batchesOf(keys))
      rows.push(...(await this.read(this.byKeys(batch), this.connection.dialect.locksGaps)));
    return rows;
  }

  /** The rows in batches and in key order, without locks. Each batch is a statement of its own. */
  async readPage(scope: Selector, after: Key | undefined): Promise<Row[]> {
    const page = after ? this.where((bind) => this.table.key.after(after, bind), scope) : scope;
    return this.read({ ...page, limit: BATCH_SIZE }, false);
  }

  /** Load listeners run as they do in `find`, so that rules and snapshots see an entity in the same way. */
  toRows(records: readonly ObjectLiteral[]): Row[] | Promise<Row[]> {
    const rows = records.map((raw) => this.table.toRow(raw));
    const heard = this.table.models.filter(({ metadata }) => hasListeners(metadata, "Load"));
    return heard.length === 0
      ? rows
      : this.announce(
          rows,
          heard.map(({ metadata }) => metadata),
        );
  }

  private async announce(rows: Row[], entities: EntityMetadata[]): Promise<Row[]> {
    const { runner } = this.connection;
    const bare = rows.map((row) => row.model.shape.buildWithKeys(row.values, runner));
    // A listener may count on relations that only `find` loads. A write that TypeORM would make must not fail for that.
    await Promise.allSettled(
      rows.flatMap(({ model: { metadata } }, at) =>
        entities.includes(metadata) ? [runner.broadcaster.broadcast("Load", metadata, [bare[at]!])] : [],
      ),
    );
    return rows.map((row, at) => {
      const values = row.model.shape
        .capture(bare[at]!)
        .map((value, index) => (value === undefined ? row.values[index] : value));
      return { ...row, values, loaded: bare[at] };
    });
  }
}
