import { oneOf } from "../../base/expectations";
import { checkArgument, PLAIN } from "../../base/option-checks";
import { abortError } from "../nodes/halt";
import { currentScope, inScope } from "../nodes/task-scope";
import { checkedOptions } from "../running/call-options";
import type { Flow } from "../running/flow";
import { streamGraph } from "../running/run-graph";
import type { RunOptions } from "../running/run-options";
import { loadLangChain } from "./langchain";
import { GRAPH_NAME } from "./trace";

/** One event of `streamEvents`, as LangChain defines it. */
export interface StreamEvent {
  /** Such as `on_chain_start`, `on_chat_model_stream` or `on_tool_end`. */
  event: string;
  name: string;
  run_id: string;
  tags?: string[];
  metadata: Record<string, unknown>;
  data: { input?: unknown; output?: unknown; chunk?: unknown };
}

/** Which runs `streamEvents` tells of. */
export type EventFilter = { [Key in `${"include" | "exclude"}${"Names" | "Types" | "Tags"}`]?: string[] };

const VERSION = oneOf(["v2", "v1"]);

/** LangChain makes the events, from a run's callbacks and its stream. Leaving them stops the run. */
export function streamEvents(
  flow: Flow,
  input: unknown,
  { version, ...given }: RunOptions & { version?: string } = {},
  filter?: EventFilter,
): AsyncGenerator<unknown, void> {
  checkArgument("version", version, VERSION, PLAIN);
  const options = checkedOptions(flow, given);
  const scope = currentScope();
  const left = new AbortController();
  const runnable = Object.assign(new (flow.langChain ?? loadLangChain("streamEvents")).Runnable(), {
    name: flow.name ?? GRAPH_NAME,
    async stream(_input: unknown, { callbacks, runId }: RunOptions): Promise<AsyncGenerator<unknown, void>> {
      const signal = options.signal ? AbortSignal.any([options.signal, left.signal]) : left.signal;
      const start = (): AsyncGenerator<unknown, void> =>
        streamGraph(flow, input, { ...options, callbacks, runId, signal }, true);
      return scope ? inScope(scope, start) : start();
    },
  });
  const { callbacks, runId, runName, tags, metadata } = options;
  const events = runnable.streamEvents(input, { callbacks, runId, runName, tags, metadata, version }, filter);
  const close = events.return.bind(events);
  events.return = async (value) => {
    const reason = abortError("The stream's reader has left");
    left.abort(reason);
    return close(value).catch((error: unknown) =>
      error === reason ? { done: true as const, value: undefined } : Promise.reject(error),
    );
  };
  return events;
}
