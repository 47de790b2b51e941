import { requireScope } from "../nodes/task-scope";

/**
 * The running node's `config.writer`, for code that has no `config` at hand.
 *
 * @example
 * ```ts
 * const download = () => getWriter()({ progress: 0.5 });
 * ```
 */
export function getWriter(config?: { writer?: (chunk: unknown) => void }): (chunk: unknown) => void {
  return config?.writer ?? requireScope("getWriter").attempt.config.writer;
}
