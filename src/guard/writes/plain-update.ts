import type { ObjectLiteral } from "typeorm";
import { Parameters, restrict } from "../../database/internal";
import type { Bind } from "../../database/internal";
import type { GuardedModel } from "../tables/guarded-table";
import { bindable } from "../tables/table-key";
import type { Key } from "../tables/table-key";
import type { Assignments } from "./assignments";
import type { StatementNet } from "./statement-net";

/** The rows of an UPDATE: the one with this key, or those that a condition picks. */
export type UpdateTarget = Key | ((bind: Bind) => string);

/** A wide table has more sets of columns than are worth keeping a statement for. */
const STATEMENTS_KEPT = 200;

/**
 * The UPDATE that TypeORM would build for values of the simple kinds, in a fraction of its time, and with every value
 * bound so that the driver can reuse the statement. `undefined` if a value needs TypeORM.
 */
export function plainUpdate(
  model: GuardedModel,
  assignments: Assignments,
  target: UpdateTarget,
): [string, unknown[]] | undefined {
  const { table, shape } = model;
  const { driver, statements } = table;
  const values: unknown[] = [];
  let name = typeof target === "function" ? `set\0${model.name}` : `update\0${model.name}`;
  for (const [column, value] of assignments) {
    const place = shape.columnNamed(column);
    if (!place || place.values.kind === "json" || !place.values.isKept(value)) return undefined;
    values.push(value === null ? null : bindable(driver, place.column, value));
    name += `\0${column}`;
  }
  if (values.length === 0) return undefined;

  let sql = statements.get(name);
  if (sql === undefined) {
    const { bind } = new Parameters(driver);
    sql = `UPDATE ${table.path} SET ${setList(model, assignments, bind)} WHERE `;
    if (typeof target !== "function") sql += table.key.among([target], bind);
    if (statements.size < STATEMENTS_KEPT) statements.set(name, sql);
  }
  if (typeof target === "function") return [sql + target(new Parameters(driver, values).bind), values];
  return [sql, values.concat(target)];
}

function setList({ table: { driver }, metadata }: GuardedModel, assignments: Assignments, bind: Bind): string {
  const sets = [...assignments].map(([name, value]) => `${driver.escape(name)} = ${bind(value)}`);
  const { versionColumn: version, updateDateColumn: updated } = metadata;
  if (version && !assignments.has(version.databaseName)) {
    sets.push(`${driver.escape(version.databaseName)} = ${driver.escape(version.databaseName)} + 1`);
  }
  if (updated && !assignments.has(updated.databaseName))
    sets.push(`${driver.escape(updated.databaseName)} = CURRENT_TIMESTAMP`);
  return sets.join(", ");
}

/** The same for values of any kind, as TypeORM builds it. */
export function builtUpdate(
  net: StatementNet,
  { metadata, table }: GuardedModel,
  values: ObjectLiteral,
  target: UpdateTarget,
): [string, unknown[]] {
  const condition = typeof target === "function" ? target : (bind: Bind) => table.key.among([target], bind);
  const builder = metadata.connection.createQueryBuilder().update(metadata.target).set(values);
  return net.approve(restrict(builder, condition)).getQueryAndParameters();
}
