import { isRecord } from "../../base/option-checks";

/** A write that replaces a key's value. This plain form is what is stored. */
export interface OverwriteValue<Value = unknown> {
  readonly __overwrite__: Value;
}

/**
 * A write that goes round the key's reducer. A key takes one in a step, and then ignores that step's other writes.
 *
 * @example
 * ```ts
 * import { Overwrite } from "model-state-graph/flows";
 *
 * const clearLog = () => ({ log: new Overwrite([]) });
 * ```
 */
export class Overwrite<Value = unknown> implements OverwriteValue<Value> {
  readonly __overwrite__: Value;

  constructor(value: Value) {
    this.__overwrite__ = value;
  }

  get value(): Value {
    return this.__overwrite__;
  }

  /** Whether a value is an `Overwrite`, or its plain form. */
  static isInstance<Value = unknown>(this: void, value: unknown): value is OverwriteValue<Value> {
    return isRecord(value) && "__overwrite__" in value;
  }
}

/** The plain form of a write that is an overwrite in any spelling. */
export function asOverwrite(write: unknown): OverwriteValue | undefined {
  if (!isRecord(write)) return undefined;
  if (Overwrite.isInstance(write)) return { __overwrite__: write.__overwrite__ };
  return write.type === "__overwrite__" && "value" in write ? { __overwrite__: write.value } : undefined;
}

/** An update in which any key may be overwritten. */
export type Overwriting<Update> = Update | { [Key in keyof Update]?: Update[Key] | OverwriteValue };
