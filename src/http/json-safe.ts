import { types } from "node:util";

/**
 * A copy that `JSON.stringify` cannot fail on, or turn into `{}`. Errors are left out, because a driver's error carries
 * its SQL in a field.
 */
export function jsonSafe(value: unknown, ancestors = new Set<object>()): unknown {
  if (typeof value === "bigint") return String(value);
  if (typeof value === "function" || typeof value === "symbol") return undefined;
  if (typeof value !== "object" || value === null) return value;
  if (value instanceof Error || types.isNativeError(value) || ancestors.has(value)) return undefined;
  if (types.isAnyArrayBuffer(value)) return Buffer.from(value).toString("base64");
  if (types.isUint8Array(value)) return Buffer.from(value).toString("base64");
  ancestors.add(value);
  const copy = copyOf(value, (part) => jsonSafe(part, ancestors));
  ancestors.delete(value);
  return copy;
}

function copyOf(value: object, safe: (part: unknown) => unknown): unknown {
  const own: unknown = "toJSON" in value && typeof value.toJSON === "function" ? value.toJSON() : value;
  if (own !== value) return safe(own);
  if (Array.isArray(value) || types.isSet(value) || types.isMap(value)) {
    return Array.from(value as Iterable<unknown>, (item) => safe(item) ?? null);
  }
  const entries = Object.entries(value).map(([key, item]) => [key, safe(item)]);
  return Object.fromEntries(entries.filter(([, item]) => item !== undefined));
}
