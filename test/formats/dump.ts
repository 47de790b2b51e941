import type { DataSource } from "typeorm";

/** The SQL function by which each database writes a value as a literal. */
const QUOTE = { postgres: "quote_nullable", mariadb: "QUOTE", mysql: "QUOTE", sqljs: "quote" };

/** Statements that put every row back as it is stored, with no conversion by TypeORM or a driver. */
export async function dumpRows(dataSource: DataSource): Promise<string[]> {
  const { type } = dataSource.options;
  const escape = (name: string) => dataSource.driver.escape(name);
  const tables = dataSource.entityMetadatas.toSorted((a, b) => a.foreignKeys.length - b.foreignKeys.length);
  const statements: string[] = [];
  for (const { tableName, columns, primaryColumns } of tables) {
    const table = escape(tableName);
    const names = columns.map(({ databaseName }) => escape(databaseName));
    const key = primaryColumns.map(({ databaseName }) => escape(databaseName)).join(", ");
    const literals = names.map((name, at) => `${QUOTE[type]}(${name}) AS c${at}`);
    const rows: object[] = await dataSource.query(`SELECT ${literals.join(", ")} FROM ${table} ORDER BY ${key}`);
    if (rows.length === 0) throw new Error(`The fixture would have no row of ${tableName}.`);
    const values = rows.map((row) => `(${Object.values(row).join(", ")})`);
    statements.push(`INSERT INTO ${table} (${names.join(", ")}) VALUES\n${values.join(",\n")}`);
    if (type === "postgres" && primaryColumns[0]!.isGenerated) {
      statements.push(`SELECT setval(pg_get_serial_sequence('${tableName}', 'id'), MAX(id)) FROM ${table}`);
    }
  }
  return statements;
}
