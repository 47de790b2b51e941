import { InvalidArgumentError } from "../../base/invalid-argument-error";
import { quote } from "../../base/message-text";
import { checkOptions, isRecord } from "../../base/option-checks";
import { InvalidUpdateError } from "../flow-errors";
import type { Attempt } from "../nodes/attempt";
import { currentScope } from "../nodes/task-scope";
import type { NodeConfig } from "../running/run-options";
import { identified } from "../state/add-messages";
import type { Message } from "../state/message";
import { uniqueId } from "../unique-id";
import { isLangChainMessage } from "../values/langchain-message";
import { isPlainObject, type PlainObject } from "../values/plain-object";
import { toolsByName, type Tool, type ToolLike } from "./tool";

/** Text, or a part of a message. The `content` and `tool_calls` of parts are joined, and their other fields merged. */
type Token = string | object;

/** Calls a model. It gives a message, its text, or its tokens as they come. */
export type LlmClient = (
  messages: Message[],
  config: NodeConfig & { tools: Tool<unknown>[] },
) => Token | AsyncIterable<Token> | PromiseLike<Token | AsyncIterable<Token>>;

/** As much of a LangChain chat model as is used. */
interface ChatModel {
  invoke(messages: never, config: never): PromiseLike<unknown>;
  bindTools?(tools: never): unknown;
}

export interface LlmNodeOptions {
  client: LlmClient | ChatModel;
  /** Put before the messages on each call. It is not stored. */
  systemPrompt?: string | undefined;
  /** Added to the metadata of its chunks in the `messages` stream. */
  tags?: readonly string[] | undefined;
  /** With `false`, the `messages` stream gets one whole message. */
  streaming?: boolean | undefined;
  /** Offered to the model: passed to a function as `config.tools`, or bound to a chat model. */
  tools?: readonly ToolLike[] | undefined;
}

function callerOf(
  client: LlmClient | ChatModel,
  tools: Tool<unknown>[],
): (messages: Message[], config: NodeConfig) => unknown {
  if (typeof client === "function") return (messages, config) => client(messages, { ...config, tools });
  if (typeof client?.invoke !== "function") {
    throw new InvalidArgumentError(
      "client",
      `The model's client must be a function or a LangChain chat model, not ${quote(client)}`,
    );
  }
  // LangChain knows a tool by its schema, and would send one that has none to the provider as it is.
  const offered = tools.map((tool) =>
    tool.schema ? tool : { name: tool.name, description: tool.description, schema: { type: "object", properties: {} } },
  );
  const model = (tools.length > 0 && client.bindTools ? client.bindTools(offered as never) : client) as ChatModel;
  return (messages, config) => model.invoke(messages as never, config as never);
}

function asPart(given: unknown): PlainObject {
  if (typeof given === "string") return { role: "assistant", content: given };
  if (isLangChainMessage(given)) return given as unknown as PlainObject;
  if (isRecord(given) && ("content" in given || "tool_calls" in given || "role" in given))
    return { role: "assistant", ...given, content: given.content ?? "" };
  throw new InvalidUpdateError(
    `The model's client gave ${quote(given)}. It must give a message, text, or an async iterable of tokens`,
  );
}

function joined(sum: PlainObject | undefined, part: PlainObject): PlainObject {
  if (!sum) return part;
  if (typeof sum.concat === "function" && !isPlainObject(part))
    return (sum.concat as (part: unknown) => PlainObject)(part);
  const blocks = (content: unknown): unknown[] =>
    Array.isArray(content) ? content : content ? [{ type: "text", text: content }] : [];
  const content =
    typeof sum.content === "string" && typeof part.content === "string"
      ? sum.content + part.content
      : [...blocks(sum.content), ...blocks(part.content)];
  const calls = [sum.tool_calls ?? [], part.tool_calls ?? []].flat();
  return { ...sum, ...part, content, ...(calls.length > 0 && { tool_calls: calls }) };
}

async function gather(
  tokens: AsyncIterable<unknown>,
  signal: AbortSignal,
  attempt: Attempt | undefined,
): Promise<PlainObject> {
  const feed = attempt?.feed;
  let message: PlainObject | undefined;
  let id: unknown;
  let relayed: boolean | undefined;
  for await (const token of tokens) {
    signal.throwIfAborted();
    const part = asPart(token);
    part.id = id ??= part.id ?? uniqueId();
    message = joined(message, part);
    if (!attempt || !feed) continue;
    // The tokens of a LangChain model reach the stream by themselves.
    relayed ??= feed.models.started > (isLangChainMessage(token) ? 0 : feed.models.ended);
    if (relayed) feed.markSent(part);
    else feed.send(part);
    await attempt.run.reporter?.drained(attempt.halt);
  }
  return message ?? asPart("");
}

/**
 * A node that sends the state's `messages` to a model, streams the reply, and appends it.
 *
 * @example
 * ```ts
 * const reply = llmNode({ client: (messages) => `You sent ${messages.length} messages`, systemPrompt: "Be brief." });
 * ```
 */
export function llmNode(
  options: LlmNodeOptions,
): (state: { messages: readonly unknown[] }, config: NodeConfig) => Promise<{ messages: Message[] }> {
  checkOptions("llmNode", options, ["client", "systemPrompt", "tags", "streaming", "tools"]);
  const { client, systemPrompt, tags = [], streaming = true, tools = [] } = options;
  if (typeof tags === "string") throw new InvalidArgumentError("tags", `tags must be a list, not ${quote(tags)}`);
  const call = callerOf(client, [...toolsByName(tools).values()]);
  return async (state, config) => {
    if (!Array.isArray(state?.messages))
      throw new InvalidUpdateError("llmNode needs a state with a list of messages", { key: "messages" });
    const attempt = currentScope()?.attempt;
    if (attempt?.feed) Object.assign(attempt.feed, { tags, streamsModels: streaming });
    const prompt = systemPrompt === undefined ? [] : [{ role: "system", content: systemPrompt }];
    const messages = [...prompt, ...(state.messages as Message[])];
    const reply = await call(messages, { ...config, tags: [...config.tags, ...tags] });
    const isStream = isRecord(reply) && Symbol.asyncIterator in reply;
    const message = isStream
      ? await gather(reply as AsyncIterable<unknown>, config.signal, streaming ? attempt : undefined)
      : asPart(reply);
    return { messages: [identified(message)] };
  };
}
