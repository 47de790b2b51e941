import { InvalidArgumentError } from "../../graph/invalid-argument-error";
import { quote } from "../../graph/message-text";
import { builtInKinds } from "./built-in-kinds";
import {
  isLangChainMessage,
  LANGCHAIN_TAG,
  langChainKind,
  loadLangChainClass,
  type LangChainMessageClass,
} from "./langchain-message";
import { isObject } from "./plain-object";
import type { ValueKind } from "./value-kind";

const byPrototype = new Map(builtInKinds);
const byTag = new Map([...builtInKinds.values()].map((kind) => [kind.tag, kind]));

function add(prototype: unknown, kind: ValueKind): ValueKind {
  byPrototype.set(prototype as object, kind);
  byTag.set(kind.tag, kind);
  return kind;
}

/** The kind of an object that is neither plain nor a list, if it has one. */
export function kindOf(value: object): ValueKind | undefined {
  const prototype = Object.getPrototypeOf(value) as object | null;
  const known = byPrototype.get(prototype);
  if (known) return known;
  if (isLangChainMessage(value)) return add(prototype, langChainKind(value.constructor as LangChainMessageClass));
  // A built-in class of another realm has a prototype of its own.
  const name: unknown = prototype?.constructor?.name;
  const isBuiltIn = typeof name === "string" && Object.prototype.toString.call(value) === `[object ${name}]`;
  return isBuiltIn ? byTag.get(name) : undefined;
}

export function kindNamed(tag: string): ValueKind | undefined {
  const known = byTag.get(tag);
  if (known || !tag.startsWith(LANGCHAIN_TAG)) return known;
  const type = loadLangChainClass(tag.slice(LANGCHAIN_TAG.length));
  return type && add(type.prototype, langChainKind(type));
}

/** How the instances of a class are stored. */
export interface ClassOptions<Instance, Data> {
  /** Its name in stored data. By default the class's name, which a minifier may change. */
  name?: string;
  /** Gives the data to store. By default, the instance's own fields. */
  encode?: (instance: Instance) => Data;
  /** Builds an instance from that data. By default the fields are put back, and no constructor runs. */
  decode?: (data: Data) => Instance;
}

/** Lets instances of a class be stored in checkpoints. Call it in every process, before the first run. */
export function registerClass<Instance extends object, Data = unknown>(
  type: abstract new (...args: never[]) => Instance,
  options: ClassOptions<Instance, Data> = {},
): void {
  const prototype: unknown = typeof type === "function" ? type.prototype : undefined;
  if (!isObject(prototype)) throw new InvalidArgumentError("type", `registerClass needs a class, not ${quote(type)}`);
  const { name = type.name, encode, decode } = options;
  if (!name) throw new InvalidArgumentError("name", "A class without a name needs the option name");
  if (!encode !== !decode) throw new InvalidArgumentError("options", "Give both encode and decode, or neither");
  const tag = `class:${name}`;
  if (byTag.has(tag) && byPrototype.get(prototype)?.tag !== tag) {
    throw new InvalidArgumentError("name", `Another class is registered as ${quote(name)}. Give this one its own name`);
  }
  const putBack = (data: unknown): unknown => {
    if (!isObject(data)) throw new TypeError("its data is not an object");
    return Object.create(prototype, Object.getOwnPropertyDescriptors(data));
  };
  add(prototype, { tag, flatten: encode ?? ((value: object) => ({ ...value })), revive: decode ?? putBack });
}
