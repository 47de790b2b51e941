import { replaceLast } from "../insert-dialect";
import type { InsertDialect } from "../insert-dialect";

const OUT_OF_RANGE = 1690;
const LARGEST_NUMBER = "18446744073709551615";
const SUBQUERY_HAS_TWO_ROWS = 1242;
const COLLISIONS = "@state_graph_collisions";
const CLAUSE = " ON DUPLICATE KEY UPDATE ";

const KEYS_IN_A_LIST = 1000;

/** The variables that hold the keys. Each append copies a whole list, so many keys are spread over several. */
function listsFor(expected: number): string[] {
  return Array.from({ length: Math.ceil(expected / KEYS_IN_A_LIST) || 1 }, (_, at) => COLLISIONS + (at || ""));
}

export const mariadbInserts: InsertDialect = {
  // The driver puts the values into the text.
  parameterLimit: Infinity,
  aliasesTable: false,
  hex: (sql, isBytes) => `LOWER(HEX(${isBytes ? sql : `CONVERT(${sql} USING utf8mb4)`}))`,
  concat: (parts) => `CONCAT(${parts.join(", ")})`,

  async counterColumn(query, table) {
    const [column] = await query(`SHOW COLUMNS FROM ${table} WHERE Extra LIKE '%auto_increment%'`);
    return column?.Field as string | undefined;
  },

  // A duplicate-key error would leave each loser a shared lock, and they would deadlock when they go on to write.
  // This fails with the exclusive lock. The column keeps its own type, and the caller's clause then sets it.
  watchOverwrites(sql, { column, key, allowed, expected, bind }) {
    const appends = listsFor(expected).map((list) => `(${list} := CONCAT(${list}, ${key}, ','))`);
    // ELT evaluates only the one that it picks.
    const append =
      appends.length === 1 ? appends[0]! : `ELT(1 + CRC32(${key}) % ${appends.length}, ${appends.join(", ")})`;
    const steps = [`WHEN ${append} IS NULL THEN 0`];
    if (allowed?.length) steps.push(`WHEN ${key} IN (${bind(allowed)}) THEN 0`);
    const check = `CASE ${steps.join(" ")} ELSE ${allowed ? "(SELECT 1 UNION ALL SELECT 2)" : "0"} END`;
    return replaceLast(sql, CLAUSE, `${CLAUSE}${column} = IF(${check}, NULL, VALUES(${column})), `);
  },
  overwriteFirst: (sql, assignments) => replaceLast(sql, CLAUSE, `${CLAUSE}${assignments}, `),
  isFenceFailure: ({ errno }) => errno === SUBQUERY_HAS_TWO_ROWS,
  ownerFence: {
    // Assignments take effect one by one, so this one goes first. Its sum overflows, which no `sql_mode` lets pass.
    add(sql, { column, condition }) {
      const check = `IF(${condition}, 1, ${LARGEST_NUMBER} + (1 + COALESCE(LENGTH(${column}), 0)))`;
      return replaceLast(sql, CLAUSE, `${CLAUSE}${column} = IF(${check}, ${column}, NULL), `);
    },
    hasStopped: ({ errno, message }) => errno === OUT_OF_RANGE && String(message).includes(LARGEST_NUMBER),
  },
  collisions: {
    reset: (query, expected) =>
      query(
        `SET ${listsFor(expected)
          .map((list) => `${list} = ''`)
          .join(", ")}`,
      ),
    async read(query, expected) {
      const [lists = {}] = await query(
        `SELECT ${listsFor(expected)
          .map((list, at) => `${list} AS list${at}`)
          .join(", ")}`,
      );
      return Object.values(lists).flatMap((list) => String(list).split(",").slice(0, -1));
    },
  },
  overwritesOnce: false,

  async uniqueIndexes(query, table) {
    const indexes = new Map<string, { columns: (string | null)[]; isPrefix: boolean }>();
    for (const part of await query(`SHOW INDEX FROM ${table} WHERE Non_unique = 0`)) {
      const { columns = [], isPrefix = false } = indexes.get(part.Key_name as string) ?? {};
      indexes.set(part.Key_name as string, {
        columns: [...columns, part.Column_name as string | null],
        isPrefix: isPrefix || part.Sub_part !== null,
      });
    }
    return [...indexes.values()];
  },

  restart: "ROLLBACK AND CHAIN",
};
