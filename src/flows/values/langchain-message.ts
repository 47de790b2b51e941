import { isObject, type PlainObject } from "./plain-object";
import type { ValueKind } from "./value-kind";

/** As much of a LangChain message as this package relies on. */
export interface LangChainMessage {
  content: unknown;
  id?: string | undefined;
  lc_kwargs: PlainObject;
  _getType(): string;
}

export type LangChainMessageClass = new (fields: PlainObject) => LangChainMessage;

export const LANGCHAIN_TAG = "langchain:";

export function isLangChainMessage(value: unknown): value is LangChainMessage {
  return isObject(value) && typeof value._getType === "function" && isObject(value.lc_kwargs);
}

/** A message of the same class, with each field passed through `copy`. */
export function copyLangChainMessage(message: LangChainMessage, copy: (part: unknown) => unknown): LangChainMessage {
  const twin = Object.assign(Object.create(Object.getPrototypeOf(message) as object) as PlainObject, message);
  for (const key of Object.keys(twin)) twin[key] = copy(twin[key]);
  return twin;
}

/** Stores a message's fields once: `lc_kwargs` repeats some of them, so only its keys are kept. */
export function langChainKind(type: LangChainMessageClass): ValueKind<LangChainMessage> {
  const { lc_name } = type as { lc_name?: () => string };
  return {
    tag: LANGCHAIN_TAG + (lc_name?.call(type) ?? type.name),
    flatten: (message) => ({
      ...Object.fromEntries(Object.entries(message).filter(([key]) => !key.startsWith("lc_"))),
      lc_kwargs: Object.keys(message.lc_kwargs),
    }),
    revive(data) {
      const { lc_kwargs: given, ...fields } = data as PlainObject & { lc_kwargs: string[] };
      const message = new type({ ...fields });
      for (const key of Object.keys(message)) if (Object.hasOwn(fields, key)) Reflect.set(message, key, fields[key]);
      message.lc_kwargs = Object.fromEntries(given.map((key) => [key, fields[key]]));
      return message;
    },
    copy: copyLangChainMessage,
  };
}

/** The class of a stored message that this process has not yet seen, from the application's own LangChain. */
export function loadLangChainClass(name: string): LangChainMessageClass | undefined {
  if (!/^[A-Z][A-Za-z]*Message(Chunk)?$/.test(name)) return undefined;
  try {
    return (require("@langchain/core/messages") as Record<string, LangChainMessageClass | undefined>)[name];
  } catch {
    return undefined;
  }
}
