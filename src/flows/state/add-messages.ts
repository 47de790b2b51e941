import { quote } from "../../base/message-text";
import { isRecord } from "../../base/option-checks";
import { reducerTraits } from "../channels/reducer-traits";
import { InvalidUpdateError } from "../flow-errors";
import { uniqueId } from "../unique-id";
import { copyLangChainMessage, isLangChainMessage } from "../values/langchain-message";
import type { Message, MessageLike } from "./message";

/** As the id of a removal, removes every message before it. */
export const REMOVE_ALL_MESSAGES = "__remove_all__";

function isRemoval(message: Message & { type?: unknown }): boolean {
  return (isLangChainMessage(message) ? message._getType() : (message.role ?? message.type)) === "remove";
}

/** The message itself if it has an id, else a copy that has one. */
export function identified(given: unknown): Message {
  if (typeof given === "string") return { role: "user", content: given, id: uniqueId() };
  if (Array.isArray(given) && given.length === 2 && typeof given[0] === "string") {
    return { role: given[0], content: given[1] as string, id: uniqueId() };
  }
  if (!isRecord(given) || !("content" in given || "role" in given || "type" in given)) {
    throw new InvalidUpdateError(`${quote(given)} is not a message. Give { role, content } or a LangChain message`);
  }
  if (given.id !== undefined && given.id !== null) return given as Message;
  if (isRemoval(given as Message)) throw new InvalidUpdateError("A request to remove a message needs its id");
  return withId(given, uniqueId());
}

export function withId(given: object, id: string): Message {
  if (!isLangChainMessage(given)) return { ...(given as Message), id };
  const clone: unknown = Object.assign(
    copyLangChainMessage(given, (part) => part),
    { id, lc_kwargs: { ...given.lc_kwargs, id } },
  );
  return clone as Message;
}

/** Gives a message in the form that the state keeps, with an id. */
type Identify = (given: unknown) => Message;

function listed(update: unknown, identify: Identify = identified): Message[] {
  if (update === undefined || update === null) return [];
  return Array.isArray(update) ? update.map((given) => identify(given)) : [identify(update)];
}

/** The list after each of the updates. */
export function addAllMessages(current: unknown, updates: readonly unknown[], identify?: Identify): Message[] {
  const messages: (Message | undefined)[] = listed(current, identify);
  const incoming = updates.flatMap((update) => listed(update, identify));
  const wanted = new Set(incoming.map(({ id }) => id));
  const places = new Map<unknown, number>();
  messages.forEach((message, place) => wanted.has(message?.id) && places.set(message?.id, place));
  for (const message of incoming) {
    const place = places.get(message.id);
    if (!isRemoval(message)) {
      if (place === undefined) places.set(message.id, messages.length);
      messages[place ?? messages.length] = message;
    } else if (message.id === REMOVE_ALL_MESSAGES) {
      messages.length = 0;
      places.clear();
    } else if (place === undefined) {
      throw new InvalidUpdateError(`No message has the id ${quote(message.id)}, so it cannot be removed`);
    } else messages[place] = undefined;
  }
  return messages.filter((message) => message !== undefined);
}

/**
 * Appends messages. One whose id is in the list takes that place, and `{ role: "remove", id }` removes it.
 *
 * @example
 * ```ts
 * import { addMessages } from "model-state-graph/flows";
 *
 * const edited = addMessages([{ id: "1", role: "user", content: "Hi" }], { id: "1", role: "user", content: "Hello" });
 * ```
 */
export function addMessages<Kept = Message>(
  messages: readonly Kept[],
  update: MessageLike | readonly MessageLike[],
): Kept[] {
  return addAllMessages(messages, [update]) as Kept[];
}

reducerTraits.set(addMessages, {
  foldAll: addAllMessages,
  prepare: (update) =>
    Array.isArray(update) || update === undefined || update === null ? listed(update) : identified(update),
  mapIds(update, replace) {
    const renamed = (message: Message): Message => {
      const id = replace(message.id!);
      return id === message.id ? message : withId(message, id);
    };
    return Array.isArray(update) ? update.map(renamed) : renamed(update as Message);
  },
});
