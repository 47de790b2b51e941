import { readPath } from "./field-path";
import { sameValue } from "./plain-value";
import type { Shape } from "./shape";

/** The shape of objects that no database describes: their own keys, and the paths that rules name. */
export function plainShape(name: string, samples: readonly (object | undefined)[], named: readonly string[]): Shape {
  const fields = [...new Set([...samples.flatMap((sample) => Object.keys(sample ?? {})), ...named])];
  return {
    name,
    fields,
    complete: false,
    indexOf: (field) => fields.indexOf(field),
    capture: (entity) => fields.map((field) => readPath(entity, field.split("."))),
    same: (_index, one, other) => sameValue(one, other),
  };
}
