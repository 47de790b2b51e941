import { didYouMean, messageOf, quote } from "../../base/message-text";
import { isRecord } from "../../base/option-checks";
import { OpenKeys } from "../channels/open-keys";
import { asOverwrite, Overwrite } from "../channels/overwrite";
import { InvalidUpdateError } from "../flow-errors";
import type { Flow } from "../running/flow";
import { defaultOf, type Field } from "../state/field";
import type { Write } from "../state/state";
import { describeIssues, validateWith } from "../state/validate-with";
import { copyForState } from "../values/copy-value";
import { kindOf } from "../values/kind-registry";
import { isPlainObject, type PlainObject } from "../values/plain-object";
import { warnOnce } from "../warn-once";

/** Who is writing, as the subject of a sentence. It is only worked out for a message. */
export type Source = () => string;

/**
 * Whether a value is an object of keys to write. An instance counts if it is nothing else and has a key of the state,
 * and in a LangGraph.js program whatever it has.
 */
export function isUpdate(flow: Flow, value: unknown): value is PlainObject {
  if (isPlainObject(value)) return true;
  if (!isRecord(value) || value.lg_name === "Command" || value.lg_name === "Send") return false;
  return (
    Object.getPrototypeOf(value) === null ||
    flow.langChain !== undefined ||
    (!kindOf(value) && Object.keys(value).some((key) => flow.schema.byKey.has(key)))
  );
}

const arePairs = (update: unknown): update is [string, unknown][] =>
  Array.isArray(update) && update.every((pair) => Array.isArray(pair) && typeof pair[0] === "string");

function unknownKey(key: string, fields: readonly Field[], source: Source, owner: string): string {
  const keys = fields.map((field) => field.key);
  return `${source()} has the key ${quote(key)}, which ${owner} does not have.${didYouMean(key, keys)}`;
}

/** A value that is checked, and that its writer can no longer change. Any key may be given `undefined`. */
function accepted({ key, traits }: Field, schema: Field["schema"], given: unknown, source: Source): unknown {
  traits?.mark?.(given);
  let value = copyForState(given, key);
  if (schema) {
    const result = value === undefined ? { value: defaultOf(schema) } : validateWith(schema, value);
    if (result.issues)
      throw new InvalidUpdateError(`${source()} is invalid. ${describeIssues(result.issues, [key])}`, { key });
    value = result.value;
  }
  try {
    return traits?.prepare ? traits.prepare(value) : value;
  } catch (cause) {
    throw new InvalidUpdateError(`${source()} is invalid at ${quote(key)}. ${messageOf(cause)}`, { key, cause });
  }
}

function writeTo(field: Field, given: unknown, source: Source, check = true): Write {
  const { key, folds, overwrites } = field;
  const overwrite = folds || given instanceof Overwrite ? asOverwrite(given) : undefined;
  if (!overwrite) return [key, accepted(field, check ? field.schema : undefined, given, source)];
  if (!folds && !overwrites)
    throw new InvalidUpdateError(`${source()} has an Overwrite for ${quote(key)}, whose channel takes none`, { key });
  const value = accepted(field, field.valueSchema, overwrite.__overwrite__, source);
  return [key, folds ? { __overwrite__: value } : value];
}

/** The write of an update to a state that is one value. */
function rootWrite(root: Field, update: unknown, source: Source): Write {
  if (!(root.channel instanceof OpenKeys) || isPlainObject(update)) return writeTo(root, update, source);
  if (arePairs(update)) return writeTo(root, Object.fromEntries(update), source);
  throw new InvalidUpdateError(`${source()} must be an object of state keys, not ${quote(update)}`);
}

function addWrite(flow: Flow, key: string, value: unknown, source: Source, writes: Write[]): void {
  const field = flow.schema.byKey.get(key);
  if (field) return void writes.push(writeTo(field, value, source));
  const message = unknownKey(key, flow.schema.fields, source, "the state");
  if (flow.strict) throw new InvalidUpdateError(message, { key });
  warnOnce(flow.warned, "unknown_state_key", `${message} It is dropped.`);
}

/** Adds to `writes` those of an update: an object, `[key, value]` pairs, or nothing. */
export function readUpdate(flow: Flow, update: unknown, source: Source, writes: Write[] = []): Write[] {
  if (update === undefined || update === null) return writes;
  if (flow.schema.root) writes.push(rootWrite(flow.schema.root, update, source));
  else if (isUpdate(flow, update)) {
    for (const key in update) if (Object.hasOwn(update, key)) addWrite(flow, key, update[key], source, writes);
  } else if (arePairs(update)) {
    for (const [key, value] of update) addWrite(flow, key, value, source, writes);
  } else throw new InvalidUpdateError(`${source()} must be an object of state keys, not ${quote(update)}`);
  return writes;
}

const theInput: Source = () => "The input";

/** The writes of a run's input. Keys that the input schema lacks are dropped, since a caller may pass a wider state. */
export function readInput(flow: Flow, input: unknown, except?: ReadonlyMap<Field, unknown>): Write[] {
  const { input: fields, inputSchema, root } = flow.schema;
  if (root) return [rootWrite(root, input, theInput)];
  if (!isUpdate(flow, input))
    throw new InvalidUpdateError(`The input must be an object of state keys, not ${quote(input)}`);
  const fieldOf = (key: string): Field | undefined => {
    const field = flow.schema.byKey.get(key);
    return field && (fields.length === flow.schema.fields.length || fields.includes(field)) ? field : undefined;
  };
  const unknown = flow.strict ? Object.keys(input).find((key) => !fieldOf(key)) : undefined;
  if (unknown !== undefined)
    throw new InvalidUpdateError(unknownKey(unknown, fields, theInput, "the input schema"), { key: unknown });

  let values = input;
  if (inputSchema) {
    for (const key of Object.keys(input)) copyForState(input[key], key);
    const result = validateWith(inputSchema, input);
    if (result.issues) throw new InvalidUpdateError(`The input is invalid. ${describeIssues(result.issues)}`);
    values = result.value as PlainObject;
  }
  const writes: Write[] = [];
  for (const key of Object.keys(values)) {
    const field = fieldOf(key);
    if (field && !except?.has(field)) writes.push(writeTo(field, values[key], theInput, !inputSchema));
  }
  return writes;
}
