import { isDeepStrictEqual } from "node:util";
import { quote } from "../../base/message-text";
import { isRecord } from "../../base/option-checks";
import { Command } from "../command";
import type { Flow, FlowNode } from "../running/flow";
import type { State } from "../state/state";
import type { PlainObject } from "../values/plain-object";
import { warnOnce } from "../warn-once";

/** Comparing takes longer than a step, so only a node's first runs in a process are looked at. */
const WATCHED_RUNS = 100;

const runs = new WeakMap<FlowNode, number>();

/** What a node's result has for each key, and the items of that. */
function returnedValues(returned: unknown): Set<unknown> {
  const updates = [returned].flat().map((part) => (part instanceof Command ? part.update : part));
  const values = updates.flatMap((update): unknown[] => (isRecord(update) ? Object.values(update) : [update]));
  return new Set([...values, ...values.flat()]);
}

function isLost(handed: unknown, original: unknown, returned: ReadonlySet<unknown>): boolean {
  if (returned.has(handed)) return false;
  if (!Array.isArray(handed) || !Array.isArray(original)) return !isDeepStrictEqual(handed, original);
  return (
    handed.length < original.length ||
    handed.some((item, index) => !returned.has(item) && !isDeepStrictEqual(item, original[index]))
  );
}

/**
 * LangGraph.js hands a node the state's own values, so a program may rely on changing one in place. Here the node has
 * copies. Call this before the node, and what it gives with the node's result, to warn of a change that is lost.
 */
export function watchForLostChanges(
  flow: Flow,
  node: FlowNode,
  state: State,
  input: unknown,
): ((returned: unknown) => void) | undefined {
  const count = runs.get(node) ?? 0;
  if (count === WATCHED_RUNS || !isRecord(input)) return undefined;
  runs.set(node, count + 1);
  const before = Object.getOwnPropertyDescriptors(input);
  return (returned) => {
    const originals: PlainObject = state.shared(node.input);
    const kept = returnedValues(returned);
    for (const [key, { value }] of Object.entries(before)) {
      // A large value is copied when it is first read.
      const handed: unknown = value ?? Object.getOwnPropertyDescriptor(input, key)?.value;
      const isReplaced = isRecord(returned) && key in returned && flow.schema.byKey.get(key)?.overwrites;
      if (typeof handed !== "object" || isReplaced || !isLost(handed, originals[key], kept)) continue;
      const message = `Node ${quote(node.name)} changed ${quote(key)} in place, which changes only its own copy. Return the change.`;
      warnOnce(flow.warned, "lost_change", message);
    }
  };
}
