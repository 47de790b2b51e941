import { InvalidArgumentError } from "../../base/invalid-argument-error";
import type { CompiledStateGraph } from "../compiled-state-graph";
import { INTERRUPT } from "../constants";
import { GraphInterrupt } from "../flow-errors";
import { currentScope, type TaskScope } from "../nodes/task-scope";
import { readInput } from "../results/read-update";
import type { BaseSaver } from "../savers/base-saver";
import { ChunkStream } from "../streams/chunk-stream";
import { runSubgraph } from "../subgraphs/run-subgraph";
import { beginWithInput, continues } from "./begin";
import { checkedOptions, outputFields } from "./call-options";
import { asClientsInput } from "./client-input";
import type { Flow } from "./flow";
import type { RunOptions, StreamMode } from "./run-options";
import { runRoot } from "./run-root";
import type { RunResult } from "./run-steps";
import { asInterrupt } from "./task";

/** A graph with a saver of its own runs by itself if it is given another thread, or if its caller has none to share. */
function runsApart(flow: Flow, options: RunOptions, { attempt }: TaskScope): boolean {
  // A timer or a pool that a node started keeps its scope for good. Only its config shows that a call is still the node's.
  if (attempt.ended) return options.configurable?.checkpoint_ns !== attempt.task.namespace;
  const given = options.configurable?.thread_id;
  if (typeof flow.checkpointer !== "object" || given === undefined) return false;
  return String(given) !== attempt.run.session.store?.threadId;
}

/** Runs a graph: as a subgraph if a node is calling it, else as a root. */
export function runGraph(
  flow: Flow,
  input: unknown,
  options: RunOptions,
  scope: TaskScope | undefined,
  stream?: ChunkStream,
): Promise<RunResult> {
  if (scope && !runsApart(flow, options, scope)) {
    if (continues(input))
      throw new InvalidArgumentError("input", "A subgraph needs an input. It is resumed through its root graph");
    return runSubgraph(
      flow,
      scope,
      input,
      options,
      (run, from) => beginWithInput(run, from, readInput(flow, input)),
      stream,
    );
  }
  const running = runRoot(flow, input, options, stream, scope?.attempt.ended ? undefined : scope?.attempt.halt);
  return options.throwOnInterrupt ? running.then(unlessInterrupted) : running;
}

function unlessInterrupted(result: RunResult): RunResult {
  if (result.questions) throw new GraphInterrupt(result.questions.map(asInterrupt));
  return result;
}

/** What `invoke` gives. */
export async function invokeGraph(flow: Flow, input: unknown, given: RunOptions): Promise<unknown> {
  const options = checkedOptions(flow, given);
  if ((given.streamMode ?? "values") !== "values") {
    const chunks: unknown[] = [];
    for await (const chunk of streamGraph(flow, input, options, false)) chunks.push(chunk);
    return chunks;
  }
  const { state, questions } = await runGraph(flow, input, options, currentScope());
  const output = state.copy(outputFields(flow, options) ?? flow.schema.output);
  if (typeof options.outputKeys === "string") return output[options.outputKeys];
  if (questions) output[INTERRUPT] = questions.map(asInterrupt);
  return output;
}

/** The chunks of a run that starts when they are first read. Inside a node the default mode is `values`. */
export function streamGraph(
  flow: Flow,
  input: unknown,
  options: RunOptions,
  showsAllKeys: boolean,
): AsyncGenerator<unknown, void> {
  const scope = currentScope();
  const own = flow.streamMode?.length === 1 ? (flow.streamMode[0] as StreamMode) : flow.streamMode;
  const mode = options.streamMode ?? (scope && !scope.attempt.ended ? "values" : (own ?? "updates"));
  const stream = new ChunkStream(mode, options.subgraphs ?? false, showsAllKeys);
  return stream.read(async () => runGraph(flow, input, options, scope, stream));
}

/** Throws if the graph would refuse this input. */
export function checkInput(graph: CompiledStateGraph, input: unknown): void {
  asClientsInput(() => readInput(graph.flow, input));
}

/** Runs a graph as a root, with `saver` in place of its own. `isPaused` says that only its lock's `pauses` stopped it. */
export function runThread(
  graph: CompiledStateGraph,
  saver: BaseSaver,
  input: unknown,
  options: RunOptions,
): Promise<{ readonly isPaused?: boolean }> {
  const { flow } = graph;
  return runRoot({ ...flow, checkpointer: saver }, input, checkedOptions(flow, options));
}
