import { kindOf } from "./kind-registry";
import { isPlainObject } from "./plain-object";

/** Whether two values would be stored alike, key order included. `old` must be free of cycles. */
export function sameValue(old: unknown, value: unknown): boolean {
  if (Object.is(old, value)) return true;
  if (typeof old !== "object" || typeof value !== "object" || old === null || value === null) return false;
  if (Array.isArray(old)) {
    if (!Array.isArray(value) || old.length !== value.length) return false;
    for (let index = 0; index < old.length; index++) if (!sameValue(old[index], value[index])) return false;
    return true;
  }
  if (isPlainObject(old)) {
    if (!isPlainObject(value)) return false;
    const keys = Object.keys(value);
    let index = 0;
    for (const key in old) if (key !== keys[index++] || !sameValue(old[key], value[key])) return false;
    return index === keys.length;
  }
  const kind = kindOf(old);
  return kind !== undefined && kind === kindOf(value) && sameValue(kind.flatten(old), kind.flatten(value));
}
