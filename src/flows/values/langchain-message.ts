import { isRecord } from "../../base/option-checks";
import { loadPeer } from "../../base/optional-peer";
import type { PlainObject } from "./plain-object";
import type { ValueKind } from "./value-kind";

/** As much of a LangChain message as this package relies on. */
export interface LangChainMessage {
  content: unknown;
  id?: string | undefined;
  lc_kwargs: PlainObject;
  _getType(): string;
}

export type LangChainMessageClass = new (fields: PlainObject) => LangChainMessage;

const OWN_TAG = /^langchain:((?:AI|Chat|Function|Human|Remove|System|Tool)Message(?:Chunk)?)$/;

export const DOCUMENT = "langchain:Document";

export function isLangChainMessage(value: unknown): value is LangChainMessage {
  return isRecord(value) && typeof value._getType === "function" && isRecord(value.lc_kwargs);
}

/** A message of the same class, with each field passed through `copy`. */
export function copyLangChainMessage(message: LangChainMessage, copy: (part: unknown) => unknown): LangChainMessage {
  const clone = Object.assign(Object.create(Object.getPrototypeOf(message) as object) as PlainObject, message);
  for (const key of Object.keys(clone)) clone[key] = copy(clone[key]);
  return clone;
}

/** The tag of one of LangChain's own message classes. An application's subclass has none. */
export function langChainTag(type: LangChainMessageClass & { lc_name?: () => string }): string | undefined {
  // `lc_name` survives a minifier, but a subclass inherits it, and `RemoveMessage` has none of its own.
  const tag = `langchain:${Object.hasOwn(type, "lc_name") ? type.lc_name!() : type.name}`;
  return OWN_TAG.test(tag) ? tag : undefined;
}

/** Stores a message's fields once: `lc_kwargs` repeats some of them, so only its keys are kept. */
export function langChainKind(type: LangChainMessageClass, tag: string): ValueKind<LangChainMessage> {
  return {
    tag,
    storedWhole: true,
    flatten: (message) => ({
      ...Object.fromEntries(Object.entries(message).filter(([key]) => !key.startsWith("lc_"))),
      lc_kwargs: Object.keys(message.lc_kwargs),
    }),
    revive(data) {
      const { lc_kwargs: given, ...fields } = data as PlainObject & { lc_kwargs: string[] };
      const message = new type({ ...fields });
      for (const key of Object.keys(fields)) {
        // Damaged data must not hide a method.
        if (Object.hasOwn(message, key) || !(key in message)) Reflect.set(message, key, fields[key]);
      }
      message.lc_kwargs = Object.fromEntries(given.map((key) => [key, fields[key]]));
      return message;
    },
    copy: copyLangChainMessage,
  };
}

/** The class of a stored message or document that this process has not yet seen, from the application's own LangChain. */
export function loadLangChainClass(tag: string): LangChainMessageClass | undefined {
  if (tag === DOCUMENT) {
    const load = (): unknown => require("@langchain/core/documents");
    return loadPeer<{ Document: LangChainMessageClass }>("@langchain/core", "A LangChain document", load).Document;
  }
  const name = OWN_TAG.exec(tag)?.[1];
  if (name === undefined) return undefined;
  const load = (): unknown => require("@langchain/core/messages");
  return loadPeer<Record<string, LangChainMessageClass>>("@langchain/core", "A LangChain message", load)[name];
}

/** A retriever's result, which applications keep in their state. */
export function documentKind(type: new (fields: PlainObject) => object): ValueKind<object> {
  return {
    tag: DOCUMENT,
    flatten: (document) => ({ ...document }),
    revive: (data) => Object.assign(new type(data as PlainObject), data),
  };
}
