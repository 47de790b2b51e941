import { isDeepStrictEqual, types } from "node:util";

type Literal = Record<string, unknown>;

/** Whether a value is an object literal, of this realm or another. */
export function isPlainObject(value: unknown): value is Record<string, unknown> {
  if (typeof value !== "object" || value === null) return false;
  const prototype: unknown = Object.getPrototypeOf(value);
  return prototype === null || Object.getPrototypeOf(prototype) === null;
}

/** A deep copy of dates, bytes, lists and object literals. Other instances are kept as they are. */
export function copyValue(value: unknown): unknown {
  if (typeof value !== "object" || value === null) return value;
  if (value instanceof Date) return new Date(value.getTime());
  const copy = copyJson(value);
  return copy === NOT_JSON ? copyObject(value, new Map()) : copy;
}

/** `copies` has the objects that this one lies in, since a value may lead back to itself. */
function copyObject(value: object, copies: Map<object, object>): object {
  if (types.isDate(value)) return new Date(value.getTime());
  if (types.isUint8Array(value)) return Buffer.isBuffer(value) ? Buffer.from(value) : value.slice();
  if (!Array.isArray(value) && !isPlainObject(value)) return value;
  const copy = (Array.isArray(value) ? value.slice() : { ...value }) as Record<string, unknown>;
  copies.set(value, copy);
  for (const key of Array.isArray(value) ? value.keys() : Object.keys(copy)) {
    const part = copy[key];
    if (typeof part === "object" && part !== null) copy[key] = copies.get(part) ?? copyObject(part, copies);
  }
  copies.delete(value);
  return copy;
}

/** Deeper than this, a value may lead back to itself, and is left to the functions that look out for that. */
const SHALLOW = 64;

/** Whether two values are the same lists, literals and primitives, down to the order of their keys. */
export function isExactCopy(one: unknown, other: unknown, depth = 0): boolean {
  if (typeof one !== "object" || one === null) return one === other && one !== undefined;
  if (typeof other !== "object" || other === null || depth > SHALLOW) return false;
  const { constructor } = one;
  if (constructor !== other.constructor) return false;
  if (Array.isArray(one)) {
    if (!Array.isArray(other) || one.length !== other.length) return false;
    for (let at = 0; at < one.length; at++) if (!isExactCopy(one[at], other[at], depth + 1)) return false;
    return true;
  }
  if (constructor !== Object && !isPlainObject(one)) return false;
  const keys = Object.keys(other);
  let at = 0;
  for (const key in one) {
    if (key !== keys[at++]) return false;
    if (!isExactCopy((one as Literal)[key], (other as Literal)[key], depth + 1)) return false;
  }
  return at === keys.length;
}

/** Stands for a value that `copyJson` does not copy. */
export const NOT_JSON: unique symbol = Symbol("not JSON");

/** A deep copy of a value that is made of nothing but lists, literals and primitives, in one pass. */
export function copyJson(value: object, depth = 0): object | typeof NOT_JSON {
  const isList = Array.isArray(value);
  if (depth > SHALLOW || (!isList && Object.getPrototypeOf(value) !== Object.prototype)) return NOT_JSON;
  if (isList) {
    const list: unknown[] = value.slice();
    for (let at = 0; at < list.length; at++) {
      const part = list[at];
      if (typeof part === "object" && part !== null && (list[at] = copyJson(part, depth + 1)) === NOT_JSON)
        return NOT_JSON;
    }
    return list;
  }
  const copy: Literal = { ...value };
  for (const key in copy) {
    const part = copy[key];
    if (typeof part === "object" && part !== null && (copy[key] = copyJson(part, depth + 1)) === NOT_JSON)
      return NOT_JSON;
  }
  return copy;
}

/** Deep equality that ignores the order of keys, and whether data sits in a class or in a literal. */
export function sameValue(one: unknown, other: unknown, open: object[] = []): boolean {
  if (one === other || Object.is(one, other)) return true;
  if (typeof one !== "object" || typeof other !== "object" || one === null || other === null) return false;
  if (types.isDate(one)) return types.isDate(other) && Object.is(one.getTime(), other.getTime());
  if (types.isUint8Array(one)) return types.isUint8Array(other) && Buffer.compare(one, other) === 0;
  if (Array.isArray(one) !== Array.isArray(other) || types.isDate(other)) return false;
  if (types.isMap(one) || types.isSet(one)) return isDeepStrictEqual(one, other);
  if (open.includes(one)) return true;
  const keys = Object.keys(one);
  if (keys.length !== Object.keys(other).length) return false;
  if (keys.length === 0) return textOf(one) === textOf(other);
  const within = [...open, one];
  return keys.every(
    (key) => Object.hasOwn(other, key) && sameValue(Reflect.get(one, key), Reflect.get(other, key), within),
  );
}

/** All that an object without keys tells of itself. A URL, or a class with private fields, keeps its data out of sight. */
function textOf(value: { toJSON?: unknown; toString?: () => string }): string | undefined {
  return typeof value.toJSON === "function" ? JSON.stringify(value) : (value.toString?.() ?? "[object Object]");
}
