import type { StandardSchemaV1 } from "@standard-schema/spec";
import { quote } from "../../base/message-text";
import { isRecord } from "../../base/option-checks";
import { LastValue } from "../channels/last-value";
import { OpenKeys } from "../channels/open-keys";
import { ERROR, GOTO, INTERRUPT, RESUME, ROOT } from "../constants";
import { isPlainObject, type PlainObject } from "../values/plain-object";
import { AnnotationRoot } from "./annotation";
import { fieldFrom, type Field } from "./field";
import { metadataReader } from "./schema-metadata";
import { isStandardSchema } from "./validate-with";

const RESERVED_KEYS = [INTERRUPT, GOTO, ERROR, RESUME];

/** The definitions that a `StateGraph` was given. */
export interface Definitions {
  readonly state: unknown;
  readonly input?: unknown;
  readonly output?: unknown;
  readonly context?: unknown;
  /** What nodes get as `config.interrupt`. */
  readonly interrupt?: unknown;
  /** Whether a state whose only key is `ROOT` stands for that key's value. */
  readonly mayBeBare?: boolean;
}

/** Those of a graph without a schema. */
export const OPEN: Definitions = { state: { [ROOT]: () => new OpenKeys() }, mayBeBare: true };

function entriesOf(definition: unknown): PlainObject | undefined {
  if (definition instanceof AnnotationRoot) return entriesOf(definition.spec);
  if (!isStandardSchema(definition)) return isPlainObject(definition) ? definition : undefined;
  const { shape } = definition as { shape?: unknown };
  return isRecord(shape) ? shape : undefined;
}

/** Every key of a graph's state, and which of them its nodes, its input and its output have. */
export class StateSchema {
  readonly fields: Field[] = [];
  readonly byKey = new Map<string, Field>();
  readonly state: readonly Field[];
  readonly input: readonly Field[];
  readonly output: readonly Field[];
  /** Checks an input as a whole, if the graph has a schema just for that. */
  readonly inputSchema: StandardSchemaV1 | undefined;
  readonly contextSchema: StandardSchemaV1 | undefined;
  /** Set if users see this field's value in place of an object of keys. */
  readonly root: Field | undefined;
  /** Whether a channel must hear of steps that do not write to it. */
  updatesEveryStep = false;
  /** What is wrong with the definitions. */
  readonly faults: string[] = [];

  private readonly metadataOf = metadataReader();

  constructor({ state, input, output, context, mayBeBare }: Definitions) {
    this.state = this.add(state ?? input, "The state");
    this.input = input === undefined ? this.state : this.add(input, "The input schema");
    this.output = output === undefined ? this.state : this.add(output, "The output schema");
    this.inputSchema = isStandardSchema(input) ? input : undefined;
    this.contextSchema = isStandardSchema(context) ? context : undefined;
    this.root = mayBeBare && this.state.length === 1 ? this.byKey.get(ROOT) : undefined;
  }

  /** Adds the keys of a definition that are new, and gives all of its fields. */
  add(definition: unknown, title: string): Field[] {
    const entries = entriesOf(definition);
    if (!entries) {
      this.faults.push(
        `${title} must be an Annotation.Root, a zod object or an object of keys, not ${quote(definition)}.`,
      );
    }
    return Object.entries(entries ?? {}).flatMap(([key, entry]) => this.addField(key, entry) ?? []);
  }

  private addField(key: string, entry: unknown): Field | undefined {
    const field = RESERVED_KEYS.includes(key)
      ? `The state key ${quote(key)} is reserved.`
      : fieldFrom(key, this.fields.length, entry, this.metadataOf);
    if (typeof field === "string") return void this.faults.push(field);
    const known = this.byKey.get(key);
    if (!known) {
      this.fields.push(field);
      this.byKey.set(key, field);
      this.updatesEveryStep ||= field.updatesEveryStep;
    } else if (!(field.channel instanceof LastValue) && !reducesAlike(known, field)) {
      this.faults.push(`State key ${quote(key)} is declared twice, with different reducers or channels.`);
    }
    return known ?? field;
  }
}

function reducesAlike(one: Field, other: Field): boolean {
  const ruleOf = ({ channel }: Field): unknown => (channel as { operator?: unknown }).operator ?? channel.constructor;
  return ruleOf(one) === ruleOf(other);
}
