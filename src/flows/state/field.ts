import type { StandardSchemaV1 } from "@standard-schema/spec";
import { quote } from "../../base/message-text";
import { isRecord } from "../../base/option-checks";
import { BaseChannel } from "../channels/base-channel";
import { BinaryOperatorAggregate } from "../channels/binary-operator-aggregate";
import { EphemeralValue } from "../channels/ephemeral-value";
import { LastValue } from "../channels/last-value";
import { OpenKeys } from "../channels/open-keys";
import { reducerTraits, type ReducerTraits } from "../channels/reducer-traits";
import { Topic } from "../channels/topic";
import { isPlainObject, type PlainObject } from "../values/plain-object";
import { channelFor, type FieldOptions } from "./annotation";
import { isStandardSchema, validateWith } from "./validate-with";

/** One key of the state, with what the engine needs to know of its channel. */
export class Field {
  readonly traits: ReducerTraits | undefined;
  /** A write replaces the value. */
  readonly overwrites: boolean;
  /** Writes are folded one after another by a reducer. */
  readonly folds: boolean;
  /** The channel must hear of steps that do not write to it. */
  readonly updatesEveryStep: boolean;
  /** The channel runs users' code, which may change its value or a write in place. */
  readonly mutates: boolean;

  constructor(
    readonly key: string,
    /** The field's place in its schema. */
    readonly index: number,
    readonly channel: BaseChannel,
    /** Checks each write. */
    readonly schema: StandardSchemaV1 | undefined,
    /** Checks a whole value, which an `Overwrite` gives. */
    readonly valueSchema?: StandardSchemaV1,
  ) {
    const type: unknown = channel.constructor;
    this.folds = type === BinaryOperatorAggregate;
    this.traits = this.folds ? reducerTraits.get((channel as BinaryOperatorAggregate).operator as object) : undefined;
    this.overwrites = type === LastValue || type === EphemeralValue;
    this.updatesEveryStep =
      !this.folds && type !== LastValue && type !== OpenKeys && !(type === Topic && (channel as Topic).accumulate);
    this.mutates = !this.overwrites && !this.traits && type !== Topic && type !== OpenKeys;
  }
}

/** The field for one entry of a state definition, or a sentence that says what is wrong with it. */
export function fieldFrom(
  key: string,
  index: number,
  entry: unknown,
  metadataOf: (schema: unknown) => PlainObject,
): Field | string {
  const standard = isStandardSchema(entry);
  const { options, schema } = standard
    ? readSchema(entry, metadataOf(entry))
    : { options: typeof entry === "function" ? (entry as () => unknown)() : entry, schema: undefined };
  if (standard && "lg_reducer_schema" in entry && !(options as PlainObject).reducer) {
    return `The reducer of state key ${quote(key)} is in a copy of LangGraph.js that is out of reach. Import withLangGraph and MessagesZodState from model-state-graph/langgraph.`;
  }
  if (options instanceof BaseChannel) return new Field(key, index, options, schema);
  if (options !== null && !isPlainObject(options)) {
    return `State key ${quote(key)} must be an Annotation, a channel or { reducer?, default? }, not ${quote(entry)}.`;
  }
  for (const [name, value] of Object.entries(options ?? {})) {
    if (!["reducer", "value", "default"].includes(name))
      return `State key ${quote(key)} has the unknown option ${quote(name)}.`;
    if (name !== "default" && value !== undefined && value !== null && typeof value !== "function") {
      return `The ${name} of state key ${quote(key)} must be a function, not ${quote(value)}.`;
    }
  }
  return new Field(
    key,
    index,
    channelFor(options as FieldOptions<unknown> | null),
    schema,
    standard ? entry : undefined,
  );
}

/** A zod field gives its default by parsing `undefined`, and its reducer in its metadata. */
function readSchema(schema: StandardSchemaV1, metadata: PlainObject): { options: unknown; schema: StandardSchemaV1 } {
  const reducer = isRecord(metadata.reducer) ? metadata.reducer : { fn: metadata.reducer };
  let initial = metadata.default;
  if (typeof initial !== "function") initial = defaultOf(schema) === undefined ? undefined : () => defaultOf(schema);
  const options = { reducer: reducer.fn, default: initial };
  return { options, schema: isStandardSchema(reducer.schema) ? reducer.schema : schema };
}

/** What a schema makes of `undefined`. A coercing one makes a value out of anything, which is no default. */
export function defaultOf(schema: StandardSchemaV1): unknown {
  const { def, _def = def } = schema as { def?: { coerce?: boolean }; _def?: { coerce?: boolean } };
  return _def?.coerce ? undefined : (validateWith(schema, undefined) as { value?: unknown }).value;
}
