import { isRecord } from "../../base/option-checks";
import type { BaseChannel } from "../channels/base-channel";
import type { Command } from "../command";
import { ERROR, GOTO, INTERRUPT, START } from "../constants";
import type { Interrupt } from "../flow-errors";
import type { TaskWrites } from "../savers/base-saver";
import { asEntries, asPlannedTasks, check } from "../savers/check-checkpoint";
import type { PlannedTask } from "../savers/checkpoint";
import type { Field } from "../state/field";
import type { Write, Writer } from "../state/state";
import { copyValue } from "../values/copy-value";
import type { PlainObject } from "../values/plain-object";
import type { Flow, FlowNode } from "./flow";

/** An open question. `site` stands for the place in the code that asked it. */
export interface Question extends Interrupt {
  readonly site?: string | undefined;
}

interface TaskError {
  readonly name: string;
  readonly message: string;
}

export interface TaskResult extends Writer {
  /** Where its commands and routers lead. Its node's plain edges and joins come on top. */
  readonly next: readonly PlannedTask[];
  /** Commands for the graph above. With any, this graph's run ends. */
  readonly handoff?: readonly Command[] | undefined;
  /** What streams show in place of the writes. */
  readonly shown?: PlainObject | undefined;
  readonly effects?: readonly unknown[] | undefined;
  readonly cached?: boolean | undefined;
}

/** One run of one node in one step. */
export class Task {
  /** Absent if the graph no longer has the node. */
  readonly node: FlowNode | undefined;
  readonly name: string;
  result: TaskResult | undefined;
  /** What it asked when it was last interrupted. Empty if a subgraph of it stopped at a breakpoint. */
  questions: readonly Question[] | undefined;
  error: TaskError | undefined;
  /** For `START`: the channels after the input, which was tried before anything was stored. */
  tried: Map<Field, BaseChannel> | undefined;

  constructor(
    flow: Flow | undefined,
    readonly plan: PlannedTask,
    readonly id: string,
  ) {
    this.node = flow?.storedNames.get(plan.name);
    this.name = this.node?.name ?? plan.name;
  }

  get isSend(): boolean {
    return this.plan.input !== undefined && this.name !== START;
  }

  /** For `START`: the run's input. */
  get inputWrites(): readonly Write[] {
    return asEntries(this.plan.input?.args, "input");
  }

  /** The same task, for a checkpoint that takes it over. */
  carriedOver(flow: Flow, result: TaskResult | undefined = this.result): Task {
    const task = new Task(flow, { ...this.plan, id: this.id }, this.id);
    return Object.assign(task, result ? { result } : { questions: this.questions, error: this.error });
  }

  /** What a saver keeps of it. Empty if it has not run. */
  record(): TaskWrites {
    const { result, questions, error } = this;
    // The input is in the checkpoint already.
    const record: Write[] = result && this.name !== START ? result.writes.slice() : [];
    if (result) record.push([GOTO, result.next]);
    if (questions) record.push([INTERRUPT, questions]);
    if (error) record.push([ERROR, error]);
    return record;
  }

  restore(record: TaskWrites): void {
    for (const [channel, value] of record) {
      if (channel === GOTO) {
        const writes =
          this.name === START ? this.inputWrites : record.filter(([key]) => key !== GOTO && key !== INTERRUPT);
        this.result = { writes, next: asPlannedTasks(value), cached: true };
      } else if (channel === INTERRUPT) this.questions = asIdentified<Question>(value, "questions");
      else if (channel === ERROR) this.error = value as TaskError;
    }
  }
}

export function asIdentified<Item>(list: unknown, part: string): Item[] {
  check(Array.isArray(list) && list.every((item) => isRecord(item) && typeof item.id === "string"), part);
  return list as Item[];
}

/** A copy of a question, as users see it. */
export function asInterrupt({ id, value }: Question): Interrupt {
  return { id, value: copyValue(value) };
}

/** The order in which writes are applied: nodes by name, then `Send`s as they were sent. */
export function inWriteOrder(tasks: readonly Task[]): readonly Task[] {
  if (tasks.length < 2) return tasks;
  const named = tasks.filter((task) => !task.isSend).sort(byName);
  return named.length === 0 ? tasks : named.concat(tasks.filter((task) => task.isSend));
}

/** Asked at every step, so it makes no closure and no iterator. */
export function writesTo(tasks: readonly Task[], fields: readonly Field[]): boolean {
  for (let at = 0; at < tasks.length; at++) {
    const writes = tasks[at]!.result?.writes ?? [];
    for (let index = 0; index < writes.length; index++) {
      for (let place = 0; place < fields.length; place++) if (fields[place]!.key === writes[index]![0]) return true;
    }
  }
  return false;
}

export function byName(one: { name: string }, other: { name: string }): number {
  return one.name < other.name ? -1 : Number(one.name > other.name);
}
