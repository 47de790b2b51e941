import { isAIMessage, isBaseMessage, isToolMessage, ToolMessage, type BaseMessage } from "@langchain/core/messages";
import type { ToolCall } from "@langchain/core/messages/tool";
import { ensureConfig, Runnable, type RunnableToolLike } from "@langchain/core/runnables";
import type { DynamicTool, StructuredToolInterface } from "@langchain/core/tools";
import { BOOLEAN, LIST, ANYTHING } from "../../base/expectations";
import { messageOf, quote } from "../../base/message-text";
import { checkArgument, checkOptions, isRecord, PLAIN } from "../../base/option-checks";
import { END, GraphInterrupt, InvalidUpdateError } from "../../flows/index";
import { mergeOptions, sideBySide } from "../../flows/internal";
import { isCommand, type Command } from "../command";
import { langChain } from "../core";
import { getConfig, type LangGraphRunnableConfig } from "../runtime";
import type { Unchecked } from "../unchecked";

export type ClientTool = StructuredToolInterface | DynamicTool | RunnableToolLike;

export interface ToolNodeOptions {
  name?: string;
  tags?: string[];
  /** With `false` a tool's error fails the node. By default it becomes a message, for the model to read. */
  handleToolErrors?: boolean;
}

/** The tool calls of the model's last message that have no answer yet. */
export function openToolCalls(messages: readonly BaseMessage[]): ToolCall[] | undefined {
  const last = messages.findLast((message) => isAIMessage(message));
  if (!last || !isAIMessage(last)) return undefined;
  const answered = new Set(messages.filter((message) => isToolMessage(message)).map((message) => message.tool_call_id));
  return (last.tool_calls ?? []).filter(({ id }) => id === undefined || !answered.has(id));
}

/**
 * A node that runs the model's tool calls at once. It takes a list of messages, or a state with `messages`.
 *
 * @example
 * ```ts
 * import { tool } from "@langchain/core/tools";
 *
 * const today = tool(() => new Date().toDateString(), { name: "today", schema: z.object({}) });
 * const builder = new StateGraph(MessagesAnnotation).addNode("tools", new ToolNode([today]));
 * ```
 */
export class ToolNode<State = Unchecked> extends Runnable<State, State> {
  lc_namespace = ["langgraph"];
  tools: ClientTool[];
  handleToolErrors: boolean;
  private readonly tags: string[] | undefined;

  constructor(tools: ClientTool[], options: ToolNodeOptions = {}) {
    super();
    checkArgument("tools", tools, LIST, PLAIN);
    checkOptions("ToolNode", options, { name: ANYTHING, tags: LIST, handleToolErrors: BOOLEAN });
    langChain();
    this.tools = tools;
    this.name = options.name ?? "tools";
    this.tags = options.tags;
    this.handleToolErrors = options.handleToolErrors ?? true;
  }

  invoke(input: State, options?: LangGraphRunnableConfig): Promise<State> {
    // `setContextVariable` can hide a node's config from LangChain.
    const config = mergeOptions(this.tags && { tags: this.tags }, ensureConfig(options ?? getConfig()));
    return this.run(input, config);
  }

  protected async run(input: unknown, config: LangGraphRunnableConfig): Promise<State> {
    const { lg_tool_call: sent, ...rest } =
      isRecord(input) && "lg_tool_call" in input ? input : { lg_tool_call: undefined };
    const messages: unknown = isRecord(input) ? input.messages : input;
    const calls = sent
      ? [sent as ToolCall]
      : Array.isArray(messages) && messages.every(isBaseMessage) && openToolCalls(messages);
    if (!calls)
      throw new InvalidUpdateError(
        `ToolNode needs LangChain messages, among them an AIMessage, not ${quote(messages)}`,
        { key: "messages" },
      );
    const replies = await sideBySide(calls, (call) => this.runTool(call, config, sent ? rest : input));
    const asUpdate = (answers: unknown[]): unknown => (Array.isArray(input) ? answers : { messages: answers });
    return (
      replies.some(isCommand)
        ? replies.map((reply) => (isCommand(reply) ? reply : asUpdate([reply])))
        : asUpdate(replies)
    ) as State;
  }

  protected async runTool(
    call: ToolCall,
    config: LangGraphRunnableConfig,
    state?: unknown,
  ): Promise<ToolMessage | Command> {
    const about = { name: call.name, tool_call_id: call.id ?? "" };
    try {
      const tool = this.tools.find(({ name }) => name === call.name);
      if (!tool) throw new Error(`Tool "${call.name}" not found.`);
      const runtime = {
        ...config,
        config,
        state,
        toolCallId: about.tool_call_id,
        store: config.store ?? null,
        writer: config.writer ?? null,
      };
      const output: unknown = await (tool as Runnable).invoke({ ...call, type: "tool_call" }, runtime);
      if (isCommand(output) || (isBaseMessage(output) && isToolMessage(output))) return output;
      return new ToolMessage({
        ...about,
        status: "success",
        content: typeof output === "string" ? output : (JSON.stringify(output) ?? ""),
      });
    } catch (error) {
      if (!this.handleToolErrors || error instanceof GraphInterrupt || config.signal?.aborted) throw error;
      // Prompts and tests are written against this wording.
      return new ToolMessage({
        ...about,
        status: "error",
        content: `Error: ${messageOf(error)}\n Please fix your mistakes.`,
      });
    }
  }
}

/**
 * A router that leads to the node `tools` if the last message calls one, and otherwise to `END`.
 *
 * @example
 * ```ts
 * new StateGraph(MessagesAnnotation).addConditionalEdges("agent", toolsCondition, ["tools", END]);
 * ```
 */
export function toolsCondition(state: BaseMessage[] | { messages: BaseMessage[] }): "tools" | typeof END {
  const last = (Array.isArray(state) ? state : state.messages).at(-1) as { tool_calls?: unknown[] } | undefined;
  return last?.tool_calls?.length ? "tools" : END;
}
