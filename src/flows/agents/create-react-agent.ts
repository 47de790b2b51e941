import type { CompileOptions } from "../building/compile-options";
import { StateGraph } from "../building/state-graph";
import type { CompiledStateGraph } from "../compiled-state-graph";
import { END, START } from "../constants";
import { MessagesAnnotation } from "../state/messages-annotation";
import { llmNode, type LlmNodeOptions } from "./llm-node";
import type { ToolLike } from "./tool";
import { toolCallsOf, toolNode } from "./tool-node";

export interface ReactAgentOptions extends Omit<LlmNodeOptions, "client">, CompileOptions<"agent" | "tools"> {
  /** What `llmNode` takes as its `client`. */
  model: LlmNodeOptions["client"];
  tools: readonly ToolLike[];
}

/**
 * A graph in which the node `agent` calls the model, and the node `tools` answers its tool calls, until it makes none.
 *
 * @example
 * ```ts
 * import { createReactAgent } from "model-state-graph/flows";
 *
 * const today = () => new Date().toDateString();
 * const agent = createReactAgent({ model: (messages) => `You sent ${messages.length} messages`, tools: [today] });
 * ```
 */
export function createReactAgent(
  options: ReactAgentOptions,
): CompiledStateGraph<typeof MessagesAnnotation.State, typeof MessagesAnnotation.Update, "agent" | "tools"> {
  const { model, tools, systemPrompt, tags, streaming, ...compileOptions } = { ...options };
  return new StateGraph(MessagesAnnotation)
    .addNode("agent", llmNode({ client: model, tools, systemPrompt, tags, streaming }))
    .addNode("tools", toolNode(tools))
    .addEdge(START, "agent")
    .addConditionalEdges("agent", ({ messages }) => (toolCallsOf(messages.at(-1)).length > 0 ? "tools" : "done"), {
      tools: "tools",
      done: END,
    })
    .addEdge("tools", "agent")
    .compile(compileOptions);
}
