import type { EntityMetadata, EntitySchema, ObjectLiteral, QueryResult } from "typeorm";
import { InvalidArgumentError } from "../base/invalid-argument-error";
import { quote } from "../base/message-text";
import type { Connection } from "./transactions/connection";
import type { Database } from "./database";
import type { Instants } from "./dialects/dialect";
import { escapePath, Parameters } from "./parameters";
import type { Bind } from "./parameters";
import type { ColumnMetadata } from "./typeorm/internals";

type Property<Row> = keyof Row & string;

/** Sends a statement whose text is built once, with these values for its parameters. */
export type ReadyStatement<Name extends string | number> = (
  connection: Connection,
  values: Readonly<Record<Name, unknown>>,
) => Promise<QueryResult>;

/** What is known of a table for one initialization of its DataSource. */
interface Layout {
  readonly metadata: EntityMetadata;
  readonly path: string;
  readonly names: Record<string, string>;
  readonly columns: ReadonlyMap<string, ColumnMetadata>;
  readonly of: unknown;
}

/** Booleans are selected as numbers too. */
const NUMBER_TYPES: unknown[] = ["int", "integer", "bigint", Boolean];

/** Under the property's own name, the text would stand in for the column in an ORDER BY. */
const textAlias = (property: string): string => `${property}_text`;

/** SQL for one of this package's tables. Names come from the metadata, since naming strategies apply to them too. */
export class OwnTable<Row extends ObjectLiteral> {
  private cached: Layout | undefined;
  private readonly instants: Instants | undefined;
  private readonly numbers: readonly string[];
  /** The properties that are selected as the text of a time. */
  private readonly times: readonly string[];

  constructor(
    private readonly database: Database,
    readonly schema: EntitySchema<Row>,
    /** Makes the error for values that the server would not take. */
    private readonly refusal = (message: string): Error => new InvalidArgumentError("value", message),
  ) {
    const { dialect, dataSource } = database;
    const ofType = (types: unknown[]): string[] =>
      Object.keys(schema.options.columns).filter((name) => types.includes(schema.options.columns[name]!.type));
    this.instants = dialect.instants;
    this.numbers = ofType(NUMBER_TYPES);
    this.times = this.instants ? ofType([dialect.columns.instant.type]) : [];
    if (this.times.length > 0) this.instants!.adopt?.(dataSource, schema.options.name);
  }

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
    return this.database.dataSource.driver.preparePersistentValue(value, this.current().columns.get(property)!);
  }

  /** Selects these properties so that `execute` gives them under their own names, for `toRow`. */
  select(properties: readonly Property<Row>[], alias?: string): string {
    const { driver } = this.database.dataSource;
    return properties
      .map((name) => {
        const column = `${alias ? `${alias}.` : ""}${this.names[name]}`;
        if (this.times.includes(name)) return `${this.instants!.asText(column)} AS ${driver.escape(textAlias(name))}`;
        const isBoolean = this.schema.options.columns[name]!.type === Boolean;
        return `${isBoolean ? `CASE WHEN ${column} THEN 1 ELSE 0 END` : column} AS ${driver.escape(name)}`;
      })
      .join(", ");
  }

  toRow(record: ObjectLiteral): Row {
    const { driver } = this.database.dataSource;
    const { columns } = this.current();
    const row = { ...record };
    for (const name in row) {
      const column = columns.get(name);
      if (column) row[name] = driver.prepareHydratedValue(row[name], column);
    }
    return row as Row;
  }

  /** An INSERT of these values, as they are given. As a SELECT, it can be followed by a FROM clause. */
  insertSql(row: object, bind: Bind, form: "VALUES" | "SELECT" = "VALUES"): string {
    const columns = Object.keys(row).map((name) => this.names[name]);
    const values = Object.values(row).map(bind).join(", ");
    return `INSERT INTO ${this.path} (${columns.join(", ")}) ${form} ${form === "VALUES" ? `(${values})` : values}`;
  }

  /** Sends a statement on this table. If the table is missing, the error says how to create it. */
  async execute(connection: Connection, statement: (bind: Bind) => string): Promise<QueryResult> {
    const parameters = new Parameters(this.database.dataSource.driver);
    return this.send(connection, statement(parameters.bind), parameters.values);
  }

  /** For a statement that is sent often, and whose text never changes. `parameter` gives a value's placeholder. */
  ready<Name extends string | number>(statement: (parameter: (name: Name) => string) => string): ReadyStatement<Name> {
    let built: { readonly sql: string; readonly names: readonly Name[]; readonly for: Layout } | undefined;
    return (connection, given) => {
      const layout = this.current();
      if (built?.for !== layout) {
        const { bind, values } = new Parameters(this.database.dataSource.driver);
        built = { sql: statement(bind), names: values as Name[], for: layout };
      }
      const values = built.names.map((name) => given[name]);
      return this.send(connection, built.sql, values);
    };
  }

  async read(connection: Connection, statement: (bind: Bind) => string): Promise<Row[]> {
    return ((await this.execute(connection, statement)).records as ObjectLiteral[]).map((record) => this.toRow(record));
  }

  private async send(connection: Connection, sql: string, values: unknown[]): Promise<QueryResult> {
    const asked = connection.dialect.whyTooLarge?.(connection.select, sql, values);
    const reason = asked && (await asked);
    if (reason) throw this.refusal(`Cannot store this in ${quote(this.metadata.tablePath)}: ${reason}.`);
    try {
      const result = await connection.execute(sql, values);
      for (const record of result.records as ObjectLiteral[]) this.normalize(record);
      return result;
    } catch (error) {
      throw this.database.explainMissingTable(error, this.metadata.tablePath);
    }
  }

  /** By its options, a driver gives a number as a number, a BigInt or text. */
  private normalize(record: ObjectLiteral): void {
    for (const name of this.numbers)
      if (record[name] !== undefined && record[name] !== null) record[name] = Number(record[name]);
    for (const name of this.times) {
      const text = record[textAlias(name)] as string | null | undefined;
      if (text === undefined) continue;
      record[name] = text === null ? null : this.instants!.fromText(text, this.database.dataSource);
      delete record[textAlias(name)];
    }
  }

  private current(): Layout {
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
      columns: new Map(metadata.columns.map((column) => [column.propertyName, column])),
      of: dataSource.entityMetadatas,
    });
  }
}
