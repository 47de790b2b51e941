import { ownerFenceBy, withCheckedAssignment, withFirstAssignments } from "../insert-dialect";
import type { InsertDialect } from "../insert-dialect";
import { keepingLastRowid } from "./last-rowid";

const FENCE = "state_graph_unlocked_row";
const LAST_ROWID = "last_insert_rowid() AS state_graph_rowid";

export const sqliteInserts: InsertDialect = {
  parameterLimit: 32_766,
  // It joins their keys by OR, and an expression is at most 1,000 deep.
  rowLimit: 900,
  aliasesTable: false,
  hex: (sql) => `lower(hex(${sql}))`,
  concat: (parts) => `(${parts.join(" || ")})`,

  returning: {
    // TypeORM asks the sqlite3 driver for no rows if a statement starts with INSERT.
    add: (sql, list) => ` ${sql} RETURNING ${list}, ${LAST_ROWID}`,
    async plainRaw(sql, records, { options }, query) {
      const type: string = options.type;
      if (type === "sqljs" || (type === "sqlite" && !sql.startsWith("INSERT "))) return [];
      return (records.at(-1) ?? (await query(`SELECT ${LAST_ROWID}`))[0]!).state_graph_rowid as unknown;
    },
  },

  keepingLastKey: keepingLastRowid,

  watchOverwrites(sql, { column, key, allowed, bind }) {
    if (!allowed) return sql;
    // Only a trigger may call RAISE. A bad JSON path fails too, and shows in the message.
    const fail = `json_extract('{}', '${FENCE} ' || ${key})`;
    const isAllowed = `${key} IN (SELECT value FROM json_each(${bind(JSON.stringify(allowed))}))`;
    return withCheckedAssignment(sql, column, `CASE WHEN ${isAllowed} THEN 1 ELSE ${fail} END`);
  },
  ownerFence: ownerFenceBy(
    (marker, column) => `json_extract('{}', '${marker}' || substr(COALESCE(${column}, ''), 1, 0))`,
  ),
  overwriteFirst: withFirstAssignments,
  isFenceFailure: ({ message }) => String(message).includes(FENCE),
  overwritesOnce: false,
};
