import { TRIGGER_EVENTS, triggerNames } from "../trigger-dialect";
import type { TriggerCheck, TriggerDialect, TriggerPlan } from "../trigger-dialect";

const SIGNALLED = 1644;

/** Hex reads the same under every SQL mode and connection character set. */
function literal(text: string): string {
  return /^[\w .,:[\]-]*$/.test(text) ? `'${text}'` : `X'${Buffer.from(text).toString("hex")}'`;
}

const asText = (sql: string): string => `CAST(CONVERT(${sql} USING utf8mb4) AS BINARY)`;

/** MySQL allows a message 128 characters. */
function signal({ when, heading, from, to }: TriggerCheck): string {
  const shown = (value: string): string => `LEFT(CONVERT(${value} USING utf8mb4), 40)`;
  const values = `JSON_ARRAY(${from === undefined ? "NULL" : shown(from)}, ${shown(to)})`;
  return [
    `    IF ${when} THEN`,
    `      SET refusal = LEFT(CONCAT(CONVERT(${literal(heading)} USING utf8mb4), ${values}), 128);`,
    "      SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = refusal;",
    "    END IF;",
  ].join("\n");
}

const drop = (plan: TriggerPlan): string[] =>
  triggerNames(plan).map((name) => `DROP TRIGGER IF EXISTS ${plan.qualifier}\`${name}\``);

export const mariadbTriggers: TriggerDialect = {
  literal,
  asText,
  asChecksum: (sql) => `CRC32(${sql})`,
  asNumeral(sql, column, kind) {
    const number = "zerofill" in column && column.zerofill && kind !== "float" ? `(${sql} + 0)` : sql;
    const trimmed = `TRIM(TRAILING '.' FROM TRIM(TRAILING '0' FROM ${number}))`;
    return asText(column.scale ? `IF(LOCATE('.', ${sql}), ${trimmed}, CONCAT(${number}))` : number);
  },

  create: (plan) =>
    TRIGGER_EVENTS.flatMap(([event, checks], at) => [
      drop(plan)[at]!,
      [
        `CREATE TRIGGER ${plan.qualifier}\`${triggerNames(plan)[at]}\` AFTER ${event} ON ${plan.table} FOR EACH ROW`,
        "BEGIN",
        `  DECLARE refusal VARCHAR(128) CHARACTER SET utf8mb4 DEFAULT '${plan.fingerprint}';`,
        "  IF @state_graph_bypass IS NULL THEN",
        ...plan[checks].map(signal),
        "  END IF;",
        "END",
      ].join("\n"),
    ]),
  drop,

  async installed(query, plan, qualifier) {
    const rows = await query(
      "SELECT ACTION_STATEMENT AS body FROM information_schema.TRIGGERS " +
        "WHERE TRIGGER_SCHEMA = COALESCE(?, DATABASE()) AND TRIGGER_NAME IN (?, ?)",
      [qualifier ?? null, ...triggerNames(plan)],
    );
    return rows.map(({ body }) => String(body));
  },

  async lift(query) {
    await query("SET @state_graph_bypass = 1");
    return "SET @state_graph_bypass = NULL";
  },

  raised: ({ errno, message }) => (errno === SIGNALLED ? String(message) : undefined),
};
