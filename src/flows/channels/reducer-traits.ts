/** Folds one write into a value. */
export type Reducer<Value, Update = Value> = (value: Value, update: Update) => Value;

/** What the engine knows of this package's own reducers. None of them changes its arguments, so none needs copies. */
export interface ReducerTraits {
  /** Folds all the writes of a step in one pass. The value is `undefined` before the first write. */
  foldAll(value: unknown, updates: readonly unknown[]): unknown;
  /** Is shown a write as its writer holds it, before the engine takes a copy. */
  mark?(update: unknown): void;
  /** Settles what must be the same each time that a write is folded, such as a new message's id. */
  prepare?(update: unknown): unknown;
  /** A prepared write with each of its ids replaced. */
  mapIds?(update: unknown, replace: (id: string) => string): unknown;
}

export const reducerTraits = new WeakMap<object, ReducerTraits>();
