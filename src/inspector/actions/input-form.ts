import type { StandardJSONSchemaV1, StandardSchemaV1 } from "@standard-schema/spec";
import { attempt } from "../../base/attempt";
import { messageOf } from "../../base/message-text";
import { isRecord } from "../../base/option-checks";
import type { Fault, FormField } from "../html/form";

/** An object that lies deeper is typed as JSON. */
const DEEPEST = 3;
const NUMBER = /^[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?$/i;
/** A time without a zone would be read in the server's. */
const DATE = /^(\d{4}-\d\d-\d\d)(T\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[-+]\d\d:\d\d))?$/;
const DATES = "2030-01-31, which is midnight in UTC, or 2030-01-31T14:30+01:00";

/** As much of JSON Schema as a form can show. Checking the value stays with the event's own schema. */
interface JsonSchema {
  readonly type?: string | readonly string[];
  readonly title?: string;
  readonly description?: string;
  readonly format?: string;
  readonly default?: unknown;
  readonly const?: unknown;
  readonly enum?: readonly unknown[];
  readonly anyOf?: readonly JsonSchema[] | undefined;
  readonly properties?: Readonly<Record<string, JsonSchema>>;
  readonly required?: readonly string[];
}

/** The controls for a value, and the way back from what they send. */
export interface InputForm {
  readonly fields: readonly FormField[];
  read(sent: URLSearchParams, faults: Fault[]): unknown;
}

/** JSON Schema has no type for a `Date`, so zod's get one of ours. */
function markDate(part: { zodSchema: { _zod: { def: { type: string } } }; jsonSchema: { type?: string } }): void {
  if (part.zodSchema._zod.def.type === "date") part.jsonSchema.type = "Date";
}

/** A field for each property of an event's input, or one for JSON if the schema's library gives no JSON Schema. */
export function inputForm(schema: StandardSchemaV1, isRequired: boolean): InputForm {
  const { jsonSchema } = schema["~standard"] as Partial<StandardJSONSchemaV1.Props>;
  // Without `unrepresentable`, zod gives up on the whole schema for one Date in it.
  const options = { target: "draft-2020-12", libraryOptions: { unrepresentable: "any", override: markDate } };
  return formFor(attempt(() => jsonSchema?.input(options)) ?? { type: "unknown" }, [], isRequired);
}

const isTooLarge = (value: number): boolean => Math.abs(value) > Number.MAX_SAFE_INTEGER;

export function readJson(text: string): unknown {
  let isExact = true;
  let parsed: unknown;
  try {
    parsed = JSON.parse(text, (_key, value: unknown) => {
      if (typeof value === "number" && isTooLarge(value)) isExact = false;
      return value;
    });
  } catch (cause) {
    throw new SyntaxError(`This is not JSON: ${messageOf(cause)}`, { cause });
  }
  if (isExact) return parsed;
  throw new SyntaxError("A number in this is too large to be exact. Put it in quotes.");
}

function readNumber(text: string): number {
  const digits = text.trim();
  if (!NUMBER.test(digits)) throw new SyntaxError("Enter a number, such as 1200 or 12.5, with no comma.");
  if (isTooLarge(Number(digits))) throw new SyntaxError("This number is too large to be exact.");
  return Number(digits);
}

function readDate(text: string): Date {
  const [whole, day] = DATE.exec(text.trim()) ?? [];
  const date = new Date(whole ?? NaN);
  // `Date` takes the 30th of February for a day in March.
  if (day && !Number.isNaN(date.getTime()) && new Date(day).toISOString().startsWith(day)) return date;
  throw new SyntaxError(`Enter a date, such as ${DATES}.`);
}

