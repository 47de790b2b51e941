/**
 * A value as JSON. What JSON lacks is an object `{ "$": tag, "v": data }`, so a user's key that starts with `$` gains
 * another. So does `__proto__`, which makes a tree safe to assign into.
 */
export type JsonTree = null | boolean | number | string | JsonTree[] | { [key: string]: JsonTree };

/** Past this depth a tree is neither written nor read. A `Map` takes three levels. */
export const MAX_TREE_DEPTH = 1600;

export function escapeKey(key: string): string {
  return key[0] === "$" || key === "__proto__" ? `$${key}` : key;
}

export function unescapeKey(key: string): string {
  return key[0] === "$" ? key.slice(1) : key;
}
