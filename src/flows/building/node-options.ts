import type { CachePolicy } from "../nodes/node-cache";
import type { RetryPolicy } from "../nodes/retry-policy";

/** The options that `setNodeDefaults` gives to every node. */
export interface NodePolicies<Input = never> {
  retryPolicy?: RetryPolicy | undefined;
  /** `true` caches with the defaults. */
  cachePolicy?: CachePolicy<Input> | boolean | undefined;
  /** Fails an attempt that takes more milliseconds than this, with `NodeTimeoutError`. */
  timeout?: number | { runTimeout: number } | undefined;
}

export interface NodeOptions<Input = never> extends NodePolicies<Input> {
  /** Holds the node back until no other is due, so that it runs once after branches of different lengths. */
  defer?: boolean | undefined;
  /** The nodes that its `Command`s and `Send`s go to, for `compile`'s checks and for diagrams. */
  ends?: readonly string[] | undefined;
  /** Added to `config.metadata`. */
  metadata?: Record<string, unknown> | undefined;
  /** Its earlier names, so that threads that wait under one of them go on here. */
  formerly?: readonly string[] | undefined;
  /** A state definition with the keys that it reads, in place of the graph's. It may add keys. */
  input?: object | undefined;
  /** The compiled graph that it calls, so that `updateState` can reach it. */
  subgraphs?: readonly object[] | undefined;
}
