import type { BaseStore } from "../running/base-store";
import type { BaseSaver } from "../savers/base-saver";

export interface CompileOptions<Node extends string = string> {
  /** Where threads are kept. A subgraph uses its root's: with `true` it remembers across calls, with `false` it stores nothing. */
  checkpointer?: BaseSaver | Omit<BaseSaver, "acquire"> | boolean | undefined;
  /** Names the graph for savers, logs and diagnostics. */
  name?: string | undefined;
  description?: string | undefined;
  /** Reaches nodes, those of subgraphs too, as `config.store`. */
  store?: BaseStore | undefined;
  /** Breakpoints. `"*"` stands for every node. */
  interruptBefore?: readonly (Node | "*")[] | "*" | undefined;
  interruptAfter?: readonly (Node | "*")[] | "*" | undefined;
  /** Refuses unknown keys in updates and inputs, and nodes with no way out. */
  strict?: boolean | undefined;
  /** Logs each step to the console. */
  debug?: boolean | undefined;
  /** The most tasks that one step may have. 1,000,000 by default. */
  maxTasks?: number | undefined;
}
