import { SerializationError } from "../errors/serialization-error";
import { isObject } from "../values/plain-object";
import type { Checkpoint, CheckpointMetadata, PlannedTask } from "./checkpoint";

const isText = (value: unknown): boolean => typeof value === "string";
const isListOf = (value: unknown, fits: (item: unknown) => boolean): boolean =>
  Array.isArray(value) && value.every(fits);
const isEntry = (value: unknown): boolean => Array.isArray(value) && isText(value[0]);

function isPlannedTask(task: unknown): boolean {
  if (!isObject(task) || !isText(task.name)) return false;
  return isObject(task.input ?? {}) && isListOf(task.by ?? [], isText) && isText(task.id ?? "");
}

function isJoin(join: unknown): boolean {
  return isObject(join) && isText(join.to) && isListOf(join.from, isText) && isListOf(join.met, isText);
}

export function check(fits: boolean, part: string): asserts fits {
  if (!fits) throw new SerializationError(`A stored checkpoint is damaged: its ${part} cannot be read`);
}

export function asPlannedTasks(tasks: unknown): readonly PlannedTask[] {
  check(isListOf(tasks, isPlannedTask), "tasks");
  return tasks as PlannedTask[];
}

export function asEntries(entries: unknown, part: string): readonly (readonly [string, unknown])[] {
  check(isListOf(entries, isEntry), part);
  return entries as [string, unknown][];
}

export function asCheckpoint(data: Record<string, unknown>): Checkpoint {
  check(isObject(data.channel_values), "state");
  asPlannedTasks(data.tasks);
  check(isListOf(data.ran, isText), "last step");
  check(isListOf(data.joins ?? [], isJoin), "joins");
  asEntries(data.carried ?? [], "tasks");
  asEntries(data.journal ?? [], "subgraph writes");
  return data as unknown as Checkpoint;
}

export function asMetadata(data: unknown): CheckpointMetadata {
  check(isObject(data) && Number.isInteger(data.step) && isObject(data.parents), "metadata");
  return data as CheckpointMetadata;
}
