/** The steps from an object to a value inside it, such as `["lines", 2, "quantity"]`. */
export type ValuePath = (string | number)[];

/** One broken rule, as plain data. */
export interface Violation {
  /** The field at fault, or `null` if it is the model as a whole. */
  field: string | null;
  /** Leads from the saved object to the value. */
  path: ValuePath;
  code: string;
  message: string;
  params: Record<string, unknown>;
  /** The rule's `name`, else its class's. */
  rule: string;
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
}

/** The path that a field spells. A rule may blame an item of a list, as in `lines.2.sku`. */
function stepsOf(field: string | null): ValuePath {
  return field?.split(".").map((step) => (/^(0|[1-9]\d{0,8})$/.test(step) ? Number(step) : step)) ?? [];
}

export function toViolation(finding: Finding, ruleField: string | null, rule: string): Violation {
  const { code, message, params, path = [] } = finding;
  const field = finding.field ?? ruleField;
  return { field, path: [...stepsOf(field), ...path], code, message, params, rule };
}
