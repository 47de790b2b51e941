import type { BaseMessage } from "@langchain/core/messages";
import type { StandardSchemaV1 } from "@standard-schema/spec";
import { z } from "zod/v3";
import { registered } from "../flows/internal";
import { AnnotationRoot, type SchemaChannels } from "./annotation";
import { messagesStateReducer, type Messages } from "./messages";
import type { Unchecked, UncheckedRecord } from "./unchecked";

/** What a key of a zod state declares besides its type. */
export interface SchemaMeta<Value = Unchecked, Update = Value> {
  reducer?: { fn: (value: Value, update: Update) => Value; schema?: StandardSchemaV1<unknown, Update> };
  default?: () => Value;
  /** For LangGraph Studio. Nothing here reads it. */
  jsonSchemaExtra?: UncheckedRecord;
}

/** As much of zod 4's registry as `.register` asks for. */
interface Registry {
  readonly _meta: SchemaMeta;
  readonly _schema: Unchecked;
  readonly _map: Unchecked;
  readonly _idmap: Unchecked;
  add(schema: object, ...meta: Unchecked[]): this;
  get(schema: object): Unchecked;
  has(schema: object): boolean;
  remove(schema: object): this;
  clear(): this;
}

/**
 * Gives a zod 4 key its reducer and default: `z.array(…).register(registry, { reducer: { fn }, default })`.
 *
 * @example
 * ```ts
 * const Tally = z.object({ total: z.number().register(registry, { reducer: { fn: reducers.add }, default: () => 0 }) });
 * ```
 */
export const registry = {
  add: (schema: object, meta: object): unknown => (registered.set(schema, meta), registry),
  get: (schema: object): unknown => registered.get(schema),
  has: (schema: object): boolean => registered.has(schema),
  remove: (schema: object): unknown => (registered.delete(schema), registry),
} as unknown as Registry;

/**
 * The same for zod 3 and 4 alike.
 *
 * @example
 * ```ts
 * const total = withLangGraph(z.number(), { reducer: { fn: (sum: number, more: number) => sum + more } });
 * ```
 */
export function withLangGraph<
  Value,
  Update = Value,
  Schema extends StandardSchemaV1 = StandardSchemaV1<unknown, Value>,
>(
  schema: Schema & StandardSchemaV1<unknown, Value | undefined>,
  meta: SchemaMeta<Value, Update>,
): Schema & { lg_reducer_schema: StandardSchemaV1<unknown, Update> } {
  registered.set(schema, meta);
  return schema as never;
}

export const MessagesZodMeta: SchemaMeta<BaseMessage[], Messages> = {
  reducer: { fn: messagesStateReducer, schema: z.custom<Messages>() },
  default: () => [],
};

/** `MessagesAnnotation` as a zod 3 object, to `extend`. */
export const MessagesZodState: z.ZodObject<{
  messages: z.ZodType<BaseMessage[]> & { lg_reducer_schema: StandardSchemaV1<unknown, Messages> };
}> = z.object({
  messages: withLangGraph<BaseMessage[], Messages, z.ZodType<BaseMessage[]>>(
    z.custom<BaseMessage[]>(),
    MessagesZodMeta,
  ),
});

/**
 * A key of a `StateSchema` that has a reducer. `inputSchema` checks its writes, where they differ from its value.
 *
 * @example
 * ```ts
 * const total = new ReducedValue(z.number().default(0), { reducer: (sum, more) => sum + more });
 * ```
 */
export class ReducedValue<Value = unknown, Update = Value> implements StandardSchemaV1<unknown, Value> {
  readonly "~standard": StandardSchemaV1.Props<unknown, Value>;
  declare readonly lg_reducer_schema: StandardSchemaV1<unknown, Update>;

  constructor(
    valueSchema: StandardSchemaV1<unknown, Value>,
    {
      reducer,
      inputSchema,
    }: {
      reducer: (value: Value, update: Update) => Value;
      inputSchema?: StandardSchemaV1<unknown, Update>;
      jsonSchemaExtra?: UncheckedRecord;
    },
  ) {
    this["~standard"] = valueSchema["~standard"];
    registered.set(this, { reducer: { fn: reducer, schema: inputSchema } });
  }
}

/** `MessagesAnnotation`'s key, for a `StateSchema`. */
export const MessagesValue: ReducedValue<BaseMessage[], Messages> = new ReducedValue<BaseMessage[], Messages>(
  z.custom<BaseMessage[]>().default(() => []),
  {
    reducer: messagesStateReducer,
    inputSchema: z.custom<Messages>(),
  },
);

export type StateSchema<Fields> = AnnotationRoot<SchemaChannels<Fields>> & { readonly fields: Fields };

/**
 * A state whose keys are Standard Schemas, such as zod's, or `ReducedValue`s.
 *
 * @example
 * ```ts
 * const Chat = new StateSchema({ messages: MessagesValue, summary: z.string().default("") });
 * ```
 */
export const StateSchema = class StateSchema extends AnnotationRoot<object> {
  constructor(readonly fields: object) {
    super(fields);
  }
} as unknown as new <Fields extends Record<string, StandardSchemaV1>>(fields: Fields) => StateSchema<Fields>;
