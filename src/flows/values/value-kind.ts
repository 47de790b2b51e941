/** How the instances of one class are copied, compared and stored. */
export interface ValueKind<Value = unknown> {
  /** Names the kind in stored data. */
  readonly tag: string;
  /** The instance as simpler values. */
  flatten(value: Value): unknown;
  /** The reverse of `flatten`. It throws if the data is not what `flatten` gives. */
  revive(data: unknown): Value;
  /** A quicker way than flattening, copying and reviving. `copy` copies a part. */
  copy?(value: Value, copy: (part: unknown) => unknown): Value;
}
