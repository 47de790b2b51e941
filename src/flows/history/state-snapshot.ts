import type { Interrupt } from "../flow-errors";
import { positionFrom, stateSoFar, storedTasks } from "../running/position";
import { loadTuple } from "../running/recorder";
import type { Configurable } from "../running/run-options";
import type { Task } from "../running/task";
import type { CheckpointConfig, CheckpointMetadata, CheckpointTuple } from "../savers/checkpoint";
import { memoryNamespace, taskNamespace } from "../subgraphs/namespace";
import { copyValue } from "../values/copy-value";
import type { Address } from "./find-graph";
import { describeTask, type TaskSnapshot } from "./task-snapshot";

/** A thread at one checkpoint. */
export interface StateSnapshot<Values = Record<string, unknown>> {
  values: Values;
  /** The nodes that are due, one for each task. */
  next: string[];
  /** A subgraph's task has its config as `state`, or with `subgraphs: true` its snapshot. */
  tasks: (TaskSnapshot & { state?: StateSnapshot | { configurable: Configurable } })[];
  /** The open questions of all its tasks. It is not enumerable, since `tasks` has them too. */
  readonly interrupts?: Interrupt[];
  /** Names this checkpoint, to replay or fork from. */
  config: { configurable: Configurable };
  /** These three are absent for a thread that has no checkpoint. */
  metadata?: CheckpointMetadata;
  createdAt?: string;
  parentConfig?: { configurable: Configurable } | undefined;
}

export function withInterrupts<Values>(
  snapshot: StateSnapshot<Values>,
  open: readonly Interrupt[] = [],
): StateSnapshot<Values> {
  return Object.defineProperty(snapshot, "interrupts", { value: open });
}

/** A subgraph's config also has `checkpoint_map`: its own checkpoint, and that of each graph above it. */
export function withCheckpointMap(
  { configurable }: CheckpointConfig,
  parents: CheckpointMetadata["parents"],
): StateSnapshot["config"] {
  if (Object.keys(parents).length === 0) return { configurable: { ...configurable } };
  const { checkpoint_ns: namespace = "", checkpoint_id: id } = configurable;
  return { configurable: { ...configurable, checkpoint_map: { ...parents, [namespace]: id } } };
}

/** `latest` counts the tasks that have finished in a step that has not. */
export async function snapshotOf<Values>(
  address: Address,
  tuple: CheckpointTuple,
  options: { readonly latest: boolean; readonly subgraphs: boolean },
): Promise<StateSnapshot<Values>> {
  const { flow, store } = address;
  const position = flow && positionFrom(flow, tuple);
  const { tasks: planned, additions } = position ?? storedTasks(undefined, tuple);
  const order = (task: Task): number => (task.isSend ? -2 : (task.node?.order ?? Number.MAX_SAFE_INTEGER));
  const tasks = planned.toSorted((one, other) => order(one) - order(other));
  const unfinished = tasks.filter((task) => !task.result);
  const state = position && (options.latest ? stateSoFar(position) : position.state);

  const described: StateSnapshot["tasks"] = [];
  for (const task of tasks) {
    const below = await subgraphOf(address, task, options.subgraphs);
    described.push({ ...describeTask(task, described.length, additions), ...(below && { state: below }) });
  }
  const open = described.flatMap(({ interrupts }, index) => (tasks[index]!.result ? [] : interrupts));
  return withInterrupts(
    {
      values: (flow && state ? state.copy(flow.schema.fields) : copyValue(tuple.checkpoint.channel_values)) as Values,
      // A step whose tasks have all finished is still due if it could not be applied.
      next: (options.latest && unfinished.length > 0 ? unfinished : tasks).map(({ name }) => name),
      tasks: described,
      metadata: { ...copyValue(tuple.metadata), thread_id: store.threadId },
      config: withCheckpointMap(tuple.config, tuple.metadata.parents),
      createdAt: tuple.checkpoint.ts,
      parentConfig: copyValue(tuple.parentConfig),
    },
    open,
  );
}

async function subgraphOf(
  { store, namespace }: Address,
  task: Task,
  isExpanded: boolean,
): Promise<StateSnapshot["tasks"][number]["state"]> {
  const declared = task.node?.subgraphs ?? [];
  const flow = declared.length === 1 ? declared[0] : undefined;
  if (flow?.checkpointer === false || (!isExpanded && declared.length === 0)) return undefined;
  const call = taskNamespace(namespace, task.plan.name, task.id);
  const config = { configurable: { ...store.configurable, thread_id: store.threadId, checkpoint_ns: call } };
  if (!isExpanded) return config;

  let tuple = flow?.checkpointer === true ? undefined : await loadTuple(store, call);
  if (!tuple && (!flow || flow.checkpointer === true)) {
    const remembered = await loadTuple(store, memoryNamespace(call));
    if (flow || remembered?.checkpoint.caller === call) tuple = remembered;
  }
  if (!tuple) return declared.length > 0 ? withInterrupts({ values: {}, next: [], tasks: [], config }) : undefined;
  const below = { store, flow, namespace: tuple.config.configurable.checkpoint_ns ?? call };
  return snapshotOf<StateSnapshot["values"]>(below, tuple, { latest: true, subgraphs: true });
}
