import { StateGraph } from "../../flows/building/state-graph";
import { START } from "../../flows/constants";
import type { Flow } from "../../flows/running/flow";
import type { RetryPolicy } from "../../flows/running/retry-policy";
import type { NodeConfig } from "../../flows/running/run-options";
import type { State } from "../../rules/status-graph";
import type { DecisionNode } from "./decision-node";

/** The run option `context` of a Decision flow's step: it calls the user's node. */
export type StepCall = (signal: AbortSignal) => Promise<void>;

/** A state may be any text, and the engine keeps some for itself. */
export function nodeNameOf(state: State): string {
  const escape = (character: string): string => `%${character.charCodeAt(0).toString(16)}`;
  return String(state).replace(/[%:|]|^_(?=_)|^\*$/g, escape) || "%";
}

/** The `StateGraph` under a Decision flow. Each step's one task is that of the state that the thread is in. */
export function compileNodes(
  name: string,
  nodes: ReadonlyMap<State, DecisionNode>,
  shared: RetryPolicy | undefined,
): Flow | undefined {
  if (nodes.size === 0) return undefined;
  const builder = new StateGraph({ ":": {} }) as unknown as StateGraph<object, string>;
  const action = (_state: unknown, { context, signal }: NodeConfig): Promise<void> => (context as StepCall)(signal);
  for (const [state, node] of nodes) {
    const { retryPolicy = shared } = node as { retryPolicy?: RetryPolicy };
    builder.addNode(nodeNameOf(state), { invoke: action }, { retryPolicy });
  }
  return builder.addEdge(START, [...nodes.keys()].map(nodeNameOf)).compile({ name }).flow;
}
