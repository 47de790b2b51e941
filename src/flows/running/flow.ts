import type { DirectedGraph } from "../../graph/directed-graph";
import type { LangChain } from "../langchain/langchain";
import type { NodeCache } from "../nodes/node-cache";
import type { RetryPolicy } from "../nodes/retry-policy";
import type { PlannedTask } from "../savers/checkpoint";
import type { Field } from "../state/field";
import type { StateSchema } from "../state/state-schema";
import type { GraphSettings } from "./graph-settings";
import type { NodeConfig, RunOptions } from "./run-options";

export type Action = (input: unknown, config: NodeConfig) => unknown;

export interface Router {
  readonly from: string;
  readonly route: Action;
  /** From what it returns to a node's name. Without them, it returns the names. */
  readonly paths: ReadonlyMap<string, string> | undefined;
}

export interface Join {
  readonly from: readonly string[];
  readonly to: string;
}

export interface FlowNode {
  readonly name: string;
  /** Its place in the order of declaration. */
  readonly order: number;
  readonly action: Action;
  /** What `addNode` was given. */
  readonly given: unknown;
  /** The keys that it reads. */
  readonly input: readonly Field[];
  /** A task for each of `graph.next(name)`, made once for all steps. */
  readonly next: readonly PlannedTask[];
  /** The joins that wait for it. */
  readonly joins: readonly Join[];
  readonly routers: readonly Router[];
  /** The graphs that it is, or is declared to call. */
  readonly subgraphs: readonly Flow[];
  readonly formerly: readonly string[];
  readonly ends: readonly string[];
  readonly timeoutMs: number | undefined;
  readonly retryPolicy?: RetryPolicy | undefined;
  readonly cache?: NodeCache | undefined;
  readonly metadata?: Readonly<Record<string, unknown>> | undefined;
}

/** A compiled graph as the engine sees it. */
export interface Flow extends GraphSettings {
  name: string | undefined;
  readonly schema: StateSchema;
  /** Its edges, with `START` and `END`. */
  readonly graph: DirectedGraph<string>;
  readonly nodes: ReadonlyMap<string, FlowNode>;
  /** By every name that a checkpoint may have for them: former ones, and `START`, which applies a run's input. */
  readonly storedNames: ReadonlyMap<string, FlowNode>;
  /** The nodes that wait until no other is due. */
  readonly deferred: ReadonlySet<string>;
  /** The options that `withConfig` has given to every call. */
  readonly defaults?: RunOptions | undefined;
  /** Set for a LangGraph.js program, whose nodes run as LangChain's runnables do. */
  readonly langChain: LangChain | undefined;
  /** What nodes get as `config.interrupt`. */
  readonly interrupt: NodeConfig["interrupt"];
  readonly strict: boolean;
  readonly maxTasks: number;
  /** The warnings that have been given. */
  readonly warned: Set<string>;
}
