import type { StandardSchemaV1 } from "@standard-schema/spec";
import type { Coroutine } from "../base/coroutine";
import { runSchema } from "../base/run-schema";
import { BusinessRuleViolationError } from "./business-rule-violation-error";
import type { Change } from "./change";
import { readPath } from "./field-path";
import { UNKNOWN_INPUT } from "./firing";
import type { BusinessRule, Rule } from "./rule";
import { isSchema } from "./rule-source";
import type { RuleSource } from "./rule-source";
import { toViolation } from "./violation";
import type { Finding, Violation } from "./violation";

/** How a built-in rule refuses with several findings at once. */
export class Findings extends BusinessRuleViolationError {
  constructor(readonly findings: readonly Finding[]) {
    super(findings.map(({ message }) => message).join("; "));
  }
}

/** Runs one rule, which sits on `field` or with `null` on the model, and gives what it refuses. */
export function* runRule(
  source: RuleSource,
  given: Rule,
  field: string | null,
  model: object,
  change: Change,
): Coroutine<Violation[]> {
  const rule = source.rule(given, field);
  if (!runsOn(rule, change.operation)) return [];
  if (isSchema(rule))
    return (yield judgeBySchema(rule, field, model).catch((error: unknown) =>
      error === UNKNOWN_INPUT ? [] : Promise.reject(error),
    )) as Violation[];

  let verdict: unknown;
  try {
    if (rule.supports && !(yield rule.supports(model, change))) return [];
    verdict = yield rule.validate(model, change);
  } catch (error) {
    if (error === UNKNOWN_INPUT) return [];
    if (!(error instanceof BusinessRuleViolationError)) throw error;
    const findings = error instanceof Findings ? error.findings : [error];
    return findings.map((finding) => toViolation(finding, field, nameOf(rule)));
  }
  if (verdict !== false && !(verdict instanceof Error)) return [];
  const returned = verdict === false ? "false" : "an error";
  throw source.fault(field, `${nameOf(rule)} returned ${returned}. To refuse, throw BusinessRuleViolationError.`);
}

export function runsOn(rule: BusinessRule | StandardSchemaV1, operation: Change["operation"]): boolean {
  return isSchema(rule) || !rule.on ? operation !== "delete" : rule.on.includes(operation);
}

export function nameOf(rule: object): string {
  const className = rule.constructor?.name;
  return (rule as { name?: string }).name ?? (className && className !== "Object" ? className : "anonymous");
}

async function judgeBySchema(schema: StandardSchemaV1, field: string | null, model: object): Promise<Violation[]> {
  const { issues = [] } = await runSchema(schema, field === null ? model : readPath(model, field.split(".")));
  return violationsOf(schema, issues, field);
}

/** What a schema has found in the value of `field`, or with `null` in the model. */
export function violationsOf(
  schema: StandardSchemaV1,
  issues: readonly StandardSchemaV1.Issue[],
  field: string | null,
): Violation[] {
  return issues.map((issue) => {
    const { message, path = [], code, ...details } = issue as StandardSchemaV1.Issue & Record<string, unknown>;
    const steps = [...path]
      .map((step) => (typeof step === "object" ? step.key : step))
      .map((key) => (typeof key === "number" ? key : String(key)));
    const blamed = field ?? (steps.length > 0 ? String(steps.shift()) : null);
    const finding = { code: typeof code === "string" ? code : "invalid_value", message, params: paramsOf(details) };
    return toViolation({ ...finding, path: steps }, blamed, schema["~standard"].vendor);
  });
}

/** The limits that an issue mentions, as plain data. The value itself is left out: it may be a secret. */
function paramsOf(details: Record<string, unknown>): Record<string, unknown> {
  const isPlain = (value: unknown): boolean => ["string", "number", "boolean", "bigint"].includes(typeof value);
  const plain = (value: unknown): unknown => (typeof value === "bigint" ? String(value) : value);
  const entries = Object.entries({ ...details, ...(details.params as object | undefined) })
    .filter(([key, value]) => !["input", "data", "received", "actual"].includes(key) && [value].flat().every(isPlain))
    .map(([key, value]) => [key, Array.isArray(value) ? value.map(plain) : plain(value)]);
  return Object.fromEntries(entries) as Record<string, unknown>;
}
