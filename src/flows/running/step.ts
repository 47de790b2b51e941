import { blameNode } from "../../base/failed-node";
import { messageOf, quote } from "../../base/message-text";
import type { Command } from "../command";
import { InvalidUpdateError, thrownByNode } from "../flow-errors";
import type { Coroutine, Eventually } from "../../base/coroutine";
import { eventLoopTurn } from "../nodes/event-loop-turn";
import { abortError, Halt, isAbortError } from "../nodes/halt";
import { SerializationError } from "../values/serialization-error";
import { advance, nodeOf } from "./advance";
import type { Position } from "./position";
import type { Run } from "./run";
import { runTask, type TaskOutcome } from "./run-task";
import type { Task } from "./task";

export type StepOutcome =
  | { readonly status: "advanced"; readonly position: Position }
  | { readonly status: "interrupted" }
  | { readonly status: "handed off"; readonly commands: readonly Command[]; readonly effects: readonly unknown[] };

/** How many tasks start between two looks at whether the event loop is due a turn. */
const LAUNCHES = 64;

/** Throws for a task whose node is gone. */
const isDue = (task: Task): boolean => (nodeOf(task), !task.result);

/** One superstep: runs the tasks of a position that have no result yet, applies all writes, and stores the next position. */
export class Step {
  private readonly todo: readonly Task[];
  /** Also stops the tasks when one of them fails. */
  private readonly halt: Halt;
  private started = 0;
  private finished = 0;
  /** The task that completed the step. It is stored together with the next checkpoint. */
  private last: Task | undefined;
  private failure: { error: unknown } | undefined;
  private interrupted = false;
  private handoff: { commands: Command[]; effects: unknown[] } | undefined;

  constructor(
    private readonly run: Run,
    private readonly position: Position,
    private readonly resumed: boolean,
  ) {
    this.todo = position.tasks.every(isDue) ? position.tasks : position.tasks.filter(isDue);
    this.halt = this.todo.length > 1 ? new Halt(run.halt) : run.halt;
  }

  *take(): Coroutine<StepOutcome> {
    const { run, position } = this;
    run.session.hasRunOrStored = true;
    run.reporter?.stepStarts(position);
    try {
      const working = this.todo.length === 1 ? this.workAlone(this.todo[0]!) : this.workTogether();
      if (working) yield run.halt.race(working);
    } finally {
      if (this.halt !== run.halt) this.halt.dispose();
    }
    run.halt.throwIfHalted();

    if (!this.failure && !this.interrupted && !this.handoff) {
      let next: Position | undefined;
      try {
        next = advance(run.flow, position, run.newId(position.step + 1), run.options.maxTasks ?? run.flow.maxTasks);
        if (run.recorder) yield run.recorder.checkpoint(next, this.last);
        if (this.last) run.reporter?.taskEnds(position, this.last);
        return { status: "advanced", position: next };
      } catch (error) {
        // Writes that clash are all kept, for `updateState` to settle. A result that is refused by itself is dropped.
        const clashes = position.tasks.length > 1 && !next && error instanceof InvalidUpdateError;
        if (this.last && clashes) yield this.store(this.last);
        else if (this.last) yield this.fail(this.last, error, !next || error instanceof SerializationError);
        throw error;
      }
    }
    if (this.last) yield this.store(this.last);
    if (this.failure) throw this.failure.error;
    return this.interrupted ? { status: "interrupted" } : { status: "handed off", ...this.handoff! };
  }

  private workAlone(task: Task): Promise<void> | undefined {
    const outcome = this.attempt(task);
    if (outcome instanceof Promise)
      return outcome.then((ended) => (this.run.halt.halted ? undefined : this.settle(task, ended)));
    return this.run.halt.halted ? undefined : this.settle(task, outcome);
  }

  private attempt(task: Task): Eventually<TaskOutcome> {
    return runTask(this.run, this.position, task, this.halt, this.resumed);
  }

  private async workTogether(): Promise<void> {
    const limit = this.run.options.maxConcurrency ?? Infinity;
    let working = 1;
    let allDone!: () => void;
    const done = new Promise<void>((resolve) => (allDone = resolve));
    const leave = (error?: unknown): void => {
      if (error !== undefined) this.failure ??= { error };
      if (--working === 0) allDone();
    };
    for (let launched = 1; launched <= limit && this.started < this.todo.length && !this.halt.halted; launched++) {
      working++;
      this.work().then(leave, leave);
      if (launched % LAUNCHES === 0) await eventLoopTurn();
    }
    leave();
    return done;
  }

  /** Runs tasks one after another, while any is left to start. */
  private async work(): Promise<void> {
    const { run, halt, todo } = this;
    while (this.started < todo.length && !halt.halted) {
      const task = todo[this.started++]!;
      // Awaited even if it is at hand, so that its siblings start before a failure can stop them.
      const outcome = await this.attempt(task);
      if (run.halt.halted) return;
      const storing = this.settle(task, outcome);
      if (storing) await storing;
      if (this.started < todo.length) await (run.reporter?.drained(halt) ?? eventLoopTurn());
    }
  }

  private settle(task: Task, outcome: TaskOutcome): Promise<void> | undefined {
    if (outcome.status === "failed") return this.fail(task, outcome.error);
    task.error = undefined;
    if (outcome.status === "interrupted") {
      task.questions = outcome.questions;
      this.interrupted = true;
      return this.store(task);
    }
    const { result, effects } = outcome;
    const { handoff } = result;
    if (handoff && this.run.namespace === "") {
      const message = `Node ${quote(task.name)} returned a Command for the parent graph, and there is none`;
      return this.fail(task, new InvalidUpdateError(message));
    }
    if (handoff) {
      this.handoff ??= { commands: [], effects: [] };
      this.handoff.commands.push(...handoff);
      this.handoff.effects.push(...(effects ?? []));
      return undefined;
    }
    task.result = effects ? { ...result, effects } : result;
    if (++this.finished < this.todo.length) return this.store(task);
    this.last = task;
    return undefined;
  }

  private store(task: Task): Promise<void> | undefined {
    const { recorder, reporter } = this.run;
    const stored = recorder?.task(this.position, task);
    if (!stored) reporter?.taskEnds(this.position, task);
    return stored?.then(
      () => reporter?.taskEnds(this.position, task),
      (error: unknown) => this.fail(task, error, error instanceof SerializationError),
    );
  }

  private async fail(task: Task, error: unknown, note = true): Promise<void> {
    const { halt, run } = this;
    task.result = undefined;
    // A task that only heeded its signal has not failed.
    if (halt.halted && (error === halt.reason || isAbortError(error))) return;
    if (!this.failure) blameNode(error, task.name);
    this.failure ??= { error };
    if (halt !== run.halt) halt.halt(abortError(`Node ${quote(task.name)} failed in the same step`));
    const cause = thrownByNode(error);
    task.questions = undefined;
    task.error = { name: cause instanceof Error ? cause.name : "Error", message: messageOf(cause) };
    run.reporter?.taskEnds(this.position, task);
    // The run's own error matters more than a failure to note it. After a saver's error, what is stored is not known.
    if (note && !run.halt.halted) await run.recorder?.task(this.position, task)?.catch(() => {});
  }
}
