import type { NodeFunction } from "../building/node-action";
import type { BaseChannel } from "../channels/base-channel";
import { BinaryOperatorAggregate } from "../channels/binary-operator-aggregate";
import { LastValue } from "../channels/last-value";
import type { Reducer } from "../channels/reducer-traits";
import type { StateType, UpdateType } from "./state-definition";

/** One key of the state. */
export interface FieldOptions<Value, Update = Value> {
  /** Folds each write into the value. Without one, a write replaces the value. */
  reducer?: Reducer<Value, Update> | null | undefined;
  /** Another name for `reducer`. */
  value?: Reducer<Value, Update> | null | undefined;
  /** Gives the value before the first write. */
  default?: (() => Value) | undefined;
}

/** A state definition made by `Annotation.Root`. */
export class AnnotationRoot<Spec> {
  /** The state's type: `typeof MyAnnotation.State`. */
  declare readonly State: StateType<Spec>;
  /** The type of a write: `typeof MyAnnotation.Update`. */
  declare readonly Update: UpdateType<Spec>;
  /** The type of a node: `typeof MyAnnotation.Node`. */
  declare readonly Node: NodeFunction<StateType<Spec>, UpdateType<Spec>>;
  /** The keys, to spread into another definition. */
  readonly spec: Spec;

  constructor(spec: Spec) {
    this.spec = spec;
  }
}

export interface AnnotationFunction {
  <Value>(): LastValue<Value>;
  <Value, Update = Value>(options: FieldOptions<Value, Update>): BaseChannel<Value, Update>;
  /** With the first value itself as its `default`. */
  <Value, Update = Value>(
    options: Omit<FieldOptions<Value, Update>, "default"> & { default: Value },
  ): BaseChannel<Value, Update>;
  /** Defines a state from its keys. */
  Root<Spec extends object>(spec: Spec): AnnotationRoot<Spec>;
}

export function channelFor<Value, Update>(options?: FieldOptions<Value, Update> | null): BaseChannel<Value, unknown> {
  const reducer = options?.reducer ?? options?.value;
  return reducer ? new BinaryOperatorAggregate(reducer, options?.default) : new LastValue(options?.default);
}

/**
 * Declares a key of the state: `Annotation<string>`, or `Annotation<string[]>({ reducer, default })`.
 *
 * @example
 * ```ts
 * const Research = Annotation.Root({
 *   topic: Annotation<string>,
 *   notes: Annotation<string[]>({ reducer: (notes, more) => notes.concat(more), default: () => [] }),
 * });
 * ```
 */
export const Annotation = Object.assign((options?: FieldOptions<unknown>) => channelFor(options), {
  Root: (spec: object) => new AnnotationRoot(spec),
}) as AnnotationFunction;
