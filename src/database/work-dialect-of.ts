import type { Dialect } from "./dialect";
import { mariadbWork } from "./mariadb/mariadb-work";
import { postgresWork } from "./postgres/postgres-work";
import { sqliteWork } from "./sqlite/sqlite-work";
import type { WorkDialect } from "./work-dialect";

export function workDialectOf({ name }: Dialect): WorkDialect {
  return { postgres: postgresWork, mariadb: mariadbWork, sqlite: sqliteWork }[name];
}
