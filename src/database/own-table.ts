import type { EntityMetadata, EntitySchema, ObjectLiteral, QueryResult } from "typeorm";
import type { Connection } from "./connection";
import type { Database } from "./database";
import { escapePath, Parameters } from "./parameters";
import type { Bind } from "./parameters";

type Property<Row> = keyof Row & string;

/** SQL for one of this package's tables. Names come from the metadata, since naming strategies apply to them too. */
export class OwnTable<Row extends ObjectLiteral> {
  private cached: { metadata: EntityMetadata; path: string; names: Record<string, string>; of: unknown } | undefined;

  constructor(
    private readonly database: Database,
    readonly schema: EntitySchema<Row>,
  ) {}

  get metadata(): EntityMetadata {
    return this.current().metadata;
  }

  /** Escaped, with its schema. */
  get path(): string {
    return this.current().path;
  }

  /** Each column's escaped name, by property. */
  get names(): Record<Property<Row>, string> {
    return this.current().names as Record<Property<Row>, string>;
  }

  /** A value as the driver binds it for that column. */
  toStored(property: Property<Row>, value: unknown): unknown {
    return this.database.dataSource.driver.preparePersistentValue(
      value,
      this.metadata.findColumnWithPropertyName(property)!,
    );
  }

  /** Selects these properties under their own names, for `toRow`. */
  select(properties: readonly Property<Row>[], alias?: string): string {
    const { driver } = this.database.dataSource;
    return properties
      .map((name) => `${alias ? `${alias}.` : ""}${this.names[name]} AS ${driver.escape(name)}`)
      .join(", ");
  }

  toRow(record: ObjectLiteral): Row {
    const { driver } = this.database.dataSource;
    const row = { ...record };
    for (const column of this.metadata.columns) {
      if (column.propertyName in row)
        row[column.propertyName] = driver.prepareHydratedValue(row[column.propertyName], column);
    }
    return row as Row;
  }

  /** Sends a statement on this table. If the table is missing, the error says how to create it. */
  async execute(connection: Connection, statement: (bind: Bind) => string): Promise<QueryResult> {
    const parameters = new Parameters(this.database.dataSource.driver);
    try {
      return await connection.execute(statement(parameters.bind), parameters.values);
    } catch (error) {
      throw this.database.explainMissingTable(error, this.metadata.tablePath);
    }
  }

  async read(connection: Connection, statement: (bind: Bind) => string): Promise<Row[]> {
    return ((await this.execute(connection, statement)).records as ObjectLiteral[]).map((record) => this.toRow(record));
  }

  private current(): NonNullable<OwnTable<Row>["cached"]> {
    const { dataSource } = this.database;
    // Initializing a DataSource again makes new metadata.
    if (this.cached?.of === dataSource.entityMetadatas) return this.cached;
    const { driver } = dataSource;
    const metadata = dataSource.getMetadata(this.schema);
    const names = Object.fromEntries(
      metadata.columns.map((column) => [column.propertyName, driver.escape(column.databaseName)]),
    );
    return (this.cached = {
      metadata,
      path: escapePath(driver, metadata.tablePath),
      names,
      of: dataSource.entityMetadatas,
    });
  }
}
