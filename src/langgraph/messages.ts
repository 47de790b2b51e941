import { randomUUID } from "node:crypto";
import {
  AIMessage,
  ChatMessage,
  coerceMessageLikeToMessage,
  FunctionMessage,
  HumanMessage,
  isBaseMessage,
  SystemMessage,
  ToolMessage,
  type BaseMessage,
  type BaseMessageLike,
} from "@langchain/core/messages";
import type { BaseChannel, Message } from "../flows/index";
import { addAllMessages, reducerTraits, withId, type OverwriteValue } from "../flows/internal";
import { Annotation, type AnnotationRoot } from "./annotation";

/** What the key `messages` may be given. */
export type Messages = (BaseMessage | BaseMessageLike)[] | BaseMessage | BaseMessageLike;

/** As in LangGraph.js, the program's own message gains the id, so that it is known when it is sent again. */
function identified(message: BaseMessage): Message {
  if ((message.id ?? undefined) === undefined) {
    if (Object.isFrozen(message) || Object.isFrozen(message.lc_kwargs)) return withId(message, randomUUID());
    message.id = message.lc_kwargs.id = randomUUID();
  }
  return message as unknown as Message;
}

const CLASS_BY_TYPE: Readonly<Record<string, new (fields: never) => BaseMessage>> = {
  ai: AIMessage,
  function: FunctionMessage,
  generic: ChatMessage,
  human: HumanMessage,
  system: SystemMessage,
  tool: ToolMessage,
};

/** A streamed reply is kept as the message that its chunks add up to. */
function whole(message: BaseMessage): BaseMessage {
  const Whole = "concat" in message && CLASS_BY_TYPE[message.getType()];
  if (!Whole) return message;
  const isField = ([key]: [string, unknown]): boolean =>
    key !== "type" && key !== "tool_call_chunks" && !key.startsWith("lc_");
  return new Whole(Object.fromEntries(Object.entries(message).filter(isField)) as never);
}

const asMessage = (given: unknown): Message => identified(whole(coerceMessageLikeToMessage(given as BaseMessageLike)));
const addAll = (current: unknown, updates: readonly unknown[]): unknown => addAllMessages(current, updates, asMessage);

/**
 * Appends messages, as LangChain's classes. One whose id is in the list takes that place, and a `RemoveMessage` removes it.
 *
 * @example
 * ```ts
 * import { messagesStateReducer } from "model-state-graph/langgraph";
 *
 * const messages = messagesStateReducer([], { role: "user", content: "Hello" });
 * ```
 */
export function messagesStateReducer(messages: Messages, update: Messages): BaseMessage[] {
  return addAll(messages, [update]) as BaseMessage[];
}

/** Streams show a write as it was given, so only a message that is LangChain's already gains its id before the fold. */
function prepare(update: unknown): unknown {
  if (Array.isArray(update)) return update.map((item: unknown) => (isBaseMessage(item) ? identified(item) : item));
  return isBaseMessage(update) ? identified(update) : update;
}

reducerTraits.set(messagesStateReducer, { foldAll: addAll, mark: prepare, prepare });

/**
 * A state with one key, `messages`, which holds LangChain's messages.
 *
 * @example
 * ```ts
 * const Chat = Annotation.Root({ ...MessagesAnnotation.spec, summary: Annotation<string> });
 * ```
 */
export const MessagesAnnotation: AnnotationRoot<{
  messages: BaseChannel<BaseMessage[], Messages | OverwriteValue<BaseMessage[]>>;
}> = Annotation.Root({
  messages: Annotation<BaseMessage[], Messages>({ reducer: messagesStateReducer, default: () => [] }),
});
