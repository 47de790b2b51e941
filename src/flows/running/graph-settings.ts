import { ANYTHING, BOOLEAN } from "../../base/expectations";
import type { Expected, OptionTable } from "../../base/option-checks";
import type { RetryPolicy } from "../nodes/retry-policy";
import type { BaseSaver } from "../savers/base-saver";
import type { BaseStore } from "./base-store";
import { DURATION, STORE, type StreamMode } from "./run-options";

/** The members of a compiled graph that may be assigned. Calls that start afterwards use the new value. */
export interface GraphSettings {
  checkpointer: BaseSaver | boolean | undefined;
  /** Reaches nodes as `config.store`. */
  store: BaseStore | undefined;
  description: string | undefined;
  interruptBefore: readonly string[] | "*" | undefined;
  interruptAfter: readonly string[] | "*" | undefined;
  /** Stops a run at a step that takes more milliseconds than this, with a `TimeoutError`. */
  stepTimeout: number | undefined;
  /** For the nodes that have none of their own. */
  retryPolicy: RetryPolicy | undefined;
  /** For a `stream` that names none. */
  streamMode: StreamMode | readonly StreamMode[] | undefined;
  /** Logs each step to the console. */
  debug: boolean | undefined;
}

const TEXT: Expected = { text: "a string", fits: (value) => typeof value === "string" };

/** Those that take anything are checked by `settingFaults`, or where they are used. */
export const GRAPH_SETTINGS: OptionTable & Record<keyof GraphSettings, Expected> = {
  checkpointer: ANYTHING,
  store: STORE,
  description: TEXT,
  interruptBefore: ANYTHING,
  interruptAfter: ANYTHING,
  stepTimeout: DURATION,
  retryPolicy: ANYTHING,
  streamMode: ANYTHING,
  debug: BOOLEAN,
};
