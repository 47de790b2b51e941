import { oneOf } from "../base/expectations";
import { ModelStateGraphError } from "../base/model-state-graph-error";
import { checkValues } from "../base/option-checks";

export interface ViolationOptions {
  /** `business_rule_violation` unless given. */
  readonly code?: string;
  /** The facts behind the message, for clients and translations. */
  readonly params?: Record<string, unknown>;
  /** The field to blame, if it is not the one that the rule sits on. It may be a path, such as `"lines.2.quantity"`. */
  readonly field?: string;
  /** A `warning` is given to the caller, and the write goes on. */
  readonly severity?: "error" | "warning";
}

const SEVERITY = { severity: oneOf(["error", "warning"]) };

/**
 * What a rule throws to refuse. The engine turns it into a `Violation`.
 *
 * @example
 * ```ts
 * throw new BusinessRuleViolationError("Over the daily limit", { code: "daily_limit", params: { limit: 10 } });
 * ```
 */
export class BusinessRuleViolationError extends ModelStateGraphError {
  readonly params: Record<string, unknown>;
  readonly field: string | undefined;
  declare readonly severity?: "warning";

  constructor(message: string, options: ViolationOptions = {}) {
    super(options.code ?? "business_rule_violation", message);
    this.params = options.params ?? {};
    this.field = options.field;
    checkValues(options, SEVERITY);
    if (options.severity === "warning") this.severity = "warning";
  }
}
