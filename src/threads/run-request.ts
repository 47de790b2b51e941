import { oneOf, wholeNumber, withMethod } from "../base/expectations";
import { checkOptions, checkValues, PLAIN, type OptionTable } from "../base/option-checks";
import type { State } from "../rules/status-graph";

/** The options of `step` and `run`. */
export interface ThreadRunOptions {
  /**
   * For the node that runs first, such as an approval. A `StateGraph` takes it as `Command({ resume })`. Of two answers
   * that race for one interrupt, one is used and the other rejects.
   */
  readonly data?: unknown;
  /** The state that a Decision thread is expected to be in. Elsewhere the call rejects with `InvalidResumeError`. */
  readonly from?: State | undefined;
  /** Stops the run, which rejects with the signal's reason and keeps its finished steps. */
  readonly signal?: AbortSignal | undefined;
  /**
   * What to do while another runner holds the thread. By default, reject with `ThreadBusyError`. A call from inside the
   * run itself, as from a node, a hook or a listener, cannot wait and rejects.
   */
  readonly onBusy?: "reject" | "wait" | undefined;
  /** The most steps that this call may take. A Decision flow has no limit by default, and a `StateGraph` has 25. */
  readonly recursionLimit?: number | undefined;
  /** Reaches a `StateGraph`'s nodes as `config.context`. */
  readonly context?: unknown;
}

export interface RunRequest extends ThreadRunOptions {
  /** Asked when a step ends. `true` leaves the rest for another call. */
  readonly isLastStep: () => boolean;
}

const ON_BUSY = { onBusy: oneOf(["reject", "wait"]) };
const STEPS = wholeNumber(1);
const OPTIONS: OptionTable = {
  signal: withMethod("an AbortSignal", "throwIfAborted"),
  recursionLimit: { ...STEPS, fits: (value) => value === Infinity || STEPS.fits(value) },
};

export function checkThreadRunOptions(caller: string, options: ThreadRunOptions): void {
  checkOptions(caller, options, ["data", "from", "signal", "onBusy", "recursionLimit", "context"]);
  checkValues(options, ON_BUSY, PLAIN);
  checkValues(options, OPTIONS);
}
