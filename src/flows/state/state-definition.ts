import type { StandardSchemaV1 } from "@standard-schema/spec";

type Declared<Field> = Field extends (...args: never[]) => infer Channel ? Channel : Field;

type DefaultOf<Default> = Default extends () => infer Value ? Value : Default;

/** A generic reducer says nothing of its value, so the default is asked first, unless it is an empty literal. */
type ValueOfField<Field> = Field extends { ValueType: infer Value }
  ? Value
  : Field extends { default: infer Default }
    ? DefaultOf<Default> extends infer Value
      ? [Value] extends [never[] | null | undefined]
        ? ReducedBy<Field, Value extends never[] ? unknown[] : unknown>
        : keyof Value extends never
          ? ReducedBy<Field, Record<string, unknown>>
          : Widened<Value>
      : never
    : ReducedBy<Field, Field extends null ? unknown : keyof Field extends never ? unknown : Field>;

/** `default: () => 0` is a number that starts at 0. A union of literals is meant as it is. */
type Widened<Value, Whole = Value> = Value extends unknown
  ? [Whole] extends [Value]
    ? Value extends string
      ? string
      : Value extends number
        ? number
        : Value extends boolean
          ? boolean
          : Value
    : Value
  : never;

/** `reducers.add`, which takes whatever its default is. */
type Adding = {
  reducer: ((value: string, update: string) => string) &
    ((value: number, update: number) => number) &
    ((value: never[], update: never[]) => unknown[]);
};

type ReducedBy<Field, Otherwise> = Field extends Adding & { default: unknown }
  ? Otherwise extends unknown[]
    ? Otherwise
    : number
  : Field extends { reducer: (...args: never[]) => infer Value }
    ? object extends Value
      ? Otherwise
      : Value
    : Otherwise;

type UpdateOfField<Field> = Field extends { UpdateType: infer Update }
  ? Update
  : Field extends Adding
    ? Addend<ValueOfField<Field>, Field["reducer"]>
    : Field extends { reducer: (value: never, update: infer Update) => unknown }
      ? unknown extends Update
        ? LooseUpdate<ValueOfField<Field>>
        : Update
      : ValueOfField<Field>;

/** A generic reducer, such as `reducers.replace`, fits `Adding` too. */
type Addend<Value, Reducer> = Reducer extends (value: boolean, update: boolean) => boolean ? LooseUpdate<Value> : Value;

type LooseUpdate<Value> = Value extends readonly (infer Item)[] ? Value | Item : Value;

/** The state that a definition describes. */
export type StateType<Definition> = Definition extends { spec: object; State: infer State }
  ? State
  : Definition extends StandardSchemaV1
    ? StandardSchemaV1.InferOutput<Definition>
    : { -readonly [Key in keyof Definition]: ValueOfField<Declared<Definition[Key]>> };

/** What a node may write to the state that a definition describes. */
export type UpdateType<Definition> = Definition extends { spec: object; Update: infer Update }
  ? Update
  : Definition extends StandardSchemaV1
    ? Partial<StandardSchemaV1.InferInput<Definition>>
    : { -readonly [Key in keyof Definition]?: UpdateOfField<Declared<Definition[Key]>> };
