import { quote } from "../../base/message-text";
import { GraphInterrupt, ThreadBusyError } from "../flow-errors";
import { traced } from "../langchain/trace";
import type { Attempt } from "../nodes/attempt";
import type { Eventually } from "../../base/coroutine";
import { abortError, Halt } from "../nodes/halt";
import type { TaskScope } from "../nodes/task-scope";
import { isAbandoned } from "../running/abandoned";
import { beginAgain, fork, forkTowards, leadsToReplay } from "../running/begin";
import type { Flow } from "../running/flow";
import { emptyPosition, positionFrom, type Position } from "../running/position";
import { listTuples, loadTuple, type Recorder } from "../running/recorder";
import { createRun, type Run } from "../running/run";
import type { RunOptions } from "../running/run-options";
import { runSteps, type RunResult, type RunStart } from "../running/run-steps";
import type { CheckpointTuple } from "../savers/checkpoint";
import type { ChunkStream } from "../streams/chunk-stream";
import { fingerprint } from "../values/fingerprint";
import { memoryNamespace } from "./namespace";

/** Starts a subgraph that has no call to go on with. */
export type Starter = (run: Run, from: Position) => Eventually<RunStart>;

function inherited({ run, config, task }: Attempt, options: RunOptions): RunOptions {
  const { context, recursionLimit, maxConcurrency, maxTasks, durability, tags, callbacks } = run.options;
  // With no trace, a node's callbacks differ from its run's only by the handlers of the node's own streams.
  const above = run.trace ? config.callbacks : callbacks;
  const threadId = config.configurable.thread_id;
  return {
    ...options,
    context: options.context ?? context,
    recursionLimit: options.recursionLimit ?? recursionLimit,
    maxConcurrency: options.maxConcurrency ?? maxConcurrency,
    maxTasks: options.maxTasks ?? maxTasks,
    durability: options.durability ?? durability,
    store: options.store ?? config.store,
    tags: options.tags ?? tags,
    metadata: { ...run.options.metadata, ...task.metadata, ...options.metadata },
    configurable: {
      ...config.configurable,
      ...options.configurable,
      ...(threadId !== undefined && { thread_id: threadId }),
    },
    callbacks: options.callbacks === config.callbacks ? above : (options.callbacks ?? above),
  };
}

/** Runs a graph as a part of the task in scope. It gives a finished run; anything else unwinds the task's node. */
export function runSubgraph(
  flow: Flow,
  { attempt, callPath }: TaskScope,
  input: unknown,
  options: RunOptions,
  start: Starter,
  stream?: ChunkStream,
): Promise<RunResult> {
  if (attempt.ended)
    return Promise.reject(abortError(`Node ${quote(attempt.task.name)} had ended when it called a subgraph`));
  const { run: above, task } = attempt;
  const { session, reporter } = above;
  // A task's calls are told apart by their order.
  const count = attempt.count(`subgraph ${callPath}`);
  const call =
    callPath === "" && count === 0 ? task.namespace : `${task.namespace}|${callPath}${callPath && "."}${count}`;
  const isStored = above.isStored && flow.checkpointer !== false;
  const namespace = isStored && flow.checkpointer === true ? memoryNamespace(call) : call;
  const parents = { ...above.parents, [above.namespace]: task.checkpointId };
  const context = { session, options: inherited(attempt, options), namespace, parents, isStored, reporter };
  const ownSignal = options.signal === attempt.config.signal ? undefined : options.signal;
  const halt = new Halt(attempt.halt, ownSignal, stream?.left);
  // With nothing stored the ids must come out the same each time, for questions to keep theirs.
  const prefix = !isStored && session.store ? fingerprint(call).slice(0, 16) : undefined;
  const newId = prefix === undefined ? undefined : (step: number): string => `${prefix}${step + 1}`;
  const run = createRun(flow, context, halt, stream, newId);

  const done = session.track(traced(run, input, stream, () => complete(run, attempt, call, start)));
  (attempt.subgraphs ??= []).push({ done, abandon: stream && (() => stream.leave()) });
  return done;
}

async function complete(run: Run, attempt: Attempt, call: string, start: Starter): Promise<RunResult> {
  const { session, namespace, recorder } = run;
  const busyNamespaces = namespace === call ? undefined : (session.busyNamespaces ??= new Set());
  if (busyNamespaces?.has(namespace)) {
    run.halt.dispose();
    const detail = `Subgraph ${quote(namespace)} keeps its own memory, so it cannot run twice at once`;
    throw new ThreadBusyError(session.store!.threadId, detail);
  }
  busyNamespaces?.add(namespace);
  let result: RunResult;
  try {
    result = await runSteps(run, await begin(run, attempt, call, start));
  } finally {
    busyNamespaces?.delete(namespace);
    run.halt.dispose();
  }
  if (!recorder && session.canAsk) (session.unstoredPositions ??= new Map()).set(namespace, result.position);
  if (result.questions) throw attempt.pause(result.questions);
  if (!result.handoff) return result;
  (attempt.commands ??= []).push(...result.handoff.commands);
  if (result.handoff.effects.length > 0) (attempt.effects ??= []).push(...result.handoff.effects);
  throw new GraphInterrupt();
}

async function begin(run: Run, attempt: Attempt, call: string, start: Starter): Promise<RunStart> {
  const { flow, session, namespace, recorder } = run;
  run.halt.throwIfHalted();
  if (!recorder) {
    const position = session.unstoredPositions?.get(namespace);
    return position ? { position, resumed: true } : start(run, emptyPosition(flow));
  }
  const replayed = session.replays?.get(namespace);
  session.replays?.delete(namespace);
  const remembers = namespace !== call;
  const mayHaveRun = attempt.task.isRepeated || attempt.number > 1;
  const tuple =
    replayed !== undefined || mayHaveRun || remembers ? await load(run, recorder, attempt, replayed) : undefined;
  recorder.startFrom(tuple?.config.configurable.checkpoint_ns === namespace ? tuple : undefined);
  const position = tuple ? positionFrom(flow, tuple) : emptyPosition(flow);

  if (replayed !== undefined) {
    const leadsFurther = position.tasks.some((task) => leadsToReplay(run, task));
    const forked = leadsFurther ? forkTowards(run, position) : fork(flow, position);
    return beginAgain(run, { ...forked, caller: position.caller && call }, undefined, false);
  }
  if (tuple && (!remembers || position.caller === call)) return beginAgain(run, position, undefined, true);
  return start(run, remembers ? { ...position, journal: undefined, caller: call } : position);
}

async function load(
  { flow, session, namespace }: Run,
  { store }: Recorder,
  attempt: Attempt,
  id: string | undefined,
): Promise<CheckpointTuple | undefined> {
  if (id !== undefined || flow.checkpointer !== true) return loadTuple(store, namespace, id);
  // A node that was renamed takes its subgraph's memory with it.
  const above = memoryNamespace(attempt.run.namespace);
  const { name, formerly = [], namespace: own } = attempt.task;
  const below = namespace.slice(memoryNamespace(own).length);
  const renamed = [name, ...formerly].map((other) => `${above}${above && "|"}${other}${below}`);
  for (const candidate of new Set([namespace, ...renamed])) {
    const tuple = await loadTuple(store, candidate);
    if (!tuple) continue;
    const isOnBranch = ({ metadata }: CheckpointTuple): boolean =>
      !isAbandoned(session.abandoned, metadata.parents[""]);
    if (isOnBranch(tuple)) return tuple;
    for await (const earlier of listTuples(store, candidate)) if (isOnBranch(earlier)) return earlier;
  }
  return undefined;
}
