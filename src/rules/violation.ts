/** The steps from an object to a value inside it, such as `["lines", 2, "quantity"]`. */
export type ValuePath = (string | number)[];

/**
 * One broken rule, as plain data. Violations come in the order of the source text: a parent class's first, then the
 * class's own decorators, its properties, and what the builder added.
 */
export interface Violation {
  /** The field at fault, or `null` if it is the model as a whole. */
  field: string | null;
  /** Leads from the saved object to the value. For a list of entities it starts with the index. */
  path: ValuePath;
  /** The error's code, `business_rule_violation` by default. A schema gives its issue's code. */
  code: string;
  message: string;
  /**
   * The error's params, or a schema's limits. A status graph gives:
   *
   * | Code | Params |
   * |---|---|
   * | `invalid_transition` | `from`, `to`, `allowed` |
   * | `invalid_initial_state` | `to`, `allowed` |
   * | `event_required` | `from`, `to`, `events` |
   * | `no_previous_state` | `from`, `event` |
   * | `unknown_state` | `from`, `to` |
   */
  params: Record<string, unknown>;
  /**
   * The rule's `name`, else its class's. For a schema it is its library's, such as `zod`, for a status graph
   * `Transitions`, and for a constraint `Database`.
   */
  rule: string;
  /** Present on a warning, which refuses nothing. */
  severity?: "warning";
}

/**
 * What the rules have remarked on without refusing. An empty list is not enumerable, so JSON leaves it out. A move
 * gives the warnings of its own row's rules. An invariant's come at the commit, to the `collectWarnings` around that.
 * Audits and `onViolation` hear of none.
 */
export interface Warnings<Item extends Violation = Violation> {
  warnings: Item[];
}

export interface ValidationResult {
  valid: boolean;
  violations: Violation[];
}

/** What a rule found, before the engine says where the rule sits. */
export interface Finding {
  readonly code: string;
  readonly message: string;
  readonly params: Record<string, unknown>;
  /** Blames this field instead of the one that the rule sits on. */
  readonly field?: string | undefined;
  /** Leads on from the field into its value. */
  readonly path?: ValuePath | undefined;
  readonly severity?: "error" | "warning";
}

/** The path that a field spells. A rule may blame an item of a list, as in `lines.2.sku`. */
function stepsOf(field: string | null): ValuePath {
  return field?.split(".").map((step) => (/^(0|[1-9]\d{0,8})$/.test(step) ? Number(step) : step)) ?? [];
}

export function toViolation(finding: Finding, ruleField: string | null, rule: string): Violation {
  const { code, message, params, path = [] } = finding;
  const field = finding.field ?? ruleField;
  return {
    field,
    path: [...stepsOf(field), ...path],
    code,
    message,
    params,
    rule,
    ...(finding.severity === "warning" && { severity: "warning" }),
  };
}

/** The `rule` of what the database refuses, and of what `tenantField` does. */
export const DATABASE_RULE = "Database";
export const TENANT_RULE = "Tenant";

export const isWarning = ({ severity }: Violation): boolean => severity === "warning";
export const refuses = (violation: Violation): boolean => !isWarning(violation);

/** An empty list is not enumerable, so that a result without warnings is equal to one without the member, also as JSON. */
export function withWarnings<Result extends object, Item extends Violation>(
  result: Result,
  warnings: Item[],
): Result & Warnings<Item> {
  const member = { value: warnings, enumerable: warnings.length > 0, writable: true, configurable: true };
  return Object.defineProperty(result, "warnings", member) as Result & Warnings<Item>;
}
