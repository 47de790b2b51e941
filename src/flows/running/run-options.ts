import { ANYTHING, FUNCTION, LIST, OBJECT, oneOf, withMethod } from "../../base/expectations";
import { checkArgument, isRecord, LONGEST_TIMER_MS, PLAIN, type Expected } from "../../base/option-checks";
import type { Interrupt } from "../flow-errors";
import type { BaseStore } from "./base-store";

export const DEFAULT_RECURSION_LIMIT = 25;
export const STREAM_MODES = [
  "values",
  "updates",
  "custom",
  "messages",
  "debug",
  "tasks",
  "checkpoints",
  "tools",
] as const;
export type StreamMode = (typeof STREAM_MODES)[number];

/** Names a thread and a place in it. Any other key is passed on to the nodes and to the saver. */
export interface Configurable {
  thread_id?: string | number | undefined;
  checkpoint_id?: string | undefined;
  checkpoint_ns?: string | undefined;
  [key: string]: unknown;
}

/** What the methods that read or edit a thread need. */
export interface ThreadConfig {
  configurable?: Configurable | undefined;
}

/** The options of one call. */
export interface RunOptions<Context = unknown> extends ThreadConfig {
  /** Reaches nodes, routers and tools as `config.context`. It is not stored. */
  context?: Context | undefined;
  /** A run fails once it has taken this many steps. 25 by default. */
  recursionLimit?: number | undefined;
  /** The most tasks of one step that run at once. */
  maxConcurrency?: number | undefined;
  /** The most tasks that one step may have. By default the graph's, which is 1,000,000. */
  maxTasks?: number | undefined;
  /** Stops the run, which rejects with the signal's reason and keeps its finished steps. */
  signal?: AbortSignal | undefined;
  /** Stops the run after this many milliseconds, as `signal` does, with a `TimeoutError`. `0` and `Infinity` set no limit. */
  timeout?: number | undefined;
  /** In place of the graph's own. */
  store?: BaseStore | undefined;
  /** The keys that `invoke` and the `values` and `updates` streams give. One name gives that key's bare value. */
  outputKeys?: string | readonly string[] | undefined;
  /** Logs each step to the console. */
  debug?: boolean | undefined;
  streamMode?: StreamMode | readonly StreamMode[] | undefined;
  /** Streams subgraphs' chunks too, and puts the namespace before each chunk. */
  subgraphs?: boolean | undefined;
  /** In place of the graph's own. */
  interruptBefore?: readonly string[] | "*" | undefined;
  interruptAfter?: readonly string[] | "*" | undefined;
  /** Answers a question in place, and the run goes on. `undefined` leaves the question open. */
  onInterrupt?: ((interrupt: Interrupt) => unknown) | undefined;
  /** Rejects with `GraphInterrupt` instead of giving `__interrupt__`. */
  throwOnInterrupt?: boolean | undefined;
  /** What to do while another run holds the thread. By default, reject with `ThreadBusyError`. */
  onBusy?: "reject" | "wait" | undefined;
  /** `"exit"` stores only when the run ends. Otherwise each step is stored before the next starts. */
  durability?: "sync" | "async" | "exit" | undefined;
  /** `false` is `durability: "exit"`. */
  checkpointDuring?: boolean | undefined;
  tags?: string[] | undefined;
  metadata?: Record<string, unknown> | undefined;
  /** LangChain callback handlers, or their manager. They hear of the graph, its nodes and what those call. */
  callbacks?: object | undefined;
  /** The name and the id under which callbacks hear of this run. */
  runName?: string | undefined;
  runId?: string | undefined;
}

/** Which run of a node this is. */
export interface ExecutionInfo {
  /** The checkpoint that its step starts from. */
  readonly checkpointId: string;
  readonly checkpointNs: string;
  readonly taskId: string;
  readonly threadId?: string | undefined;
  /** The run option `runId`. */
  readonly runId?: string | undefined;
  /** Counts from 1 in each call. */
  readonly nodeAttempt: number;
  /** In milliseconds since 1970. */
  readonly nodeFirstAttemptTime?: number;
}

/** The second argument of a node or a router. It can be passed on to a subgraph or to a LangChain model. */
export interface NodeConfig<Context = unknown> {
  context: Context;
  /** The caller's, with `checkpoint_ns` naming this task, and in `checkpoint_map` the checkpoint of each graph above it. */
  configurable: Configurable;
  /** Fires when the run is stopped, or a sibling fails. */
  signal: AbortSignal;
  /** Sends a chunk to the `custom` stream. */
  writer: (chunk: unknown) => void;
  /** The same on every attempt at this task, in any process. */
  taskId: string;
  recursionLimit: number;
  tags: string[];
  metadata: { langgraph_node: string; langgraph_step: number; [key: string]: unknown };
  /** The run's or the graph's, if there is one. */
  store?: BaseStore | undefined;
  executionInfo?: ExecutionInfo;
  /** The function `interrupt`. */
  interrupt?: (value: unknown) => unknown;
}

export const LIMIT: Expected = {
  text: "a whole number above 0",
  fits: (value) => value === Infinity || (Number.isInteger(value) && (value as number) > 0),
};

export const DURATION: Expected = {
  text: `a number of milliseconds above 0, and at most ${LONGEST_TIMER_MS}`,
  fits: (value) => typeof value === "number" && value > 0 && value <= LONGEST_TIMER_MS,
};

export const STORE = withMethod("a store of LangGraph's, such as InMemoryStore", "put");

/** Those that take anything are checked where they are used, if at all. */
const RUN_OPTIONS = new Map<string, Expected>(
  Object.entries({
    configurable: OBJECT,
    context: ANYTHING,
    recursionLimit: LIMIT,
    maxConcurrency: LIMIT,
    maxTasks: LIMIT,
    signal: {
      text: "an AbortSignal",
      fits: (value) => isRecord(value) && typeof value.addEventListener === "function",
    },
    timeout: {
      ...DURATION,
      fits: (value) => value === null || value === 0 || value === Infinity || DURATION.fits(value),
    },
    store: { ...STORE, fits: (value) => value === null || STORE.fits(value) },
    outputKeys: ANYTHING,
    debug: ANYTHING,
    streamMode: ANYTHING,
    subgraphs: ANYTHING,
    interruptBefore: ANYTHING,
    interruptAfter: ANYTHING,
    onInterrupt: FUNCTION,
    throwOnInterrupt: ANYTHING,
    onBusy: oneOf(["reject", "wait"]),
    durability: oneOf(["sync", "async", "exit"]),
    checkpointDuring: ANYTHING,
    tags: LIST,
    metadata: ANYTHING,
    callbacks: ANYTHING,
    runName: ANYTHING,
    runId: ANYTHING,
  } satisfies Record<keyof RunOptions, Expected>),
);

export const RUN_OPTION_NAMES = [...RUN_OPTIONS.keys()];

/** Throws for a value that does not fit, and tells of each key that is no option. */
export function checkRunOptions(options: RunOptions, onUnknown?: (key: string) => void): void {
  if (typeof options !== "object" || options === null) checkArgument("options", options, OBJECT, PLAIN);
  for (const key in options) {
    const value: unknown = options[key as keyof RunOptions];
    if (value === undefined) continue;
    const expected = RUN_OPTIONS.get(key);
    if (expected) checkArgument(key, value, expected, PLAIN);
    else onUnknown?.(key);
  }
}
