/** How the instances of one class are copied, compared and stored. */
export interface ValueKind<Value = unknown> {
  /** Names the kind in stored data. */
  readonly tag: string;
  /**
   * Set if a revived instance may not flatten to the data that is stored, as when its class has changed since. A patch
   * against that instance would not fit the stored data.
   */
  readonly storedWhole?: boolean;
  /** The instance as simpler values. */
  flatten(value: Value): unknown;
  /** The reverse of `flatten`. It throws if the data is not what `flatten` gives. */
  revive(data: unknown): Value;
  /** A quicker way than flattening, copying and reviving. `copy` copies a part. */
  copy?(value: Value, copy: (part: unknown) => unknown): Value;
}
