import { Command } from "../command";
import { START } from "../constants";
import { EmptyInputError, InvalidUpdateError, TaskLimitError, TaskNotFoundError } from "../flow-errors";
import type { Eventually } from "../../base/coroutine";
import { tryWrites } from "../results/follow-routers";
import { TargetReader } from "../results/read-targets";
import { readUpdate } from "../results/read-update";
import type { PlannedTask } from "../savers/checkpoint";
import type { Write } from "../state/state";
import { memoryNamespace, taskNamespace } from "../subgraphs/namespace";
import { uniqueId } from "../unique-id";
import { relocated, SerializationError } from "../values/serialization-error";
import { nodeOf } from "./advance";
import { asClientsInput, blameInput } from "./client-input";
import type { Flow } from "./flow";
import { readAnswers } from "./known-questions";
import { inputPosition, NO_ADDITIONS, tasksFor, type Position } from "./position";
import type { Run } from "./run";
import type { RunStart } from "./run-steps";
import { Task } from "./task";

/** Starts a new run on top of a position. What was due there is dropped. */
export function beginWithInput(run: Run, from: Position, writes: readonly Write[]): Eventually<RunStart> {
  const step = from.step + 1;
  const id = run.newId(step);
  const tasks = tasksFor(run.flow, id, [{ name: START, input: { args: writes } }]);
  // Dropping what was due ends its step.
  const position = inputPosition(
    id,
    step,
    tasks,
    from.tasks.length > 0 ? { ...from, state: from.state.apply([], true) } : from,
  );
  // An input that a reducer refuses must leave the thread as it was.
  const reduce = (): Task["tried"] => tryWrites(run.flow, position.state, writes);
  if (run.namespace === "") tasks[0]!.tried = asClientsInput(reduce);
  else if (run.recorder) tasks[0]!.tried = reduce();
  const start = { position, resumed: false, isNew: true };
  const storing = run.recorder?.checkpoint(position);
  return (
    storing?.then(
      () => start,
      (error: unknown) => refuseInput(run, writes, error),
    ) ?? start
  );
}

/** A saver names a value by its place in the checkpoint. The caller knows it by its key in the input. */
function refuseInput({ namespace }: Run, writes: readonly Write[], error: unknown): never {
  const write = error instanceof SerializationError && error.path[3] === "args" && writes[error.path[4] as number];
  if (!write) throw error;
  const named = relocated(error, [write[0], ...error.path.slice(6)]);
  throw namespace === "" ? blameInput(named) : named;
}

/** Throws unless the graph still has every node that a position waits for. */
export function checkNodes(flow: Flow, { tasks, joins = [] }: Position): void {
  for (const task of tasks) {
    nodeOf(task);
    for (const { name } of task.result?.next ?? []) if (!flow.storedNames.has(name)) throw new TaskNotFoundError(name);
  }
  const lost = tasks.length > 0 && joins.flatMap(({ to, met }) => [to, ...met]).find((name) => !flow.nodes.has(name));
  if (lost) throw new TaskNotFoundError(lost);
}

/** A child of the position with the same work ahead, under a new id. */
export function branchOff(
  flow: Flow,
  from: Position,
  source: Position["source"],
  tasks: readonly (Task | PlannedTask)[],
): Position {
  const step = Math.max(from.step, source === "update" ? -1 : -2) + 1;
  const id = uniqueId();
  return {
    ...from,
    id,
    source,
    step,
    tasks: tasks.map((task, index) =>
      task instanceof Task ? task.carriedOver(flow) : new Task(flow, task, `${id}-${index}`),
    ),
    additions: { ...NO_ADDITIONS, answers: tasks.some((task) => task instanceof Task) ? from.additions.answers : [] },
  };
}

/** Replays a checkpoint: all its tasks run again, under new ids, on a new branch of the thread. */
export function fork(flow: Flow, from: Position): Position {
  const plans = from.tasks.map(({ plan: { id: _id, ...plan } }) => plan);
  return branchOff(flow, from, "fork", plans);
}

/** Whether a replay of a subgraph's checkpoint passes through the task. */
export function leadsToReplay({ session, namespace }: Run, task: Task): boolean {
  const own = taskNamespace(namespace, task.plan.name, task.id);
  const isUnder = (prefix: string, key: string): boolean => `${key}|`.startsWith(`${prefix}|`);
  return [...(session.replays?.keys() ?? [])].some((key) => isUnder(own, key) || isUnder(memoryNamespace(own), key));
}

/** The position with the task that leads to a subgraph's checkpoint due again. It keeps its id, and so its namespace. */
export function dueTowards(run: Run, from: Position): Position {
  return {
    ...from,
    tasks: from.tasks.map((task) => (leadsToReplay(run, task) ? new Task(run.flow, task.plan, task.id) : task)),
  };
}

/** Replays only that task, on a new branch. */
export function forkTowards(run: Run, from: Position): Position {
  return { ...branchOff(run.flow, from, "fork", dueTowards(run, from).tasks), additions: NO_ADDITIONS };
}

/** Goes on from a position with a `Command`, or with nothing new. `stored` says that it need not be stored first. */
export async function beginAgain(
  run: Run,
  from: Position,
  command: Command | undefined,
  stored: boolean,
): Promise<RunStart> {
  const { flow, recorder } = run;
  checkNodes(flow, from);
  if (!command) {
    if (!stored) await recorder?.checkpoint(from);
    return { position: from, resumed: true, isNew: !stored };
  }
  const { update, goto, resume, graph } = command;
  if (graph !== undefined) throw new InvalidUpdateError("A run's input cannot be a Command for another graph");
  if (update === undefined && [goto ?? []].flat().length === 0 && resume === undefined) {
    throw new EmptyInputError("The Command has no resume, update or goto. To go on without any, pass null");
  }
  const answers = resume === undefined ? [] : readAnswers(from, resume);
  const writes = asClientsInput(() => readUpdate(flow, update, () => "The Command's update"));
  const targets = new TargetReader(flow);
  targets.read(goto ?? [], () => "The Command's goto");
  const due = new Set(from.tasks.filter((task) => !task.isSend).map((task) => task.name));
  const added = targets.tasks.filter((plan) => plan.input ?? due.size < due.add(plan.name).size);
  const maxTasks = run.options.maxTasks ?? flow.maxTasks;
  if (from.tasks.length + added.length > maxTasks) throw new TaskLimitError(maxTasks);
  const state = asClientsInput(() => from.state.applyEach(writes));

  if (resume === undefined) {
    const parent = { ...from, state, step: stored ? from.step : from.step - 1 };
    const position = branchOff(flow, parent, "input", [...from.tasks, ...added]);
    await recorder?.checkpoint(position);
    return { position, resumed: true, isNew: true };
  }
  const { additions } = from;
  const position: Position = {
    ...from,
    state,
    tasks: from.tasks.concat(tasksFor(flow, from.id, added, from.tasks.length)),
    additions: {
      answers: additions.answers.concat(answers),
      writes: additions.writes.concat(writes),
      tasks: additions.tasks.concat(added),
    },
  };
  await recorder?.additions(position);
  return { position, resumed: true };
}

/** Whether a run's input goes on with a thread, rather than starting a new run on it. */
export function continues(input: unknown): input is Command | null | undefined {
  return input === null || input === undefined || input instanceof Command;
}
