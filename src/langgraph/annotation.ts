import type { StandardSchemaV1 } from "@standard-schema/spec";
import { Annotation as annotate, type BaseChannel, type LastValue } from "../flows/index";
import { AnnotationRoot as FlowsRoot, type OverwriteValue } from "../flows/internal";
import type { RunnableLike } from "./runtime";
import type { Unchecked, UncheckedRecord } from "./unchecked";

type AnyChannel = { readonly ValueType: Unchecked; readonly UpdateType: Unchecked };
type ChannelOf<Field> = Field extends AnyChannel
  ? Field
  : Field extends () => infer Channel
    ? Extract<Channel, AnyChannel>
    : never;

export type BinaryOperator<Value, Update = Value> = (value: Value, update: Update) => Value;

/** How one key takes its writes. With `null`, a write replaces the value. */
export type SingleReducer<Value, Update = Value> =
  | { reducer: BinaryOperator<Value, Update>; default?: () => Value }
  | { value: BinaryOperator<Value, Update>; default?: () => Value }
  | null;

/** The keys of a state, each with its channel. */
export interface StateDefinition {
  [key: string]: AnyChannel | (() => AnyChannel);
}

export type StateType<Definition> = { [Key in keyof Definition]: ChannelOf<Definition[Key]>["ValueType"] };
export type UpdateType<Definition> = { [Key in keyof Definition]?: ChannelOf<Definition[Key]>["UpdateType"] };

/** A state definition made by `Annotation.Root`. */
export interface AnnotationRoot<Definition> {
  State: StateType<Definition>;
  Update: UpdateType<Definition>;
  Node: RunnableLike<StateType<Definition>, UpdateType<Definition> | Partial<StateType<Definition>>>;
  spec: Definition;
}

export const AnnotationRoot = FlowsRoot as unknown as new <Definition>(spec: Definition) => AnnotationRoot<Definition>;

export interface AnnotationFunction {
  <Value, Update = Value>(
    reducer: SingleReducer<Value, Update> | { reducer?: BinaryOperator<Value, Update>; default: Value | (() => Value) },
  ): BaseChannel<Value, Update | OverwriteValue<Value>>;
  <Value>(): LastValue<Value>;
  Root<Definition extends StateDefinition>(definition: Definition): AnnotationRoot<Definition>;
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
export const Annotation = annotate as unknown as AnnotationFunction;

type Output<Schema> = Schema extends StandardSchemaV1 ? StandardSchemaV1.InferOutput<Schema> : never;

/** The channels of an object of schemas. `lg_reducer_schema` types the writes of one that has a reducer. */
export type SchemaChannels<Shape> = {
  [Key in keyof Shape]: BaseChannel<
    Output<Shape[Key]>,
    Shape[Key] extends { lg_reducer_schema: infer Update }
      ? Output<Update> | OverwriteValue<Output<Shape[Key]>>
      : Output<Shape[Key]>
  >;
};

/** A state in any of its forms. */
export type StateDefinitionInit = StateDefinition | { spec: object } | (StandardSchemaV1 & { shape: object });

export type ToStateDefinition<Schema> = Schema extends { spec: infer Definition; State: unknown }
  ? Definition
  : Schema extends StandardSchemaV1 & { shape: infer Shape }
    ? SchemaChannels<Shape>
    : Schema extends StateDefinition
      ? Schema
      : never;

type IsOpen<Schema> = unknown extends Schema ? true : false;
type IsDefinition<Schema> = [ToStateDefinition<Schema>] extends [never] ? false : true;

/** The state of a definition. Anything else is the state's own type, as under `{ channels }`. */
export type ExtractStateType<Schema, Fallback = Schema> =
  IsOpen<Schema> extends true
    ? Unchecked
    : IsDefinition<Schema> extends true
      ? StateType<ToStateDefinition<Schema>>
      : Fallback;

export type ExtractUpdateType<Schema, Fallback = Schema> =
  IsOpen<Schema> extends true
    ? unknown extends Fallback
      ? Unchecked
      : Partial<Fallback>
    : IsDefinition<Schema> extends true
      ? UpdateType<ToStateDefinition<Schema>>
      : Partial<Fallback>;

/** A definition that says nothing of its keys. */
export type OpenDefinition<Schema> =
  IsOpen<Schema> extends true ? StateDefinition : IsDefinition<Schema> extends true ? Schema : StateDefinition;

export type ContextOf<Schema> = string extends keyof ToStateDefinition<Schema>
  ? Unchecked
  : ExtractStateType<Schema, UncheckedRecord>;
