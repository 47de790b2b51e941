import { ModelStateGraphError } from "../../base/model-state-graph-error";
import { NodeExecutionError, NodeInterrupt } from "../flow-errors";
import type { RunContext } from "../running/run";
import type { Question } from "../running/task";
import { Attempt, type NodeTask } from "./attempt";
import { throughNodeFrame } from "./call-site";
import { isThenable, runCoroutine, type Coroutine, type Eventually } from "../../base/coroutine";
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
 * through `callNode`, and makes a result of what that returns. This never throws, and stores nothing. It is no
 * coroutine, because most nodes have one attempt, and a generator takes a tenth of a step.
 */
export function runNode<Result>(
  run: RunContext,
  task: NodeTask,
  halt: Halt,
  tryOnce: (attempt: Attempt) => Coroutine<Result>,
  earlier?: Attempt,
): Eventually<NodeOutcome<Result>> {
  const { timeoutMs } = task;
  const attempt = new Attempt(run, task, timeoutMs === undefined ? halt : new Halt(halt), earlier);
  const outside = run.session.lock?.outside;
  const call = (): unknown => inScope({ attempt, callPath: "" }, () => runCoroutine(tryOnce(attempt)));
  const work = timeoutMs === undefined ? call : (): unknown => withinTimeLimit(attempt, timeoutMs, call);
  let working: unknown;
  try {
    working = outside ? outside(work) : work();
  } catch (error) {
    return afterThrow(attempt, error, halt, tryOnce);
  }
  if (!isThenable(working)) return finished(attempt, working as Result);
  return Promise.resolve(working).then(
    (result) => finished(attempt, result as Result),
    (error: unknown) => afterThrow(attempt, error, halt, tryOnce),
  );
}

function finished<Result>(attempt: Attempt, result: Result): NodeOutcome<Result> {
  attempt.ended = true;
  return { status: "finished", result, effects: attempt.effects };
}

/** The attempt was interrupted, or it has failed and the next may follow. */
function afterThrow<Result>(
  attempt: Attempt,
  thrown: unknown,
  halt: Halt,
  tryOnce: (attempt: Attempt) => Coroutine<Result>,
): Eventually<NodeOutcome<Result>> {
  const { run, task, questions, fault, number } = attempt;
  attempt.ended = true;
  if (questions && !fault) return { status: "interrupted", questions };
  const failure = fault ?? thrown;
  const failed = (error: unknown): NodeOutcome<Result> => ({ status: "failed", error: nodeError(task.name, error) });
  try {
    const delay = task.retryPolicy && !halt.halted ? retryDelay(task.retryPolicy, number, failure) : undefined;
    if (delay === undefined) return failed(failure);
    if (task.retryPolicy!.logWarning) logRetry(task.name, number, delay, failure);
    return halt.sleep(delay).then(() => runNode(run, task, halt, tryOnce, attempt), failed);
  } catch (error) {
    return failed(error);
  }
}

/**
 * Gives what the node returns, or nothing if a subgraph has unwound it with a `Command` for its parent. It gives a
 * promise only if there is something to wait for.
 */
export function callNode(attempt: Attempt, node: () => unknown): unknown {
  let returned: unknown;
  try {
    returned = attempt.withConfig(throughNodeFrame, node);
  } catch (error) {
    return runCoroutine(settleNode(attempt, undefined, { error }));
  }
  if (isThenable(returned) || attempt.subgraphs) return runCoroutine(settleNode(attempt, returned));
  attempt.rethrowIfCaught();
  return returned;
}

function* settleNode(attempt: Attempt, returning: unknown, thrown?: { error: unknown }): Coroutine<unknown> {
  let returned: unknown;
  try {
    if (thrown) throw thrown.error;
    returned = yield returning;
  } catch (error) {
    if (attempt.subgraphs) yield attempt.settleSubgraphs();
    if (error instanceof NodeInterrupt) throw attempt.pauseFor(error.value);
    if (!attempt.commands) throw error;
  }
  if (attempt.subgraphs) yield attempt.settleSubgraphs();
  attempt.rethrowIfCaught();
  return returned;
}
