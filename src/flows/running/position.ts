import { addTo } from "../add-to";
import { GOTO, RESUME } from "../constants";
import type { TaskWrites } from "../savers/base-saver";
import { asEntries, asPlannedTasks } from "../savers/check-checkpoint";
import {
  FORMAT_VERSION,
  type Checkpoint,
  type CheckpointMetadata,
  type CheckpointTuple,
  type JoinProgress,
  type PendingWrite,
  type PlannedTask,
} from "../savers/checkpoint";
import { State, type Write } from "../state/state";
import { ABANDONED, BRANCH, type Abandoned } from "./abandoned";
import type { Flow } from "./flow";
import { asIdentified, inWriteOrder, Task, type Question, type TaskResult } from "./task";

/** The task id under which a checkpoint keeps what callers have added to it. */
export const CALLER = "__input__";

/** What `Command({ resume })` calls have brought to a checkpoint. An answer is a question with the answer as its value. */
export interface Additions {
  readonly answers: readonly Question[];
  readonly writes: readonly Write[];
  readonly tasks: readonly PlannedTask[];
}

export const NO_ADDITIONS: Additions = { answers: [], writes: [], tasks: [] };

/** A graph between two steps: a checkpoint, in the form that the engine works with. */
export interface Position {
  readonly id: string;
  readonly source: CheckpointMetadata["source"];
  readonly step: number;
  readonly state: State;
  readonly tasks: readonly Task[];
  readonly ran: readonly string[];
  readonly joins: readonly JoinProgress[] | undefined;
  readonly journal: readonly Write[] | undefined;
  readonly caller: string | undefined;
  readonly abandoned: Abandoned | undefined;
  /** `state` and `tasks` include them. */
  readonly additions: Additions;
}

export function tasksFor(
  flow: Flow | undefined,
  checkpointId: string,
  plans: readonly PlannedTask[],
  first = 0,
): Task[] {
  return plans.map((plan, index) => new Task(flow, plan, plan.id ?? `${checkpointId}-${first + index}`));
}

/** The position at which a run takes its input. Nothing has run, and no join is met. */
export function inputPosition(
  id: string,
  step: number,
  tasks: readonly Task[],
  { state, journal, caller, abandoned }: Pick<Position, "state"> & Partial<Position>,
): Position {
  const source = "input";
  return {
    id,
    source,
    step,
    state,
    tasks,
    ran: [],
    joins: undefined,
    journal,
    caller,
    abandoned,
    additions: NO_ADDITIONS,
  };
}

/** Where a thread is before its first checkpoint. */
export function emptyPosition(flow: Flow): Position {
  return inputPosition("", -2, [], { state: State.restore(flow.schema) });
}

function byTask(writes: readonly PendingWrite[] = []): Map<string, Write[]> {
  const records = new Map<string, Write[]>();
  for (const [taskId, channel, value] of writes) addTo(records, taskId, [channel, value]);
  return records;
}

/** A stored checkpoint's tasks with their records. It needs no graph. */
export function storedTasks(
  flow: Flow | undefined,
  { checkpoint, pendingWrites }: CheckpointTuple,
): { tasks: Task[]; additions: Additions } {
  const records = new Map([...byTask(checkpoint.carried), ...byTask(pendingWrites)]);
  const added = records.get(CALLER) ?? [];
  const entry = (name: string): unknown => added.find(([key]) => key === name)?.[1] ?? [];
  const additions = {
    answers: asIdentified<Question>(entry(RESUME), "answers"),
    tasks: asPlannedTasks(entry(GOTO)),
    writes: added.filter(([key]) => key !== RESUME && key !== GOTO),
  };
  const tasks = tasksFor(flow, checkpoint.id, checkpoint.tasks.concat(additions.tasks));
  for (const task of tasks) task.restore(records.get(task.id) ?? []);
  return { tasks, additions };
}

export function additionsRecord({ answers, writes, tasks }: Additions): TaskWrites {
  return [...writes, [RESUME, answers], [GOTO, tasks]];
}

export function positionFrom(flow: Flow, tuple: CheckpointTuple): Position {
  const { id, channel_values: values, ran, joins, journal, caller } = tuple.checkpoint;
  const { tasks, additions } = storedTasks(flow, tuple);
  const state = State.restore(flow.schema, values).applyEach(additions.writes);
  const abandoned = tuple.checkpoint.carried?.find(([taskId]) => taskId === BRANCH)?.[2];
  const renamed = (name: string): string => flow.storedNames.get(name)?.name ?? name;
  return {
    id,
    source: tuple.metadata.source,
    step: tuple.metadata.step,
    state,
    tasks,
    ran: ran.map(renamed),
    joins: joins?.map(({ to, from, met }) => ({ to: renamed(to), from: from.map(renamed), met: met.map(renamed) })),
    journal,
    caller,
    abandoned: abandoned === undefined ? undefined : (asEntries(abandoned, "branch") as Abandoned),
    additions,
  };
}

export function checkpointFrom({
  id,
  state,
  tasks,
  ran,
  joins,
  journal,
  caller,
  abandoned,
  additions,
}: Position): Checkpoint {
  const carried: PendingWrite[] = [];
  for (const task of tasks) for (const [channel, value] of task.record()) carried.push([task.id, channel, value]);
  if (additions.answers.length > 0) carried.push([CALLER, RESUME, additions.answers]);
  if (abandoned) carried.push([BRANCH, ABANDONED, abandoned]);
  return {
    v: FORMAT_VERSION,
    id,
    ts: timestamp(),
    channel_values: state.stored(),
    tasks: tasks.map((task) => task.plan),
    ran,
    ...(joins && { joins }),
    ...(carried.length > 0 && { carried }),
    ...(journal && { journal }),
    ...(caller !== undefined && { caller }),
  };
}

let formatted = { time: 0, text: "" };

/** Formatting a date takes as long as a step does, and many steps fit in a millisecond. */
function timestamp(): string {
  const time = Date.now();
  if (time !== formatted.time) formatted = { time, text: new Date(time).toISOString() };
  return formatted.text;
}

/** The questions that have no answer yet. */
export function openQuestions({ tasks, additions }: Pick<Position, "tasks" | "additions">): Question[] {
  const answered = new Set(additions.answers.map(({ id }) => id));
  return tasks.flatMap((task) => (task.result ? [] : (task.questions ?? []))).filter(({ id }) => !answered.has(id));
}

export function resultsSoFar({ tasks }: Position): TaskResult[] {
  return inWriteOrder(tasks).flatMap((task) => task.result ?? []);
}

/** The state to show, as if the step had only its finished tasks. A key that refuses their writes keeps its value. */
export function stateSoFar(position: Position): State {
  const results = resultsSoFar(position);
  return results.length > 0 ? position.state.apply(results, true, () => true) : position.state;
}
