import type * as ClassValidator from "class-validator";
import { checkOptions } from "../../base/option-checks";
import { loadPeer } from "../../base/optional-peer";
import { fieldsInside, isWithin } from "../../rules/field-path";
import { wholeChange } from "../../rules/row-change";
import type { BusinessRule } from "../../rules/rule";
import { Findings } from "../../rules/run-rule";
import type { Finding, ValuePath } from "../../rules/violation";
import { untouchedField } from "./untouched-field";
import { withValues } from "./with-values";

interface Fault {
  readonly path: ValuePath;
  /** `path`, with dots. */
  readonly place: string;
  readonly code: string;
  readonly message: string;
}

/**
 * A model rule that runs the entity's class-validator decorators. Its codes are class-validator's, such as `isEmail`.
 *
 * - It refuses every fault of a dirty field, and of a column that a new row leaves out.
 * - In any other field it refuses a fault that the stored row did not have, as when `@ValidateIf` makes the field
 *   required. To tell, it validates the old values too.
 * - It passes over values that TypeORM or the database has yet to fill in, fields that were not loaded, untouched
 *   related rows, and properties that the row does not store. Without a guard it knows the first from TypeORM's
 *   decorators, so not for an `EntitySchema`.
 *
 * @example
 * ```ts
 * @Entity()
 * @Rules(classValidatorRule())
 * class Customer {}
 * ```
 */
export function classValidatorRule(options: { readonly groups?: readonly string[] } = {}): BusinessRule {
  checkOptions("classValidatorRule", options, ["groups"]);
  const { validate } = loadPeer<typeof ClassValidator>("class-validator", "classValidatorRule()", () =>
    require("class-validator"),
  );
  const faultsOf = async (model: object): Promise<Fault[]> =>
    flatten(await validate(model, { forbidUnknownValues: false, groups: options.groups?.slice() }), []);

  return {
    name: "class-validator",
    async validate(model, change) {
      const { dirtyFields } = change;
      const { row, prefix } = wholeChange(change);

      /** Gives the test of whether a fault of an untouched field is this write's doing. */
      async function blame(): Promise<(fault: Fault) => boolean> {
        if (change.isNew) {
          // A column that is left out is shown as NULL, and `@ValidateIf` may excuse either of the two.
          const omitted = fieldsInside(row!.facts.shape.fields, prefix).filter((field) => !dirtyFields.includes(field));
          const given = await faultsOf(withValues(model, omitted, () => undefined));
          return ({ place }) => given.some((other) => other.place === place);
        }
        // A validator may throw on the old values. They can then be repaired, but they excuse no fault.
        const before = withValues(model, dirtyFields, (field) => row!.getOriginal(prefix + field));
        const old = await faultsOf(before).catch((): Fault[] => []);
        return ({ place, code }) => old.every((other) => other.place !== place || other.code !== code);
      }

      const findings: Finding[] = [];
      let isCaused: ((fault: Fault) => boolean) | undefined;
      for (const fault of await faultsOf(model)) {
        const { path, place, code, message } = fault;
        const dirty = dirtyFields.find((field) => isWithin(place, field) || isWithin(field, place));
        let field = dirty !== undefined && !isWithin(place, dirty) ? place : dirty;
        if (field === undefined) {
          field = row && untouchedField(row, prefix, model, place);
          if (field === undefined || !(isCaused ??= await blame())(fault)) continue;
        }
        findings.push({ code, message, params: {}, field, path: path.slice(field.split(".").length) });
      }
      if (findings.length > 0) throw new Findings(findings);
    },
  };
}

function flatten(errors: readonly ClassValidator.ValidationError[], above: ValuePath, inList = false): Fault[] {
  return errors.flatMap(({ property, value, constraints = {}, children = [] }) => {
    const path = [...above, inList ? Number(property) : property];
    const own = Object.entries(constraints).map(([code, message]) => ({ path, place: path.join("."), code, message }));
    return [...own, ...flatten(children, path, Array.isArray(value))];
  });
}
