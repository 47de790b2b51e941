import type { DataSource } from "typeorm";
import { ANYTHING, BOOLEAN, CONTAINER, FUNCTION, LIST, unshown, wholeNumber } from "../base/expectations";
import { checkOptions, LONGEST_TIMER_MS } from "../base/option-checks";
import { guardOf } from "../guard/internal";
import type { Guard } from "../guard/index";
import type { Container } from "../rules/rule";
import type { AnyFlow } from "./flow-registry";

export interface ThreadsOptions {
  /** The flows that threads find by their name: Decision flows, and compiled graphs that have one. */
  readonly flows?: readonly AnyFlow[] | undefined;
  /** For flows that drive a column. By default the DataSource's, if it has one already. */
  readonly guard?: Guard | undefined;
  /** Builds node classes. By default the guard's, and without one they are built by `new`. */
  readonly container?: Container | undefined;
  /**
   * How long a thread stays taken after its runner's last sign of life. 30,000 by default. The lease is timed by the
   * database's clock, and renewed every third of this. A process that freezes inside a step's transaction keeps its row
   * locks until it wakes or the database ends the connection.
   */
  readonly leaseMs?: number | undefined;
  /** The largest checkpoint of a `StateGraph`. 64 MB by default. */
  readonly maxCheckpointBytes?: number | undefined;
  /** Adds the tables that `deliver`, `receive` and `runChild` need. */
  readonly inbox?: boolean | undefined;
  /** Hears of the errors of `onEvent` listeners. By default the guard's, and without one they are logged. */
  readonly onError?: ((error: unknown) => unknown) | undefined;
}

export function checkThreadsOptions(dataSource: DataSource, options: ThreadsOptions): void {
  checkOptions("createThreads", options, {
    flows: LIST,
    guard: unshown({ text: "the guard of the same DataSource", fits: (guard) => guard === guardOf(dataSource) }),
    container: CONTAINER,
    leaseMs: wholeNumber(1, LONGEST_TIMER_MS),
    maxCheckpointBytes: ANYTHING,
    inbox: BOOLEAN,
    onError: FUNCTION,
  });
}