/** Takes `null` out of the alternatives, where that leaves one. */
function withoutNull(schema: JsonSchema): { schema: JsonSchema; isNullable: boolean } {
  const all = schema.anyOf ?? (Array.isArray(schema.type) ? schema.type.map((type: string) => ({ type })) : []);
  const others = all.filter(({ type }) => type !== "null");
  if (others.length !== 1) return { schema, isNullable: others.length < all.length };
  return { schema: { ...schema, anyOf: undefined, ...others[0] }, isNullable: all.length > 1 };
}

function formFor(given: JsonSchema, path: readonly string[], isRequired: boolean): InputForm {
  const { schema, isNullable } = withoutNull(isRecord(given) ? given : {});
  const properties = Object.entries(schema.properties ?? {});
  const isOptional = !isRequired || isNullable;
  const blank = isRequired && isNullable ? null : undefined;
  if (properties.length > 0 && path.length < DEEPEST) {
    const parts = properties.map(
      ([key, part]) => [key, formFor(part, [...path, key], schema.required?.includes(key) ?? false)] as const,
    );
    const fields = parts.flatMap(([, part]) => part.fields);
    return {
      fields: isOptional ? fields.map((field) => ({ ...field, isOptional })) : fields,
      read(sent, faults) {
        if (isOptional && fields.every(({ name }) => !sent.get(name))) return blank;
        const entries = parts.map(([key, part]) => [key, part.read(sent, faults)]);
        return Object.fromEntries(entries.filter(([, value]) => value !== undefined));
      },
    };
  }

  const { parse, hint, ...control } = controlFor(schema);
  const usual = schema.default !== undefined && `By default ${JSON.stringify(schema.default)}.`;
  const name = ["input", ...path].map((step) => encodeURIComponent(step).replaceAll(".", "%2E")).join(".");
  const label = schema.title ?? (path.join(" › ") || "Input");
  const hints = [schema.description, hint, usual].filter(Boolean).join(" ");
  return {
    fields: [{ ...control, name, label, path, isOptional, hint: hints }],
    read(sent, faults) {
      const text = sent.get(name) ?? "";
      const isText = parse === String && control.control !== "date";
      // Whether a required text may be empty is for the schema to say.
      if (isText ? text === "" && isOptional : text.trim() === "") {
        if (!isOptional) faults.push({ name, text: "Fill this in." });
        return blank;
      }
      try {
        return parse(text);
      } catch (error) {
        faults.push({ name, text: messageOf(error) });
        return undefined;
      }
    },
  };
}

function controlFor(
  schema: JsonSchema,
): Pick<FormField, "control" | "choices" | "hint"> & { parse(this: void, text: string): unknown } {
  const { type, format } = schema;
  const constants = schema.anyOf?.every((one) => "const" in one) ? schema.anyOf.map((one) => one.const) : undefined;
  const values = schema.enum ?? constants ?? ("const" in schema ? [schema.const] : type === "boolean" && [true, false]);
  if (values) {
    const textOf = (value: unknown): string =>
      typeof value === "boolean" ? (value ? "Yes" : "No") : typeof value === "string" ? value : JSON.stringify(value);
    return {
      control: "select",
      choices: values.map((value) => [JSON.stringify(value), textOf(value)]),
      parse: readJson,
    };
  }
  if (type === "number" || type === "integer") return { control: "text", parse: readNumber };
  if (type === "Date") return { control: "text", hint: `Such as ${DATES}.`, parse: readDate };
  if (type === "string") {
    const hint = format === "date-time" ? "Such as 2030-01-31T14:30:00Z." : undefined;
    return { control: format === "date" ? "date" : "text", hint, parse: String };
  }
  if (type !== undefined)
    return { control: "textarea", hint: `As JSON${type === "array" ? ', such as ["a", "b"]' : ""}.`, parse: readJson };
  // A text that starts as a list or an object does is JSON with a mistake in it.
  const parse = (text: string): unknown =>
    /^\s*[[{]/.test(text) ? readJson(text) : (attempt(() => [readJson(text)]) ?? [text])[0];
  return { control: "textarea", hint: "As JSON, or else as plain text.", parse };
}
