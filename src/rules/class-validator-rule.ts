import type * as ClassValidator from "class-validator";
import { checkOptions } from "../graph/option-checks";
import { loadPeer } from "../graph/optional-peer";
import { isWithin } from "./field-path";
import type { BusinessRule } from "./rule";
import { Findings } from "./run-rule";
import type { Finding, ValuePath } from "./violation";

/** A model rule that runs the entity's class-validator decorators on its dirty fields. */
export function classValidatorRule(options: { readonly groups?: readonly string[] } = {}): BusinessRule {
  checkOptions("classValidatorRule", options, ["groups"]);
  const { validate } = loadPeer<typeof ClassValidator>("class-validator", "classValidatorRule()", () =>
    require("class-validator"),
  );
  return {
    name: "class-validator",
    async validate(model, { dirtyFields }) {
      const errors = await validate(model, { forbidUnknownValues: false, groups: options.groups?.slice() });
      const findings = flatten(errors, []).flatMap(({ path, constraints }): Finding[] => {
        const place = path.join(".");
        const dirty = dirtyFields.find((field) => isWithin(place, field) || isWithin(field, place));
        if (dirty === undefined) return [];
        const field = isWithin(place, dirty) ? dirty : place;
        const rest = path.slice(field.split(".").length);
        return Object.entries(constraints).map(([code, message]) => ({ code, message, params: {}, field, path: rest }));
      });
      if (findings.length > 0) throw new Findings(findings);
    },
  };
}

function flatten(
  errors: readonly ClassValidator.ValidationError[],
  above: ValuePath,
  inList = false,
): { path: ValuePath; constraints: Record<string, string> }[] {
  return errors.flatMap(({ property, value, constraints = {}, children = [] }) => {
    const path = [...above, inList ? Number(property) : property];
    return [{ path, constraints }, ...flatten(children, path, Array.isArray(value))];
  });
}
