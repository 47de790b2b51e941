import { ownerFenceBy, withCheckedAssignment, withFirstAssignments } from "../insert-dialect";
import type { InsertDialect } from "../insert-dialect";

const FENCE = "state_graph_unlocked_row";

export const postgresInserts: InsertDialect = {
  parameterLimit: 65_535,
  divertsRows: true,
  aliasesTable: true,
  hex: (sql, isBytes) => `encode(${isBytes ? sql : `convert_to(${sql}, 'UTF8')`}, 'hex')`,
  concat: (parts) => `(${parts.join(" || ")})`,

  returning: { add: (sql, list) => `${sql} RETURNING ${list}`, plainRaw: async () => [] },

  // The first row matches nothing, and lends the placeholders its types.
  typedTuples(name, table, columns, tuples) {
    const typed = columns.map((column) => `(SELECT ${column} FROM ${table} WHERE false)`);
    const rows = [typed, ...tuples].map((values, at) => `(${at - 1}, ${values.join(", ")})`);
    return `(VALUES ${rows.join(", ")}) AS ${name} (${name}, ${columns.map((_, at) => `${name}_${at}`).join(", ")})`;
  },

  watchOverwrites(sql, { column, key, allowed, bind }) {
    if (!allowed) return sql;
    // The cast takes the key, or the planner would try it once for all rows.
    const fail = `('${FENCE} ' || ${key})::boolean`;
    const isAllowed = `${key} IN (SELECT unnest(${bind(allowed)}::text[]))`;
    return withCheckedAssignment(sql, column, `CASE WHEN ${isAllowed} THEN true ELSE ${fail} END`);
  },
  ownerFence: ownerFenceBy((marker, column) => `('${marker}' || left(COALESCE(${column}::text, ''), 0))::boolean`),
  overwriteFirst: withFirstAssignments,
  isFenceFailure: ({ code, message }) => code === "22P02" && String(message).includes(FENCE),
  overwritesOnce: true,
};
