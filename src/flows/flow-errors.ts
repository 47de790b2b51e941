import { didYouMean, messageOf, quote } from "../base/message-text";
import { ModelStateGraphError } from "../base/model-state-graph-error";

/** A channel was read while it held no value. */
export class EmptyChannelError extends ModelStateGraphError {
  constructor(message = "The channel holds no value") {
    super("empty_channel", message);
  }
}

/** A run was given no input, and has no checkpoint to go on from. */
export class EmptyInputError extends ModelStateGraphError {
  constructor(message: string) {
    super("empty_input", message);
  }
}

/** A question that a node asked with `interrupt()`. */
export interface Interrupt<Value = unknown> {
  /** Addresses the answer: `new Command({ resume: { [id]: answer } })`. */
  readonly id: string;
  readonly value: Value;
}

/** The run has paused. It unwinds a node that asks, and reaches the caller only with `throwOnInterrupt`. */
export class GraphInterrupt extends ModelStateGraphError {
  /** The open questions. There are none at `interruptBefore` and `interruptAfter`. */
  readonly interrupts: readonly Interrupt[];

  constructor(interrupts: readonly Interrupt[] = []) {
    const question = interrupts[0] ? ` to ask ${quote(interrupts[0].value)}` : "";
    super("graph_interrupt", `The run is interrupted${question}`);
    this.interrupts = interrupts;
  }
}

/** Thrown by a node, it pauses the run with this value. The node runs again when the thread goes on. */
export class NodeInterrupt<Value = unknown> extends GraphInterrupt {
  readonly value: Value;

  constructor(value: Value) {
    super([{ id: "", value }]);
    this.value = value;
  }
}

/** A call took all the steps that it may. The finished steps are kept. */
export class GraphRecursionError extends ModelStateGraphError {
  readonly limit: number;
  /** The nodes that would have run next. Empty if the last step was the one that met the limit. */
  readonly next: readonly string[];

  constructor(limit: number, next: readonly string[]) {
    super(
      "graph_recursion",
      next.length === 0
        ? `Recursion limit of ${limit} reached in the run's last step. Raise recursionLimit above the number of steps`
        : `Recursion limit of ${limit} reached with ${next.map(quote).join(", ")} still to run. ` +
            "Give the loop a way to END, or raise recursionLimit",
    );
    this.limit = limit;
    this.next = next;
  }
}

/** An attempt at a node took longer than its `timeoutMs` or `timeout`. Nothing of it is stored. */
export class NodeTimeoutError extends ModelStateGraphError {
  readonly nodeName: string;
  readonly timeoutMs: number;

  constructor(nodeName: string, timeoutMs: number) {
    super("node_timeout", `Node ${quote(nodeName)} took longer than its limit of ${timeoutMs} ms`);
    this.nodeName = nodeName;
    this.timeoutMs = timeoutMs;
  }
}

/** An answer fits no open question. Nothing ran. */
export class InvalidResumeError extends ModelStateGraphError {
  /** The ids of the questions that are open. */
  readonly openIds: readonly string[];

  constructor(message: string, openIds: readonly string[] = []) {
    super("invalid_resume", message);
    this.openIds = openIds;
  }
}

/** An input, a node's result or an `updateState` cannot be applied to the state. */
export class InvalidUpdateError extends ModelStateGraphError {
  /** The state key at fault, if it is one key. */
  readonly key: string | undefined;

  constructor(message: string, options?: { key?: string | undefined; cause?: unknown }) {
    super("invalid_update", message, options);
    this.key = options?.key;
  }
}

/** A node or its router threw. `cause` is what it threw. */
export class NodeExecutionError extends ModelStateGraphError {
  readonly nodeName: string;

  constructor(nodeName: string, cause: unknown) {
    super("node_execution", `Node ${quote(nodeName)} failed: ${messageOf(cause)}`, { cause });
    this.nodeName = nodeName;
  }
}

/** What the node itself threw, if the error wraps that. */
export function thrownByNode(error: unknown): unknown {
  return error instanceof NodeExecutionError ? error.cause : error;
}

/** A step would have more tasks than `maxTasks` allows. None of them ran. */
export class TaskLimitError extends ModelStateGraphError {
  readonly limit: number;

  constructor(limit: number) {
    super("task_limit", `A step would have more than ${limit} tasks. Send the work in batches, or raise maxTasks`);
    this.limit = limit;
  }
}

/** A thread waits at a node that the graph no longer has. The thread is as it was. */
export class TaskNotFoundError extends ModelStateGraphError {
  readonly nodeName: string;

  constructor(nodeName: string) {
    super(
      "task_not_found",
      `The thread waits at node ${quote(nodeName)}, which this graph does not have. ` +
        `If it was renamed, give the new node the option { formerly: [${quote(nodeName)}] }`,
    );
    this.nodeName = nodeName;
  }
}

/** Another run holds the thread. */
export class ThreadBusyError extends ModelStateGraphError {
  readonly threadId: string;

  constructor(threadId: string, detail = 'Try again later, or queue the call with onBusy: "wait"') {
    super("thread_busy", `Thread ${quote(threadId)} is busy with another run. ${detail}`);
    this.threadId = threadId;
  }
}

/** A `goto`, a router, a `Send` or an option names a node that is not there. */
export class UnknownNodeError extends ModelStateGraphError {
  /** The name that was given. */
  readonly nodeName: string;

  constructor(given: unknown, source: string, known: readonly string[]) {
    const listed = `${known.slice(0, 20).map(quote).join(", ")}${known.length > 20 ? ", …" : ""}`;
    super("unknown_node", `${source} names ${quote(given)}, which is not one of ${listed}.${didYouMean(given, known)}`);
    this.nodeName = typeof given === "string" ? given : quote(given);
  }
}
