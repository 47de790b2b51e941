import { didYouMean, messageOf, quote } from "../../base/message-text";
import { isRecord } from "../../base/option-checks";
import { runSchema } from "../../base/run-schema";
import { Command } from "../command";
import { GraphInterrupt, InvalidUpdateError } from "../flow-errors";
import { sideBySide } from "../nodes/side-by-side";
import type { NodeConfig } from "../running/run-options";
import { isMessage, type Message } from "../state/message";
import { describeIssues, isStandardSchema } from "../state/validate-with";
import { copyValue } from "../values/copy-value";
import { isLangChainMessage } from "../values/langchain-message";
import type { PlainObject } from "../values/plain-object";
import { toolsByName, type Tool, type ToolConfig, type ToolLike } from "./tool";

/** The tool calls of a message, as `{ id, name, args }` or in OpenAI's form. */
export function toolCallsOf(message: unknown): PlainObject[] {
  const calls: unknown = isRecord(message) ? message.tool_calls : undefined;
  return Array.isArray(calls) ? calls.map((call: unknown) => (isRecord(call) ? call : {})) : [];
}

async function callTool(
  tools: Map<string, Tool<unknown>>,
  call: ToolConfig["toolCall"],
  config: NodeConfig,
): Promise<unknown> {
  const tool = tools.get(call.name);
  if (!tool) {
    const names = [...tools.keys()];
    throw new Error(
      `There is no tool ${quote(call.name)}. The tools are ${names.map(quote).join(", ")}.${didYouMean(call.name, names)}`,
    );
  }
  let args = call.args ?? {};
  try {
    if (typeof args === "string") args = JSON.parse(args || "{}") as object;
  } catch (cause) {
    throw new Error(`The arguments are not JSON: ${messageOf(cause)}`, { cause });
  }
  const toolCall = { ...call, args };
  // A LangChain tool checks its own arguments, and answers a whole call with a message of its own.
  if ("lc_namespace" in tool) return tool.invoke({ ...toolCall, type: "tool_call" }, { ...config, toolCall });
  if (!isStandardSchema(tool.schema)) return tool.invoke(args, { ...config, toolCall });
  const checked = await runSchema(tool.schema, args);
  if (checked.issues) throw new Error(`The arguments are invalid. ${describeIssues(checked.issues)}`);
  return tool.invoke(checked.value, { ...config, toolCall });
}

async function answer(
  tools: Map<string, Tool<unknown>>,
  given: PlainObject,
  config: NodeConfig,
): Promise<Message | Command<never, object>> {
  const inner = isRecord(given.function) ? { name: given.function.name, args: given.function.arguments } : given;
  const call = { id: given.id as string | undefined, name: inner.name as string, args: inner.args };
  const reply = { role: "tool", name: call.name, tool_call_id: call.id };
  try {
    const output = await callTool(tools, call, config);
    if (output instanceof Command) return output as Command<never, object>;
    // LangChain's answer stays its `ToolMessage`, and gains the role that every other answer has.
    if (isMessage(output) && "tool_call_id" in output)
      return isLangChainMessage(output) ? Object.assign(copyValue(output), { role: "tool" }) : output;
    const content =
      typeof output === "string"
        ? output
        : (JSON.stringify(output, (_key, item: unknown) => (typeof item === "bigint" ? String(item) : item)) ?? "");
    return { ...reply, content, status: "success" };
  } catch (error) {
    if (error instanceof GraphInterrupt || config.signal.aborted) throw error;
    return { ...reply, content: `Error: ${messageOf(error)}`, status: "error" };
  }
}

/**
 * A node that runs the tool calls of the last message at once. A failure becomes a tool message, for the model to read.
 *
 * @example
 * ```ts
 * const today = () => new Date().toDateString();
 * const builder = new StateGraph(MessagesAnnotation).addNode("tools", toolNode([today]));
 * ```
 */
export function toolNode(
  tools: readonly ToolLike[],
): (
  state: { messages: readonly unknown[] },
  config: NodeConfig,
) => Promise<{ messages: Message[] } | (Command<never, object> | { messages: Message[] })[]> {
  const byName = toolsByName(tools);
  return async (state, config) => {
    if (!Array.isArray(state?.messages))
      throw new InvalidUpdateError("toolNode needs a state with a list of messages", { key: "messages" });
    const replies = await sideBySide(toolCallsOf(state.messages.at(-1)), (call) => answer(byName, call, config));
    if (!replies.some((reply) => reply instanceof Command)) return { messages: replies as Message[] };
    return replies.map((reply) => (reply instanceof Command ? reply : { messages: [reply] }));
  };
}
