import type { ObjectLiteral } from "typeorm";
import { Parameters, restrict } from "../../database/internal";
import type { Bind } from "../../database/internal";
import type { GuardedModel } from "../tables/guarded-table";
import { bindable } from "../tables/table-key";
import type { Assignments } from "./assignments";
import type { StatementNet } from "./statement-net";

/**
 * The UPDATE that TypeORM would build for values of the simple kinds, in a fraction of its time, and with every value
 * bound so that the driver can reuse the statement. `undefined` if a value needs TypeORM.
 */
export function plainUpdate(
  { table, metadata, shape }: GuardedModel,
  assignments: Assignments,
  condition: (bind: Bind) => string,
): [string, unknown[]] | undefined {
  const { driver } = table;
  const { bind, values } = new Parameters(driver);
  const sets: string[] = [];
  for (const [name, value] of assignments) {
    const place = shape.columnNamed(name);
    if (!place || place.values.kind === "json" || !place.values.isKept(value)) return undefined;
    sets.push(`${driver.escape(name)} = ${bind(value === null ? null : bindable(driver, place.column, value))}`);
  }
  if (sets.length === 0) return undefined;
  const { versionColumn: version, updateDateColumn: updated } = metadata;
  if (version && !assignments.has(version.databaseName)) {
    sets.push(`${driver.escape(version.databaseName)} = ${driver.escape(version.databaseName)} + 1`);
  }
  if (updated && !assignments.has(updated.databaseName))
    sets.push(`${driver.escape(updated.databaseName)} = CURRENT_TIMESTAMP`);
  return [`UPDATE ${table.path} SET ${sets.join(", ")} WHERE ${condition(bind)}`, values];
}

/** The same for values of any kind, as TypeORM builds it. */
export function builtUpdate(
  net: StatementNet,
  { metadata }: GuardedModel,
  values: ObjectLiteral,
  condition: (bind: Bind) => string,
): [string, unknown[]] {
  const builder = metadata.connection.createQueryBuilder().update(metadata.target).set(values);
  return net.approve(restrict(builder, condition)).getQueryAndParameters();
}
