/** An object used as a dictionary. */
export type PlainObject = Record<string, unknown>;

/** Whether the value is what `{}` makes, in this realm or in another, such as a test runner's. */
export function isPlainObject(value: unknown): value is PlainObject {
  if (typeof value !== "object" || value === null) return false;
  const prototype = Object.getPrototypeOf(value) as object | null;
  if (prototype === Object.prototype) return true;
  return prototype !== null && Object.getPrototypeOf(prototype) === null && prototype.constructor?.name === "Object";
}

/** Assigns a key as data, even `__proto__`. */
export function setOwn(target: PlainObject, key: string, value: unknown): void {
  if (key === "__proto__") defineOwn(target, key, value);
  else target[key] = value;
}

/** Gives an object a key whose value is computed when it is first read. */
export function setLazily(target: PlainObject, key: string, compute: () => unknown): void {
  let known: { value: unknown } | undefined;
  const settle = (value: unknown): unknown => {
    known = { value };
    defineOwn(target, key, value);
    return value;
  };
  const get = (): unknown => (known ? known.value : settle(compute()));
  Object.defineProperty(target, key, { get, set: settle, enumerable: true, configurable: true });
  // So that `console.log(state)` shows the values.
  Object.defineProperty(target, Symbol.for("nodejs.util.inspect.custom"), { value: spread, configurable: true });
}

function spread(this: object): object {
  return { ...this };
}

function defineOwn(target: object, key: string, value: unknown): void {
  Reflect.defineProperty(target, key, { value, writable: true, enumerable: true, configurable: true });
}
