import type { RunContext } from "../running/run";
import { DEFAULT_RECURSION_LIMIT, type Configurable, type NodeConfig, type RunOptions } from "../running/run-options";
import type { NodeTask } from "./attempt";
import type { Halt } from "./halt";
import { interrupt } from "./interrupt";

const ignore = (): void => {};

/** The keys of `configurable` that a LangGraph.js program also finds in its metadata. */
const SERVER_IDS = ["assistant_id", "graph_id", "run_id"];

/** `nodeAttempt` counts from 1, and the first began at `nodeFirstAttemptTime`. */
export function nodeConfig(
  { options, flow, parents, namespace: above, reporter }: RunContext,
  task: Pick<NodeTask, "id" | "name" | "step" | "namespace" | "metadata" | "checkpointId" | "origin">,
  halt: Halt,
  nodeAttempt = 1,
  nodeFirstAttemptTime = Date.now(),
): NodeConfig & RunOptions {
  const { id: taskId, name, step, namespace, checkpointId } = task;
  // Written out and assigned, because spreading several objects into one takes as long as the rest of a step.
  const configurable: Configurable = Object.assign({}, options.configurable);
  configurable.checkpoint_ns = namespace;
  configurable.checkpoint_map = above === "" ? { "": checkpointId } : { ...parents, [above]: checkpointId };
  if (configurable.checkpoint_id !== undefined) delete configurable.checkpoint_id;
  const own: NodeConfig["metadata"] = task.origin
    ? {
        langgraph_node: name,
        langgraph_step: step,
        langgraph_checkpoint_ns: namespace,
        checkpoint_ns: namespace,
        langgraph_path: task.origin.path,
        langgraph_triggers: task.origin.triggers,
        ls_integration: "langgraph",
      }
    : { langgraph_node: name, langgraph_step: step, langgraph_checkpoint_ns: namespace };
  const threadId = configurable.thread_id === undefined ? undefined : String(configurable.thread_id);
  if (threadId !== undefined) own.thread_id = configurable.thread_id;
  const { runId } = options;
  const config: NodeConfig & RunOptions = {
    context: options.context,
    configurable,
    signal: halt.signal,
    writer: reporter?.writer ?? ignore,
    taskId,
    recursionLimit: options.recursionLimit ?? DEFAULT_RECURSION_LIMIT,
    tags: options.tags?.slice() ?? [],
    metadata: (options.metadata ?? task.metadata) ? { ...options.metadata, ...task.metadata, ...own } : own,
    executionInfo: {
      checkpointId,
      checkpointNs: namespace,
      taskId,
      threadId,
      runId,
      nodeAttempt,
      nodeFirstAttemptTime,
    },
    interrupt: flow?.interrupt ?? interrupt,
  };
  const store = options.store ?? flow?.store;
  if (store) config.store = store;
  if (options.callbacks) config.callbacks = options.callbacks;
  if (task.origin) {
    if (options.maxConcurrency !== undefined) config.maxConcurrency = options.maxConcurrency;
    if (options.configurable)
      for (const key of SERVER_IDS) if (configurable[key] !== undefined) config.metadata[key] ??= configurable[key];
  }
  return config;
}
