import { builtInKinds } from "./built-in-kinds";
import {
  DOCUMENT,
  documentKind,
  isLangChainMessage,
  langChainKind,
  langChainTag,
  loadLangChainClass,
  type LangChainMessageClass,
} from "./langchain-message";
import type { ValueKind } from "./value-kind";

const byPrototype = new Map(builtInKinds);
const byTag = new Map([...builtInKinds.values()].map((kind) => [kind.tag, kind]));

export function addKind(prototype: unknown, kind: ValueKind): ValueKind {
  byPrototype.set(prototype as object, kind);
  byTag.set(kind.tag, kind);
  return kind;
}

/** Whether the tag is another class's. */
export function isTaken(tag: string, prototype: object): boolean {
  return byTag.has(tag) && byPrototype.get(prototype)?.tag !== tag;
}

/** The kind of an object that is neither plain nor a list, if it has one. */
export function kindOf(value: object): ValueKind | undefined {
  const prototype = Object.getPrototypeOf(value) as object | null;
  const known = byPrototype.get(prototype);
  if (known) return known;
  if (isLangChainMessage(value)) {
    const type = value.constructor as LangChainMessageClass;
    const tag = langChainTag(type);
    return tag === undefined ? undefined : addKind(prototype, langChainKind(type, tag));
  }
  const name: unknown = prototype?.constructor?.name;
  if (name === "Document" && "pageContent" in value && "metadata" in value)
    return addKind(prototype, documentKind(value.constructor as LangChainMessageClass));
  // A built-in class of another realm has a prototype of its own.
  const isBuiltIn = typeof name === "string" && Object.prototype.toString.call(value) === `[object ${name}]`;
  return isBuiltIn ? byTag.get(name) : undefined;
}

export function kindNamed(tag: string): ValueKind | undefined {
  const known = byTag.get(tag);
  if (known) return known;
  const type = loadLangChainClass(tag);
  return type && addKind(type.prototype, tag === DOCUMENT ? documentKind(type) : langChainKind(type, tag));
}
