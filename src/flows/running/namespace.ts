import type { Task } from "./task";

/** Where a task's subgraph keeps its checkpoints: `node:taskId` for each graph on the way down, joined by `|`. */
export function taskNamespace(namespace: string, task: Task): string {
  return `${namespace}${namespace && "|"}${task.plan.name}:${task.id}`;
}

/** Where a subgraph with its own memory does, whichever task calls it. */
export function memoryNamespace(namespace: string): string {
  return namespace.replace(/:[^|]*/g, "");
}
