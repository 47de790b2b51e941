import { addTo } from "../add-to";
import { ROOT, START } from "../constants";
import type { Interrupt } from "../flow-errors";
import { openQuestions, type Additions } from "../running/position";
import { asInterrupt, type Task } from "../running/task";
import type { Write } from "../state/state";
import { copyValue } from "../values/copy-value";

/** A task of the step after a checkpoint. */
export interface TaskSnapshot {
  id: string;
  name: string;
  /** How it was planned: by its node's name, or as the `Send` with this index. */
  path: (string | number | boolean)[];
  /** Its open questions. Once it has finished, the ones that it last asked. */
  interrupts: Interrupt[];
  /** What it wrote, if it has finished. Several writes to one key are `{ $writes: [...] }`. */
  result?: Record<string, unknown> | undefined;
  /** Why its last attempt failed. */
  error?: { name: string; message: string };
}

export function writesByKey(writes: readonly Write[]): Record<string, unknown> {
  const byKey = new Map<string, unknown[]>();
  for (const [key, value] of writes) addTo(byKey, key, value);
  const written = Object.fromEntries(
    [...byKey].map(([key, values]) => [key, values.length === 1 ? values[0] : { $writes: values }]),
  );
  return (byKey.size === 1 && byKey.has(ROOT) ? written[ROOT] : written) as Record<string, unknown>;
}

/** A task's id ends with its place in the step that planned it, where `Send`s come first. */
export function pathOf({ id, name, isSend }: Task, index?: number): TaskSnapshot["path"] {
  return isSend
    ? ["__pregel_push", index ?? Number(id.slice(id.lastIndexOf("-") + 1)), false]
    : ["__pregel_pull", name];
}

/** LangGraph.js's name for what made a task due. */
export function triggersOf({ name, isSend }: Task): string[] {
  return [isSend ? "__pregel_push" : name === START ? START : `branch:to:${name}`];
}

export function describeTask(task: Task, index: number, additions: Additions): TaskSnapshot {
  const { id, name, result, error, questions = [] } = task;
  return copyValue({
    id,
    name,
    path: pathOf(task, index),
    interrupts: (result ? questions : openQuestions({ tasks: [task], additions })).map(asInterrupt),
    result: result?.writes.length ? writesByKey(result.writes) : undefined,
    ...(error && { error }),
  });
}
