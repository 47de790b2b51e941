import type { ObjectLiteral } from "typeorm";
import type { RetryPolicy } from "../../flows/index";
import { InvalidArgumentError } from "../../base/invalid-argument-error";
import { quote } from "../../base/message-text";
import type { Class, Container } from "../../rules/rule";
import type { State } from "../../rules/status-graph";
import type { StateGraphThread } from "../thread";
import type { DecisionFor } from "./decision";

/** What a node of a Decision flow is given. Changing `thread` or `subject` stores nothing. */
export interface NodeContext<Subject = ObjectLiteral, Data = unknown> {
  readonly thread: StateGraphThread;
  /** The row that the thread belongs to, as it is now, without relations. `undefined` if there is none. */
  readonly subject: Subject;
  /** Fires when the run is stopped, its lease is lost or the attempt's time is up. */
  readonly signal: AbortSignal;
  /** The same on every attempt at this step, in any process. Give it to other systems as an idempotency key. */
  readonly stepKey: string;
  /**
   * What `run` or `step` was given. Only the call's first step gets it. It is stored only while that node waits in
   * `receive` or `runChild`, and is then given to it again. New `data` replaces it.
   */
  readonly data: Data | undefined;
  /** Counts the attempts of the `retryPolicy` from 1, anew in each run. */
  readonly attempt: number;
  /** When this attempt began. In a test it follows `advanceTime`. */
  readonly now: Date;
}

/**
 * Decides in place of a node whose attempts are used up, or whose step the rules refused. `error` is what the last
 * attempt threw, or that `InvalidModelError`. The thread then does not fail, so workers do not retry it. To fail it
 * after all, throw.
 *
 * It has the node's time limit, and one attempt. It may wait, and the node is then not run again. On waking, `error` is
 * a plain `Error` with the original's `name`, `message` and `code`.
 */
export type FailureHandler<Subject = ObjectLiteral, S extends State = State> = {
  handle(context: NodeContext<Subject>, error: unknown): DecisionFor<S> | PromiseLike<DecisionFor<S>>;
}["handle"];

export interface NodeHandler<Subject = ObjectLiteral, S extends State = State> {
  handle(context: NodeContext<Subject>): DecisionFor<S> | PromiseLike<DecisionFor<S>>;
  /** In place of the flow's. On a class it is static. */
  readonly retryPolicy?: RetryPolicy | undefined;
  /** In place of the flow's. On a class it is static. */
  readonly timeoutMs?: number | undefined;
  /** In place of the flow's. */
  readonly onFailure?: FailureHandler<Subject, S> | undefined;
}

/**
 * A function, or an object or class with `handle`. A class is looked up at each attempt. A node cannot `interrupt()`:
 * it waits with `new Decision()` or `receive`.
 */
export type DecisionNode<Subject = ObjectLiteral, S extends State = State> =
  | NodeHandler<Subject, S>["handle"]
  | NodeHandler<Subject, S>
  | Class<NodeHandler<Subject, S>>;

/** A state's node, as its flow runs it. */
export interface StateNode {
  /** The state, as checkpoints, namespaces and errors name its node. */
  readonly name: string;
  readonly given: DecisionNode;
  readonly retryPolicy: RetryPolicy | undefined;
  readonly timeoutMs: number | undefined;
  /** A static one, or else the flow's. An instance's comes first. */
  readonly onFailure: FailureHandler | undefined;
}

/** A state may be any text, but namespaces and checkpoints keep some for themselves. This is part of the stored format. */
export function nodeNameOf(state: State): string {
  const escape = (character: string): string => `%${character.charCodeAt(0).toString(16)}`;
  return String(state).replace(/[%:|]|^_(?=_)|^\*$/g, escape) || "%";
}

const hasHandle = (value: unknown): value is NodeHandler =>
  typeof (value as Partial<NodeHandler> | null | undefined)?.handle === "function";

export function isNode(value: unknown): boolean {
  return typeof value === "function" || hasHandle(value);
}

/** `handle` may be a field, which only an instance has. */
function isClass(node: DecisionNode): node is Class<NodeHandler> {
  if (typeof node !== "function") return false;
  return hasHandle(node.prototype) || /^class\b/.test(Function.prototype.toString.call(node));
}

/** Turns what was given as a node into something to call. */
export class NodeSource {
  private readonly built = new WeakMap<Class, unknown>();

  constructor(private readonly container: Container | undefined) {}

  async handlerOf(node: DecisionNode): Promise<NodeHandler> {
    if (!isClass(node)) return typeof node === "function" ? { handle: (context) => node(context) } : node;
    // The container is asked every time, because the lifetime of what it builds is its own business.
    if (!this.container && !this.built.has(node)) this.built.set(node, new node());
    const instance: unknown = await (this.container ? this.container.get(node) : this.built.get(node));
    if (hasHandle(instance)) return instance;
    const problem = instance
      ? "has no method handle()"
      : `is not known to the container, which gave ${quote(instance)}`;
    throw new InvalidArgumentError("nodes", `The node class ${quote(node.name)} ${problem}.`);
  }
}
