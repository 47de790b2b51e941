import { FIELDS } from "../base/expectations";
import { checkArgument, checkOptions, inCall, isRecord } from "../base/option-checks";
import { isWarning, refuses, withWarnings } from "./violation";
import type { ValidationResult, Violation, Warnings } from "./violation";
import { checkContext } from "./write-context";
import type { WriteContext } from "./write-context";

export interface ValidateOptions {
  /** The old values, in place of those that the entity was loaded or last saved with. */
  readonly original?: object;
  /** Stops at the first violation. */
  readonly stopAtFirst?: boolean;
  /** Added to the surrounding `withContext`. */
  readonly context?: WriteContext;
}

/** The three ways to ask about an entity without saving it. */
export abstract class Validator<Model extends object, Options extends ValidateOptions> {
  /**
   * Judges the entity, and writes nothing. The old values are those that it was loaded or last saved with. With none,
   * it is new. Automatic moves are not foreseen.
   *
   * @example
   * ```ts
   * const { valid, violations } = await guard.validate(order);
   * ```
   */
  async validate(entity: Model, options?: Options): Promise<ValidationResult & Warnings> {
    checkArgument("entity", entity, { text: "one entity", fits: isRecord }, "Expected");
    checkOptions("validate", options ?? {}, ["original", "stopAtFirst", "context", ...this.moreOptions]);
    const { original, context } = options ?? {};
    if (original) checkArgument("original", original, FIELDS, inCall("validate"));
    if (context) checkContext("validate's `context`", context);
    const found = await this.findViolations(entity, options ?? {});
    const violations = found.filter(refuses).slice(0, options?.stopAtFirst ? 1 : undefined);
    return withWarnings({ valid: violations.length === 0, violations }, found.filter(isWarning));
  }

  async isValid(entity: Model, options?: Options): Promise<boolean> {
    return (await this.validate(entity, options)).valid;
  }

  /** The message of each violation. */
  async getViolations(entity: Model, options?: Options): Promise<string[]> {
    return (await this.validate(entity, options)).violations.map(({ message }) => message);
  }

  /** @internal */
  protected abstract readonly moreOptions: readonly string[];
  /** @internal Warnings are among them. */
  protected abstract findViolations(entity: Model, options: Partial<Options>): Promise<Violation[]>;
}
