import type { TriggerCheck, TriggerDialect, TriggerPlan } from "../trigger-dialect";

/** The E form reads the same whatever `standard_conforming_strings` says. A dollar could end the function's body. */
function literal(text: string): string {
  const escaped = text.replace(/['\\]/g, "$&$&").replaceAll("$", "\\x24");
  return /[\\$]/.test(text) ? `E'${escaped}'` : `'${escaped}'`;
}

function raise({ when, heading, from, to }: TriggerCheck): string {
  const message = `${literal(heading)} || json_build_array(${from ?? "NULL"}, ${to})::text`;
  return `    IF ${when} THEN\n      RAISE EXCEPTION USING ERRCODE = 'check_violation', MESSAGE = ${message};\n    END IF;`;
}

const functionOf = ({ qualifier, name }: TriggerPlan): string => `${qualifier}"${name}"()`;

export const postgresTriggers: TriggerDialect = {
  literal,
  asText: (sql) => `${sql}::text`,

  // Naming the column in the trigger itself would keep migrations from changing its type.
  create: (plan) => [
    [
      `CREATE OR REPLACE FUNCTION ${functionOf(plan)} RETURNS trigger LANGUAGE plpgsql AS $state_graph$`,
      `BEGIN /* ${plan.fingerprint} */`,
      "  IF current_setting('state_graph.bypass', true) = 'on' THEN RETURN NULL; END IF;",
      "  IF TG_OP = 'INSERT' THEN",
      ...plan.onInsert.map(raise),
      "  ELSE",
      ...plan.onUpdate.map(raise),
      "  END IF;",
      "  RETURN NULL;",
      "END $state_graph$",
    ].join("\n"),
    `DROP TRIGGER IF EXISTS "${plan.name}" ON ${plan.table}`,
    `CREATE TRIGGER "${plan.name}" AFTER INSERT OR UPDATE ON ${plan.table} FOR EACH ROW EXECUTE FUNCTION ${functionOf(plan)}`,
  ],
  drop: (plan) => [
    `DROP TRIGGER IF EXISTS "${plan.name}" ON ${plan.table}`,
    `DROP FUNCTION IF EXISTS ${functionOf(plan)}`,
  ],

  async installed(query, { name, table }) {
    const rows = await query(
      "SELECT p.prosrc FROM pg_trigger t JOIN pg_proc p ON p.oid = t.tgfoid " +
        "WHERE t.tgname = $1 AND t.tgrelid = to_regclass($2) AND t.tgenabled IN ('O', 'A')",
      [name, table],
    );
    // One trigger serves both events.
    return rows.flatMap(({ prosrc }) => [String(prosrc), String(prosrc)]);
  },

  async lift(query) {
    await query("SET LOCAL state_graph.bypass = 'on'");
    return "SET LOCAL state_graph.bypass = 'off'";
  },

  raised: ({ code, message }) => (code === "23514" ? String(message) : undefined),
};
