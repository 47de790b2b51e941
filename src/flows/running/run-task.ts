import { START } from "../constants";
import { pathOf, triggersOf, writesByKey } from "../history/task-snapshot";
import type { Span } from "../langchain/trace";
import type { Attempt, NodeTask } from "../nodes/attempt";
import { isThenable, type Coroutine, type Eventually } from "../../base/coroutine";
import type { Halt } from "../nodes/halt";
import { callNode, runNode, type NodeOutcome } from "../nodes/run-node";
import { followRouters } from "../results/follow-routers";
import { watchForLostChanges } from "../results/lost-changes";
import { readResult } from "../results/read-result";
import { taskNamespace } from "../subgraphs/namespace";
import { uniqueId } from "../unique-id";
import { copyForTask } from "../values/copy-value";
import type { Action } from "./flow";
import type { Position } from "./position";
import type { Run } from "./run";
import type { Task, TaskResult } from "./task";

export type TaskOutcome = NodeOutcome<TaskResult>;

/** Hands a task of a superstep to the node runner. `resumed` says that the run has paused at this position before. */
export function runTask(
  run: Run,
  position: Position,
  task: Task,
  halt: Halt,
  resumed: boolean,
): Eventually<TaskOutcome> {
  const { id, name, plan, isSend } = task;
  if (name === START && task.node!.routers.length === 0 && !run.trace)
    return { status: "finished", result: inputResult(task), effects: undefined };
  const { retryPolicy = run.flow.retryPolicy, timeoutMs, metadata, formerly } = task.node!;
  const nodeTask: NodeTask = {
    id,
    name,
    namespace: taskNamespace(run.namespace, plan.name, id),
    checkpointId: position.id,
    step: position.step + 1,
    isRepeated: resumed || plan.id !== undefined,
    isSend,
    origin: run.flow.langChain && { path: pathOf(task), triggers: triggersOf(task) },
    retryPolicy,
    timeoutMs,
    metadata,
    formerly,
  };
  return runNode(run, nodeTask, halt, (attempt) => tryOnce(run, position, task, attempt));
}

const inputResult = (task: Task): TaskResult => ({ writes: task.inputWrites, next: [], reduced: task.tried });

/** Runs the node, unless its result is cached, and then its routers. */
function* tryOnce(
  { flow, session, reporter, trace }: Run,
  position: Position,
  task: Task,
  attempt: Attempt,
): Coroutine<TaskResult> {
  const { state } = position;
  const { config } = attempt;
  const node = task.node!;
  const sent = task.plan.input;
  if (trace) config.callbacks = trace.callbacksAt(attempt.task.step);
  attempt.feed = reporter?.listenTo(config, position, task);
  let span: Span | undefined;
  try {
    const key = node.cache?.keyFor(sent ? sent.args : state.shared(node.input));
    let result: TaskResult | undefined = key === undefined ? undefined : node.cache?.get(key);
    let returned: unknown;
    if (node.name === START) {
      result = inputResult(task);
      if (trace)
        span = (yield trace.enter(config, START, (returned = copyForTask(writesByKey(result.writes))))) as Span;
    } else if (!result) {
      const since = key === undefined ? "" : uniqueId();
      const input = (attempt.input = sent ? copyForTask(sent.args) : state.view(node.input));
      if (trace) span = (yield trace.enter(config, node.name, input)) as Span;
      const { action } = node;
      const noteLostChanges = flow.langChain && !sent ? watchForLostChanges(flow, node, state, input) : undefined;
      returned = callNode(attempt, () => action(input, config));
      if (isThenable(returned)) returned = yield returned;
      // A node may return a LangChain runnable, which then runs in its place.
      const runnable = returned as { lc_runnable?: unknown; invoke: Action } | null | undefined;
      if (runnable?.lc_runnable === true) returned = yield callNode(attempt, () => runnable.invoke(input, config));
      noteLostChanges?.(attempt.commands ?? returned);
      result = readResult(flow, node.name, attempt.commands ?? returned);
      // Answers, which only a resumed step has, and staged effects belong to one task alone.
      if (key !== undefined && !session.questions && !attempt.effects) node.cache?.set(key, result, since);
    }
    if (node.routers.length > 0 && !result.handoff) {
      const ask = (route: Action, view: unknown): unknown =>
        trace ? trace.route(config, route, view) : attempt.withConfig((own) => route(own, config), view);
      result = yield* followRouters(flow, node, state, result, position.tasks.length === 1, ask);
      if (attempt.subgraphs) yield attempt.settleSubgraphs();
      attempt.rethrowIfCaught();
    }
    attempt.feed?.sendWritten(result.writes);
    if (span) yield span.end(result.shown ? copyForTask(result.shown) : returned);
    return result;
  } catch (error) {
    if (span) yield span.fail(error);
    throw error;
  } finally {
    if (attempt.feed) attempt.feed.closed = true;
  }
}
