import { failureOf } from "../../database/internal";
import type { Bind, Connection, Selector } from "../../database/internal";
import type { State } from "../../rules/status-graph";
import type { StatusField } from "./status-field";
import { statusAmong } from "../machines/status-among";
import type { Row } from "../tables/guarded-table";
import { RowReader } from "../tables/row-reader";
import { bindable } from "../tables/table-key";
import type { Key } from "../tables/table-key";

/** A column that holds free text may have any number of values. */
const MOST_GROUPS = 1000;

/** Every condition that is given must hold. A value that its column cannot hold matches nothing. */
export interface RowFilter {
  /** A property of one column, and its value as text. Without a path, no row matches. */
  readonly having?: { readonly path: string | undefined; readonly text: string } | undefined;
  /** A state, any other stored value, or `null`. */
  readonly state?: string | null | undefined;
  readonly key?: Key;
  /** Only lower keys than this. */
  readonly before?: Key | undefined;
}

export function listRows(status: StatusField, filter: RowFilter, limit: number): Promise<Row[]> {
  const order = status.table.key.names.map((name) => `${name} DESC`).join(", ");
  return query(status, filter, (connection, selector) =>
    new RowReader(connection, status.table).read({ ...selector, order, limit }, false),
  );
}

export async function countRows(status: StatusField, filter: RowFilter): Promise<Map<State | null, number>> {
  const { table, member } = status;
  const name = table.columnName(status.column.databaseName);
  const { triggers } = table.database.dialect;
  const exact = triggers.asText(name);
  const spelling = triggers.asChecksum?.(name) ?? exact;
  const mixed = isText(status) ? `CASE WHEN MIN(${spelling}) <> MAX(${spelling}) THEN 1 ELSE 0 END` : "0";
  const groupBy = (columns: string): Promise<Record<string, unknown>[]> =>
    query(status, filter, (connection, { condition, parameters }) =>
      connection.select(
        `SELECT ${name} AS held, COUNT(*) AS total, ${mixed} AS mixed FROM ${table.path} WHERE ${condition} ` +
          `GROUP BY ${columns} ORDER BY total DESC LIMIT ${MOST_GROUPS}`,
        parameters,
      ),
    );
  let groups = await groupBy(name);
  // Grouping by the exact text can use no index, so it is done only if a group has several spellings.
  if (groups.some((group) => Number(group.mixed) === 1)) groups = await groupBy(`${name}, ${exact}`);
  const counts = new Map<State | null, number>();
  for (const { held, total } of groups) {
    const value = table.driver.prepareHydratedValue(held, member.columns[0]!) as State | null | undefined;
    const state = value === null || value === undefined ? null : (status.resolve(value) ?? String(value));
    counts.set(state, (counts.get(state) ?? 0) + Number(total));
  }
  return counts;
}

function query<Item>(
  status: StatusField,
  { having, state, key, before }: RowFilter,
  send: (connection: Connection, selector: Selector) => Promise<Item[]>,
): Promise<Item[]> {
  const { table, ownRows } = status;
  const conditions = (bind: Bind): unknown[] => [
    inTenant(status, having, bind),
    state !== undefined && inState(status, state, bind),
    key && table.key.among([key], bind),
    before && `(${table.key.names.join(", ")}) < (${before.map(bind).join(", ")})`,
  ];
  return table.database.using(undefined, async ({ connection }) => {
    try {
      const reader = new RowReader(connection, table);
      const selector = reader.where((bind) => conditions(bind).filter(Boolean).join(" AND "), ownRows);
      return await send(connection, selector);
    } catch (error) {
      if (connection.dialect.isUnfitValue(failureOf(error))) return [];
      throw error;
    }
  });
}

function inState(status: StatusField, given: string | null, bind: Bind): string {
  if (given === null) return `${status.table.columnName(status.column.databaseName)} IS NULL`;
  const state = status.resolve(given);
  const spellings = state === undefined ? [given] : status.graphs.flatMap((graph) => graph.spellingsOf(state));
  if (given.includes("\0")) return "0 = 1";
  // This one can use an index.
  const byCollation = statusAmong(status, spellings, bind);
  if (!isText(status)) return byCollation;
  const { table, column } = status;
  const { triggers } = table.database.dialect;
  const stored = spellings.map((spelling) => triggers.asText(bind(bindable(table.driver, column, spelling))));
  return `${byCollation} AND ${triggers.asText(table.columnName(column.databaseName))} IN (${stored.join(", ")})`;
}

/** A text column's collation may take "PAID" for "paid", which the graph does not. */
const isText = ({ member, column }: StatusField): boolean =>
  member.parts[0]!.kind === "text" || /^n?char(acter)?$/.test(String(column.type));

/** The condition for a filter's `having`, which is how a tenant's rows are named. */
export function inTenant({ model, table }: StatusField, having: RowFilter["having"], bind: Bind): string {
  if (!having) return "1 = 1";
  const { path, text } = having;
  const member = model.shape.members.find((one) => one.path === path);
  if (!member) return "0 = 1";
  const column = member.columns[0]!;
  // MariaDB would take any word for the number 0.
  const isOfKind = member.parts[0]!.kind === "integer" ? /^-?\d+$/.test(text) : !text.includes("\0");
  if (!(column.enum?.map(String).includes(text) ?? isOfKind)) return "0 = 1";
  return `${table.columnName(column.databaseName)} = ${bind(bindable(table.driver, column, text))}`;
}
