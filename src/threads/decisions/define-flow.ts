import type { ObjectLiteral } from "typeorm";
import { FUNCTION, wholeNumber } from "../../base/expectations";
import { didYouMean, quote } from "../../base/message-text";
import { isRecord, LONGEST_TIMER_MS, optionFaults } from "../../base/option-checks";
import type { RetryPolicy } from "../../flows/index";
import { retryPolicyFaults } from "../../flows/internal";
import { InvalidGraphError } from "../../graph/invalid-graph-error";
import { ID_LENGTH, NAME_LENGTH } from "../../guard/internal";
import type { Target } from "../../rules/model-state-graph";
import { StatusGraph } from "../../rules/status-graph";
import type { State } from "../../rules/status-graph";
import { escapeText } from "../storage/stored-text";
import { isNode, nodeNameOf } from "./decision-node";
import type { DecisionNode, FailureHandler, NodeHandler, StateNode } from "./decision-node";

const RECOVERY = { timeoutMs: wholeNumber(1, LONGEST_TIMER_MS), onFailure: FUNCTION };

export interface FlowDefinition<S extends State, Subject extends object> {
  /** Stored with each thread, which finds its flow by it. */
  readonly name: string;
  /** From `defineTransitions`. A thread that drives no column starts in its first initial state. */
  readonly graph: StatusGraph<S>;
  /**
   * The guarded column that the flow drives. The flow's graph must be the column's, or a part of it.
   *
   * - The column is the truth. If the rules refuse a Decision, none of the step's writes is stored, and
   *   `thread.error.violations` says why.
   * - A transition from outside marks the thread `ready` in its own transaction. A change by raw SQL is noticed at the
   *   next run. Data for a state that the subject has left is rejected with `InvalidResumeError`.
   * - If the subject is deleted, a run rejects with `RowNotFoundError`. Restore the row, or cancel the thread.
   */
  readonly subject?: { readonly target: Target<Subject>; readonly field: string } | undefined;
  /**
   * What to do in each state. A state without a node waits for a transition from outside. A terminal state finishes the
   * thread, after its node if it has one.
   */
  readonly nodes: { readonly [Name in NoInfer<S>]?: DecisionNode<NoInfer<Subject>, NoInfer<S>> };
  /** For every node that has no `retryPolicy` of its own. Without one, a node is tried once. */
  readonly retryPolicy?: RetryPolicy | undefined;
  /**
   * How long an attempt at a node may take, unless the node has its own limit. Time asleep does not count. When it is
   * up, `context.signal` fires, nothing that the attempt gives or stages is stored, and it has failed with
   * `NodeTimeoutError`, which a `retryPolicy` tries again.
   */
  readonly timeoutMs?: number | undefined;
  /** For every node that has none of its own. Without one, a node whose attempts are used up fails its thread. */
  readonly onFailure?: FailureHandler<NoInfer<Subject>, NoInfer<S>> | undefined;
}

/** A flow whose nodes are the states of a status graph. Made by `defineFlow`. */
export class DecisionFlow<S extends State = State, Subject extends object = object> {
  readonly name: string;
  readonly graph: StatusGraph<S>;
  readonly subject: { readonly target: Target<Subject>; readonly field: string } | undefined;
  /** @internal */
  readonly nodes = new Map<State, StateNode>();

  /** @internal */
  constructor({ name, graph, subject, nodes, retryPolicy, timeoutMs, onFailure }: FlowDefinition<S, Subject>) {
    this.name = name;
    this.graph = graph;
    this.subject = subject && { ...subject };
    const faults: string[] = [];
    for (const [key, given] of Object.entries(nodes) as [string, DecisionNode][]) {
      const own = given as Partial<NodeHandler>;
      const { retryPolicy: policy = retryPolicy, timeoutMs: limit = timeoutMs } = own;
      faults.push(...recoveryFaults(own, ` of the node ${quote(key)}`));
      const node = {
        name: nodeNameOf(key),
        given,
        retryPolicy: policy && { ...policy },
        timeoutMs: limit,
        onFailure:
          typeof own.onFailure === "function" ? own.onFailure.bind(own) : (onFailure as FailureHandler | undefined),
      };
      faults.push(...retryPolicyFaults(node.name, policy));
      this.nodes.set(graph.resolve(key)!, node);
    }
    if (faults.length > 0) throw new InvalidGraphError(faults);
  }
}

/**
 * Defines a Decision flow. Throws `InvalidGraphError` with all its faults.
 *
 * @example
 * ```ts
 * const fulfilment = defineFlow({
 *   name: "fulfilment",
 *   graph: orderStatus,
 *   subject: { target: Order, field: "status" },
 *   nodes: {
 *     async paid({ subject, stepKey }) {
 *       await invoice(subject.id, stepKey);
 *       return new Decision("shipped");
 *     },
 *   },
 * });
 * ```
 */
export function defineFlow<S extends State, Subject extends object = ObjectLiteral>(
  definition: FlowDefinition<S, Subject>,
): DecisionFlow<S, Subject> {
  const faults = isRecord(definition) ? faultsOf(definition) : [`Expected a definition, not ${quote(definition)}.`];
  if (faults.length > 0) throw new InvalidGraphError(faults);
  return new DecisionFlow(definition);
}

function recoveryFaults(given: { timeoutMs?: unknown; onFailure?: unknown }, where: string): string[] {
  return (["timeoutMs", "onFailure"] as const)
    .filter((name) => given[name] !== undefined && !RECOVERY[name].fits(given[name]))
    .map((name) => `\`${name}\`${where} must be ${RECOVERY[name].text}, not ${quote(given[name])}.`);
}

function faultsOf(definition: Record<string, unknown>): string[] {
  const { name, graph, subject, nodes } = definition;
  const faults = optionFaults(definition, [
    "name",
    "graph",
    "subject",
    "nodes",
    "retryPolicy",
    "timeoutMs",
    "onFailure",
  ]);
  faults.push(...recoveryFaults(definition, ""));
  if (typeof name !== "string" || name === "" || escapeText(name).length > NAME_LENGTH) {
    faults.push(`\`name\` must be a string of 1 to ${NAME_LENGTH} characters, not ${quote(name)}.`);
  }
  if (subject !== undefined && !(isRecord(subject) && subject.target && typeof subject.field === "string")) {
    faults.push(`\`subject\` must be { target, field }, not ${quote(subject)}. Is there a circular import?`);
  }
  if (!isRecord(nodes)) faults.push(`\`nodes\` must be an object with a node for each state, not ${quote(nodes)}.`);
  if (!(graph instanceof StatusGraph)) {
    return [...faults, `\`graph\` must be what defineTransitions gives, not ${quote(graph)}.`];
  }
  const { states } = graph as StatusGraph;
  for (const state of states) {
    if (escapeText(String(state)).length > ID_LENGTH) {
      faults.push(`The state ${quote(state)} is longer than ${ID_LENGTH} characters.`);
    }
  }
  for (const [key, node] of Object.entries(isRecord(nodes) ? nodes : {})) {
    const state = graph.resolve(key) as State | undefined;
    if (state === undefined) faults.push(`The node ${quote(key)} is for no state.${didYouMean(key, states)}`);
    else if (String(state) !== key) faults.push(`The node ${quote(key)} is named by an alias. Use ${quote(state)}.`);
    if (!isNode(node)) {
      faults.push(`The node ${quote(key)} must be a function, or a class or object with handle(), not ${quote(node)}.`);
    }
  }
  return faults;
}
