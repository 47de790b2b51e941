import { attempt } from "../../base/attempt";
import { BATCH_SIZE } from "../../base/batches";
import type { Connection, Selector } from "../../database/internal";
import { MoveCounter } from "../history/move-tally";
import type { TallyBatch } from "../history/move-tally";
import { EVERY_ROW, RowReader } from "../tables/row-reader";
import type { Key } from "../tables/table-key";
import type { StatusField } from "./status-field";

/**
 * What is stored in a status column, and how it has changed, whatever its graph says. Soft-deleted rows count. Those of
 * a subclass with a graph of its own do not.
 */
export class FieldUsage {
  /** Absent if every row of the table counts. */
  private readonly ownClasses: Selector | undefined;

  constructor(
    private readonly status: StatusField,
    private readonly connection: Connection,
  ) {
    const { table, metadata, declaration, name } = status;
    const own = table.models.filter(
      (model) => model.isA(metadata) && model.book.graphs.get(name)?.graph === declaration.graph,
    );
    if (own.length === table.models.length) return;
    const type = table.columnName(table.metadata.discriminatorColumn!.databaseName);
    this.ownClasses = this.reader.where(
      (bind) => `${type} IN (${own.map((model) => bind(model.metadata.discriminatorValue)).join(", ")})`,
    );
  }

  /** Runs `work` on one connection, outside any transaction. */
  static of<Result>(status: StatusField, work: (usage: FieldUsage) => Promise<Result>): Promise<Result> {
    return status.table.database.using(undefined, ({ connection }) => work(new FieldUsage(status, connection)));
  }

  /** At most `limit` values as the entity would hold them, told apart letter for letter whatever the collation. */
  async values(limit: number): Promise<{ value: unknown; rows: number }[]> {
    const { table, column } = this.status;
    const name = table.columnName(column.databaseName);
    const { condition, parameters } = this.ownClasses ?? EVERY_ROW;
    const groups = await this.connection.select(
      `SELECT ${name} AS held, COUNT(*) AS total FROM ${table.path} WHERE ${condition} ` +
        `GROUP BY ${name}, ${this.connection.dialect.triggers.asText(name)} LIMIT ${limit}`,
      parameters,
    );
    return groups.map(({ held, total }) => ({
      value: attempt((): unknown => table.driver.prepareHydratedValue(held, column)) ?? held,
      rows: Number(total),
    }));
  }

  /**
   * History in batches of at most `limit` tallies. A record does not name its row's class, so where that matters the
   * records are found by the keys of the `rows` that exist.
   */
  async *moves(limit: number, rows: number): AsyncGenerator<TallyBatch> {
    const { connection, ownClasses, reader, status } = this;
    const counter = new MoveCounter(status.core.history!.transitions, status, limit);
    if (!ownClasses) return yield* counter.all(connection);
    let keys: Key[] = [];
    for (let seen = 0; ;) {
      const after = keys.at(-1);
      const page = after ? reader.where((bind) => status.key.after(after, bind), ownClasses) : ownClasses;
      keys = await reader.readKeys({ ...page, limit: BATCH_SIZE }, false);
      if (keys.length === 0) return;
      seen += keys.length;
      const rowKeys = keys.map((key) => status.key.text(key));
      yield { tallies: await counter.ofRows(connection, rowKeys), done: seen / Math.max(seen, rows) };
    }
  }

  private get reader(): RowReader {
    return new RowReader(this.connection, this.status.table);
  }
}
