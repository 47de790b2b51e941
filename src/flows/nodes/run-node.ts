import { ModelStateGraphError } from "../../base/model-state-graph-error";
import { NodeExecutionError, NodeInterrupt } from "../flow-errors";
import type { RunContext } from "../running/run";
import type { Question } from "../running/task";
import { Attempt, type NodeTask } from "./attempt";
import { throughNodeFrame } from "./call-site";
import { isThenable, runCoroutine, type Coroutine } from "./coroutine";
import { Halt, isAbortError } from "./halt";
import { logRetry, retryDelay } from "./retry-policy";
import { inScope } from "./task-scope";
import { withinTimeLimit } from "./time-limit";

export type NodeOutcome<Result> =
  /** `effects` are what the last attempt staged, to be committed with the result. */
  | { readonly status: "finished"; readonly result: Result; readonly effects: readonly unknown[] | undefined }
  | { readonly status: "interrupted"; readonly questions: readonly Question[] }
  | { readonly status: "failed"; readonly error: unknown };

/** What a node threw, as its caller gets it. */
export function nodeError(name: string, error: unknown): unknown {
  return error instanceof ModelStateGraphError || isAbortError(error) ? error : new NodeExecutionError(name, error);
}

/**
 * Runs a node of either kind of flow, as often as its retry policy allows. `tryOnce` is one attempt: it calls the node
 * through `callNode`, and makes a result of what that returns. This never throws, and stores nothing.
 */
export function* runNode<Result>(
  run: RunContext,
  task: NodeTask,
  halt: Halt,
  tryOnce: (attempt: Attempt) => Coroutine<Result>,
): Coroutine<NodeOutcome<Result>> {
  const outside = run.session.lock?.outside;
  const { timeoutMs } = task;
  const since = Date.now();
  for (let count = 1; ; count++) {
    const attempt = new Attempt(run, task, timeoutMs === undefined ? halt : new Halt(halt), count, since);
    const call = (): unknown => inScope({ attempt, callPath: "" }, () => runCoroutine(tryOnce(attempt)));
    const work = timeoutMs === undefined ? call : (): unknown => withinTimeLimit(attempt, timeoutMs, call);
    let failure: unknown;
    try {
      const working = outside ? outside(work) : work();
      const result = (isThenable(working) ? yield working : working) as Result;
      return { status: "finished", result, effects: attempt.effects };
    } catch (error) {
      if (attempt.questions && !attempt.fault) return { status: "interrupted", questions: attempt.questions };
      failure = attempt.fault ?? error;
    } finally {
      attempt.ended = true;
    }
    try {
      const delay = task.retryPolicy && !halt.halted ? retryDelay(task.retryPolicy, count, failure) : undefined;
      if (delay === undefined) throw failure;
      if (task.retryPolicy!.logWarning) logRetry(task.name, count, delay, failure);
      yield halt.sleep(delay);
    } catch (error) {
      return { status: "failed", error: nodeError(task.name, error) };
    }
  }
}

/** Gives what the node returns, or nothing if a subgraph has unwound it with a `Command` for its parent. */
export function* callNode(attempt: Attempt, node: () => unknown): Coroutine<unknown> {
  const work = (): unknown => throughNodeFrame(node);
  let returned: unknown;
  try {
    returned = attempt.withConfig(work);
    if (isThenable(returned)) returned = yield returned;
  } catch (error) {
    if (attempt.subgraphs) yield attempt.settleSubgraphs();
    if (error instanceof NodeInterrupt) throw attempt.pauseFor(error.value);
    if (!attempt.commands) throw error;
  }
  if (attempt.subgraphs) yield attempt.settleSubgraphs();
  attempt.rethrowIfCaught();
  return returned;
}
