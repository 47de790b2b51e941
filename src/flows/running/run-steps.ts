import type { Command } from "../command";
import { START } from "../constants";
import { GraphRecursionError } from "../flow-errors";
import { runCoroutine, type Eventually } from "../../base/coroutine";
import { eventLoopTurn } from "../nodes/event-loop-turn";
import { published, stepChannel } from "../nodes/step-channel";
import type { State } from "../state/state";
import { outputFields } from "./call-options";
import { answerFor, KnownQuestions } from "./known-questions";
import { openQuestions, stateSoFar, type Position } from "./position";
import type { Run } from "./run";
import { DEFAULT_RECURSION_LIMIT } from "./run-options";
import { Step } from "./step";
import { asInterrupt, writesTo, type Question, type Task } from "./task";

/** Where a run starts. `resumed` says that it has paused there before. */
export interface RunStart {
  readonly position: Position;
  readonly resumed: boolean;
  /** Whether the call has made the position itself, for its input, a `Command` or a replay. */
  readonly isNew?: boolean;
}

export interface RunResult {
  readonly position: Position;
  /** The state to give the caller. */
  readonly state: State;
  /** Set if the run is interrupted. Empty at a breakpoint. */
  readonly questions?: readonly Question[];
  /** Nodes are due, and no breakpoint but only the lock's `pauses` has stopped the run. */
  readonly isPaused?: boolean;
  readonly handoff?: { readonly commands: readonly Command[]; readonly effects: readonly unknown[] };
}

function breaksAt(names: readonly string[] | "*" | undefined, tasks: readonly Task[]): boolean {
  return (
    names !== undefined && tasks.some(({ name }) => (names!.includes("*") ? name !== START : names!.includes(name)))
  );
}

/** The run loop: takes steps until no node is due, or the run is interrupted. No node starts before the caller has its promise. */
export async function runSteps(run: Run, start: Eventually<RunStart>): Promise<RunResult> {
  let { position, resumed, isNew } = await start;
  const { flow, options, halt, reporter, session } = run;
  const {
    recursionLimit = DEFAULT_RECURSION_LIMIT,
    interruptBefore = flow.interruptBefore,
    interruptAfter = flow.interruptAfter,
  } = options;
  const isRoot = run.namespace === "";
  if (isRoot) session.abandoned = position.abandoned;
  const shown = outputFields(flow, options) ?? flow.schema.output;
  const { stepTimeout } = flow;
  let stepTimer: NodeJS.Timeout | undefined;
  // An ephemeral value that was written last is part of the result, even if a step that wrote nothing followed.
  let { state } = position;
  const pause = (questions: readonly Question[]): RunResult => {
    if (questions.length === 0 && isRoot) reporter?.breakpoint();
    return { position, state, questions };
  };
  if (resumed) reporter?.values(state);

  try {
    for (let checkpoints = isNew ? 1 : 0; ;) {
      const { tasks } = position;
      // As LangGraph.js counts: an input takes two checkpoints, and the limit is met even if no node is due.
      if (checkpoints > recursionLimit + 1)
        throw new GraphRecursionError(recursionLimit, [...new Set(tasks.map(({ name }) => name))]);
      reporter?.checkpointReached(position);
      if (tasks.length === 0) return { position, state };
      if (!resumed && breaksAt(interruptBefore, tasks)) return pause([]);
      const isInput = tasks[0]!.name === START;
      const reading = reporter?.drained(halt);
      if (reading) await reading;
      const turn = eventLoopTurn();
      if (turn) await turn;
      halt.throwIfHalted();

      if (isRoot) session.questions = resumed ? new KnownQuestions(position) : undefined;
      if (stepTimeout !== undefined) stepTimer = halt.timer(stepTimeout, "A step took longer than the stepTimeout");
      const step = new Step(run, position, resumed).take();
      const taking = runCoroutine(
        stepChannel.hasSubscribers && !isInput ? published(describeStep(run, position), step) : step,
      );
      const outcome = taking instanceof Promise ? await taking : taking;
      if (stepTimer) clearTimeout(stepTimer);
      if (outcome.status === "handed off") return { position, state, handoff: outcome };
      if (outcome.status === "interrupted") {
        const answered = isRoot && options.onInterrupt && (await answerInPlace(run, position));
        if (answered) {
          [position, resumed] = [answered, true];
          continue;
        }
        if (isRoot && tasks.some((task) => task.result?.writes.length)) {
          const soFar = stateSoFar(position);
          if (writesTo(tasks, shown)) state = soFar;
          reporter?.values(soFar, tasks);
        }
        return pause(openQuestions(position));
      }

      position = outcome.position;
      resumed = false;
      checkpoints++;
      if (isRoot) session.unstoredPositions = undefined;
      if (writesTo(tasks, shown)) ({ state } = position);
      reporter?.values(position.state, tasks);
      if (breaksAt(interruptAfter, tasks)) return pause([]);
      if (isRoot && !isInput && session.lock?.pauses?.()) {
        return { ...pause([]), isPaused: position.tasks.length > 0 && !breaksAt(interruptBefore, position.tasks) };
      }
    }
  } finally {
    if (stepTimer) clearTimeout(stepTimer);
    if (run.recorder?.deferred) await run.recorder.flush(position);
  }
}

/** The position with the answers that `onInterrupt` gives, if it gives any. Each is stored as it comes. */
async function answerInPlace({ options, halt, recorder }: Run, position: Position): Promise<Position | undefined> {
  let answered: Position | undefined;
  for (const question of openQuestions(position)) {
    const value = await halt.race(Promise.resolve(options.onInterrupt!(asInterrupt(question))));
    if (value === undefined) continue;
    const { additions } = answered ?? position;
    const answers = [...additions.answers, answerFor(question, value)];
    answered = { ...position, additions: { ...additions, answers } };
    await recorder?.additions(answered);
  }
  return answered;
}

function describeStep({ flow, session, namespace }: Run, { step, tasks }: Position): Parameters<typeof published>[0] {
  const nodes = tasks.map(({ name }) => name);
  return { graph: flow.name, threadId: session.store?.threadId, namespace, step: step + 1, nodes };
}
