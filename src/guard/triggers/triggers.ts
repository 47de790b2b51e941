import { failureOf } from "../../database/internal";
import type { Caller } from "../../database/internal";
import { decideMove } from "../../rules/decide-move";
import type { State } from "../../rules/status-graph";
import { toViolation } from "../../rules/violation";
import type { GuardCore } from "../guard-core";
import { InvalidModelError } from "../guard-errors";
import { headingOf, planTriggers, textsOf } from "./trigger-plan";

/**
 * Statements for the two halves of a migration, in order. Put their text in the migration, so that it stays as it was
 * when the graph changes.
 *
 * - A trigger's refusal reaches TypeORM's callers as `InvalidModelError`, with `entityId: null`.
 * - `withoutRules` and migrations lift the triggers for each statement, SQL text included. On SQLite the switch is the
 *   table `state_graph_bypass`.
 * - On a partitioned PostgreSQL table, an update that takes a row to another partition is held to the edges too. The
 *   migration sees whether the table is partitioned, so run it again if you partition the table later.
 * - MySQL needs the `TRIGGER` privilege and, with its default binary log, `log_bin_trust_function_creators` or `SUPER`.
 */
export interface TriggerSql {
  readonly up: string[];
  readonly down: string[];
}

/** A table whose triggers are not those of its graphs. */
export interface TriggerDrift {
  readonly entityName: string;
  readonly problem: "missing" | "outdated";
}

/** `up` also drops the triggers of a guarded table that has no graph any more. */
export function triggerSql({ catalog, database }: GuardCore): TriggerSql {
  const { triggers } = database.dialect;
  const plans = catalog.tables.map(planTriggers);
  const needed = plans.filter(({ onInsert }) => onInsert.length > 0);
  return {
    up: [
      ...(triggers.shared?.create ?? []),
      ...plans.flatMap((plan) => (needed.includes(plan) ? triggers.create(plan) : triggers.drop(plan))),
    ],
    down: [...needed.flatMap((plan) => triggers.drop(plan)), ...(triggers.shared?.drop ?? [])],
  };
}

export function checkTriggers({ catalog, database }: GuardCore): Promise<TriggerDrift[]> {
  return database.using(undefined, async ({ connection }) => {
    const drift: TriggerDrift[] = [];
    for (const table of catalog.tables) {
      const plan = planTriggers(table);
      const found = await database.dialect.triggers.installed(connection.select, plan, table.metadata.database);
      const entityName = table.metadata.name;
      if (plan.onInsert.length > 0 && found.length < 2) drift.push({ entityName, problem: "missing" });
      else if (found.some((text) => !text.includes(plan.fingerprint))) drift.push({ entityName, problem: "outdated" });
    }
    return drift;
  });
}

/** Sends a statement so that `withoutRules` lifts the triggers, and their refusal is our error. */
export function sendPastTriggers<Result>(
  core: GuardCore,
  caller: Caller,
  sql: string,
  send: () => Promise<Result>,
): Promise<Result> {
  if (core.bypass && mayFireTriggers(core, sql)) return withTriggersLifted(caller, send);
  return send().catch((error: unknown) => Promise.reject(triggerRefusal(core, error)));
}

/** Whether a statement, built or SQL text, may run into a trigger of ours. */
function mayFireTriggers({ catalog }: GuardCore, sql: string): boolean {
  if (
    /^\s*(alter|create|drop|pragma|vacuum|truncate|rename)\b/i.test(sql) ||
    !/\b(insert|update|replace|merge)\b/i.test(sql)
  )
    return false;
  const text = sql.toLowerCase();
  return catalog.tables.some(
    ({ metadata, models }) =>
      text.includes(metadata.tableName.toLowerCase()) && models.some(({ book }) => book.graphs.size > 0),
  );
}

/** Sends one statement with the triggers off. The switch never outlives a transaction, so poolers cannot leak it. */
function withTriggersLifted<Result>(caller: Caller, send: () => Promise<Result>): Promise<Result> {
  const { connection } = caller;
  const lifted = async (): Promise<Result> => {
    const restore = await connection.dialect.triggers.lift(connection.select);
    try {
      return await send();
    } finally {
      if (restore) await connection.cleanUp(restore);
    }
  };
  return caller.isInTransaction || connection.isInRawTransaction ? caller.hold(lifted) : caller.atomically(lifted);
}

/** A trigger's refusal as our error. Anything else is left as it is. */
export function triggerRefusal({ catalog, database }: GuardCore, error: unknown): unknown {
  const message = database.dialect.triggers.raised(failureOf(error));
  if (!message?.startsWith("state_graph ")) return error;
  for (const model of catalog.models.values()) {
    for (const [field, { graph }] of model.book.graphs) {
      const heading = headingOf(model, field);
      if (!message.startsWith(heading)) continue;
      const stateWith = (matches: (text: string) => boolean): State | undefined =>
        graph.states.find((state) => textsOf(model, field, state).some(matches));
      const [from, to] = valuesIn(message.slice(heading.length)).map(
        (value) => stateWith((text) => text === value) ?? stateWith((text) => asInMessage(text) === value) ?? value,
      );
      const judged = to === undefined ? undefined : decideMove({ graph }, from, { to, isNew: from === null }).finding;
      // The trigger could not name the values, or it holds another release's graph.
      const code =
        from === null ? "invalid_initial_state" : from === undefined ? "unknown_state" : "invalid_transition";
      const finding = judged ?? {
        code,
        message: `A database trigger refused this value of ${field}`,
        params: { from, to },
      };
      const refusal = new InvalidModelError([
        { ...toViolation(finding, field, "Transitions"), entityName: model.name, entityId: null },
      ]);
      return Object.assign(refusal, { cause: error });
    }
  }
  return error;
}

/** MariaDB's messages hold the start of a value, and no character outside the Basic Multilingual Plane. */
function asInMessage(text: string): string {
  return text.replace(/[\u{10000}-\u{10ffff}]/gu, "?").slice(0, 40);
}

function valuesIn(json: string): unknown[] {
  try {
    return JSON.parse(json) as unknown[];
  } catch {
    return [""];
  }
}
