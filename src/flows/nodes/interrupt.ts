import { checkOptions, isRecord } from "../../base/option-checks";
import { INTERRUPT } from "../constants";
import type { Interrupt } from "../flow-errors";
import { requireScope } from "./task-scope";

/**
 * Asks the caller a question and pauses the run. When the answer comes the node runs again from its start, and this
 * call returns it. `key` tells apart concurrent questions whose values are equal, and names one whose value varies.
 * Without it, such a question is known by the place that asks it, if the node awaits that directly or through
 * `Promise.all`.
 *
 * @example
 * ```ts
 * import { interrupt } from "model-state-graph/flows";
 *
 * const approve = ({ total }: { total: number }) => ({ approved: interrupt<string, boolean>(`Refund ${total}?`) });
 * ```
 */
export function interrupt<Value = unknown, Answer = unknown>(
  value: Value,
  options?: { key?: string | number },
): Answer {
  if (options !== undefined) checkOptions("interrupt", options, ["key"]);
  const { attempt, callPath } = requireScope("interrupt");
  return attempt.ask(callPath, value, options?.key) as Answer;
}

/**
 * Whether a result or a chunk is that of an interrupted run. At a breakpoint its list of questions is empty.
 *
 * @example
 * ```ts
 * const questionsOf = (result: unknown) => (isInterrupted<string>(result) ? result.__interrupt__ : []);
 * ```
 */
export function isInterrupted<Value = unknown>(values: unknown): values is { [INTERRUPT]: Interrupt<Value>[] } {
  return isRecord(values) && Array.isArray(values[INTERRUPT]);
}
