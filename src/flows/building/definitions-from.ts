import { didYouMean, quote } from "../../base/message-text";
import { isRecord } from "../../base/option-checks";
import { BaseChannel } from "../channels/base-channel";
import { Annotation, AnnotationRoot } from "../state/annotation";
import { OPEN, type Definitions } from "../state/state-schema";
import { isStandardSchema } from "../state/validate-with";
import { isPlainObject } from "../values/plain-object";
import { warnOnce } from "../warn-once";

const STATE_KEYS = ["state", "stateSchema", "channels"];
const SCHEMA_KEYS = [...STATE_KEYS, "input", "output", "context", "interrupt", "writer", "nodes"];

const warned = new Set<string>();

const isRoot = (value: unknown): boolean =>
  value instanceof AnnotationRoot || (isStandardSchema(value) && "shape" in value);

/** Whether a value is a whole state definition, and not the options of one key that is called `state` or `input`. */
function isDefinition(value: unknown): boolean {
  if (isRoot(value)) return true;
  if (!isPlainObject(value)) return false;
  const isOption = ([key, entry]: [string, unknown]): boolean =>
    ["reducer", "value", "default"].includes(key) && !isRecord(entry) && !(entry instanceof BaseChannel);
  return !Object.entries(value).every(isOption);
}

/** LangGraph.js's `interrupt`, `writer` and `nodes` are there for its types. A state may have keys of those names. */
function isSchemaEntry([key, value]: [string, unknown]): boolean {
  if (key === "nodes") return Array.isArray(value);
  if (key === "interrupt" || key === "writer")
    return (
      value !== Annotation && !(value instanceof BaseChannel) && (typeof value === "function" || isDefinition(value))
    );
  return SCHEMA_KEYS.includes(key);
}

/** Sorts out the forms that `new StateGraph(…)` takes. */
export function definitionsFrom(given: readonly unknown[]): Definitions {
  const [first, second] = given;
  const rest = isRoot(second) || isStandardSchema(second) ? { context: second } : isRecord(second) ? second : {};
  for (const key of Object.keys(rest).filter((name) => !SCHEMA_KEYS.includes(name) || STATE_KEYS.includes(name)))
    warnOnce(
      warned,
      "ignored_option",
      `StateGraph's option ${quote(key)} has no effect.${didYouMean(key, SCHEMA_KEYS.slice(3))}`,
    );
  if (given.length === 0) return OPEN;
  const isSchemas =
    isPlainObject(first) &&
    Object.entries(first).every(isSchemaEntry) &&
    [...STATE_KEYS, "input"].some((key) => isDefinition(first[key]));
  return isSchemas
    ? { ...rest, ...first, state: first.state ?? first.stateSchema ?? first.channels }
    : { ...rest, state: first };
}
