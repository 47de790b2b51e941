import { addMessages } from "./add-messages";
import { Annotation } from "./annotation";
import type { Message, MessageLike } from "./message";

/**
 * A state with one key, `messages`, reduced by `addMessages`.
 *
 * @example
 * ```ts
 * const Chat = Annotation.Root({ ...MessagesAnnotation.spec, summary: Annotation<string> });
 * ```
 */
export const MessagesAnnotation = Annotation.Root({
  messages: Annotation<Message[], MessageLike | readonly MessageLike[]>({ reducer: addMessages, default: () => [] }),
});
