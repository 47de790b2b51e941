import type { Halt } from "./halt";
import { DEFAULT_RECURSION_LIMIT } from "./run";
import type { NodeConfig, RunOptions } from "./run-options";

const ignore = (): void => {};

/** Where in a run a node or a router is. */
export interface TaskPlace {
  readonly name: string;
  readonly taskId: string;
  readonly step: number;
  readonly namespace: string;
  readonly metadata?: Readonly<Record<string, unknown>> | undefined;
}

export function nodeConfig(
  options: RunOptions,
  place: TaskPlace,
  halt: Halt,
  writer: NodeConfig["writer"] = ignore,
): NodeConfig {
  const config: NodeConfig & RunOptions = {
    context: options.context,
    configurable: { ...options.configurable, checkpoint_ns: place.namespace },
    signal: halt.signal,
    writer,
    taskId: place.taskId,
    recursionLimit: options.recursionLimit ?? DEFAULT_RECURSION_LIMIT,
    tags: options.tags?.slice() ?? [],
    metadata: {
      ...options.metadata,
      ...place.metadata,
      langgraph_node: place.name,
      langgraph_step: place.step,
      langgraph_checkpoint_ns: place.namespace,
    },
  };
  const { thread_id: threadId, checkpoint_id: checkpointId } = config.configurable;
  if (threadId !== undefined) config.metadata.thread_id = threadId;
  if (checkpointId !== undefined) delete config.configurable.checkpoint_id;
  if (options.callbacks) config.callbacks = options.callbacks;
  return config;
}
