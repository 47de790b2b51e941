import { quote } from "../../base/message-text";
import { InvalidUpdateError } from "../flow-errors";
import { rootContext, type RunContext } from "../running/run";
import type { BaseSaver } from "../savers/base-saver";
import type { ThreadLock } from "../savers/thread-lock";
import { taskNamespace } from "../subgraphs/namespace";
import type { Attempt, NodeTask } from "./attempt";
import { runCoroutine, type Coroutine } from "../../base/coroutine";
import { eventLoopTurn } from "./event-loop-turn";
import { Halt } from "./halt";
import { callNode, runNode, type NodeOutcome } from "./run-node";
import { Session } from "./session";
import { published } from "./step-channel";
import { asRootRun } from "./task-scope";

/** A step of a flow that has no `StateGraph`: one node, on a thread that the caller has locked. */
export interface NodeStep<Result> {
  readonly flowName: string;
  readonly threadId: string;
  readonly task: Pick<NodeTask, "name" | "id" | "checkpointId" | "step" | "retryPolicy" | "timeoutMs">;
  /** Keeps the graphs that the node calls, as a subgraph of the task. */
  readonly saver: BaseSaver;
  /** The caller releases it. */
  readonly lock: ThreadLock;
  readonly signal: AbortSignal | undefined;
  /** One attempt at the node. */
  call(signal: AbortSignal, attempt: number): Promise<Result>;
  /** What to call, once, in place of a node whose attempts are used up or whose result `commit` has refused. */
  recovery(error: unknown, isFromCommit: boolean): NodeStep<Result>["call"] | undefined;
  /** Stores the step, with what its node staged. */
  commit(result: Result, effects: readonly unknown[] | undefined): Promise<void>;
}

/** An interrupted step has committed nothing. */
type Ending = NodeOutcome<unknown> & { readonly status: "finished" | "interrupted" };

/** Runs the node with its retries, and commits. Rejects with its failure, or with the reason of a signal or the lock. */
export function takeNodeStep<Result>(step: NodeStep<Result>): Promise<Ending> {
  const { flowName, threadId, task, saver, lock } = step;
  const session = new Session({ saver, threadId }, true);
  session.lock = lock;
  const run = rootContext(session, { configurable: { thread_id: threadId } });
  const about = { graph: flowName, threadId, namespace: "", step: task.step, nodes: [task.name] };
  const halt = new Halt(step.signal, lock.signal);
  return asRootRun(halt, async () => {
    try {
      await eventLoopTurn();
      halt.throwIfHalted();
      return await runCoroutine(published(about, runAndCommit(run, halt, step)));
    } catch (error) {
      await session.idle();
      throw error;
    }
  });
}

function* runAndCommit<Result>(
  run: RunContext,
  halt: Halt,
  step: NodeStep<Result>,
  place: string = step.task.name,
): Coroutine<Ending> {
  const { name, id } = step.task;
  // Nothing records that an earlier run has tried the task.
  const task = { namespace: taskNamespace("", place, id), isRepeated: true, ...step.task };
  function* tryOnce(attempt: Attempt): Coroutine<Result> {
    const result = yield callNode(attempt, () => step.call(attempt.config.signal, attempt.number));
    if (!attempt.commands) return result as Result;
    throw new InvalidUpdateError(
      `A graph that node ${quote(name)} called returned a Command for the parent graph, and there is none`,
    );
  }
  const running = Promise.resolve(runNode(run, task, halt, tryOnce));
  const outcome = (yield halt.race(running)) as Awaited<typeof running>;
  halt.throwIfHalted();
  try {
    if (outcome.status === "failed") throw outcome.error;
    if (outcome.status === "finished") yield step.commit(outcome.result, outcome.effects);
    return outcome;
  } catch (error) {
    const call = halt.halted ? undefined : step.recovery(error, outcome.status === "finished");
    if (!call) throw error;
    const last = { ...step, task: { ...step.task, retryPolicy: undefined }, call, recovery: () => undefined };
    // A namespace of its own keeps the graphs and children that it calls apart from the node's.
    return yield* runAndCommit(run, halt, last, `${name}%failed`);
  }
}
