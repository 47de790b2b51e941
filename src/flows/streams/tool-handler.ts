import { GraphInterrupt } from "../flow-errors";
import { currentScope } from "../nodes/task-scope";
import type { NodeConfig } from "../running/run-options";
import type { ToolEvent } from "./stream-chunk";

/** A LangChain callback handler that feeds the `tools` stream from the tools that one attempt calls. */
export function toolHandler(config: NodeConfig, send: (event: ToolEvent) => void): object {
  const calls = new Map<string, Pick<ToolEvent, "name" | "toolCallId">>();
  const tell = (runId: string, event: Omit<ToolEvent, "name">): void => {
    const call = calls.get(runId);
    if (call) send({ ...call, ...event });
  };
  return {
    name: "model_state_graph_tools",
    awaitHandlers: true,
    handleToolStart(
      _tool: unknown,
      input: unknown,
      runId: string,
      _parent: unknown,
      _tags: unknown,
      _metadata: unknown,
      name = "unknown",
      toolCallId?: string,
    ): void {
      // A tool in a subgraph finds this handler too.
      if ((currentScope()?.attempt.config ?? config) === config) calls.set(runId, { toolCallId, name });
      tell(runId, { event: "on_tool_start", input });
    },
    handleToolEvent: (data: unknown, runId: string): void => tell(runId, { event: "on_tool_event", data }),
    handleToolEnd: (output: unknown, runId: string): void => tell(runId, { event: "on_tool_end", output }),
    handleToolError(error: unknown, runId: string): void {
      if (!(error instanceof GraphInterrupt)) tell(runId, { event: "on_tool_error", error });
    },
  };
}
