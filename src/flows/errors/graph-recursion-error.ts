import { quote } from "../../graph/message-text";
import { ModelStateGraphError } from "../../graph/model-state-graph-error";

/** A call took all the steps that it may, and nodes are still due. The finished steps are kept. */
export class GraphRecursionError extends ModelStateGraphError {
  readonly limit: number;
  /** The nodes that would have run next. */
  readonly next: readonly string[];

  constructor(limit: number, next: readonly string[]) {
    super(
      "graph_recursion",
      `Recursion limit of ${limit} reached with ${next.map(quote).join(", ")} still to run. ` +
        "Give the loop a way to END, or raise recursionLimit",
    );
    this.limit = limit;
    this.next = next;
  }
}
