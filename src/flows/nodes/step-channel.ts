import { channel } from "node:diagnostics_channel";
import type { Coroutine } from "../../base/coroutine";

/** What is published on the diagnostics channel `model-state-graph:step` when a step ends. */
export interface StepEvent {
  /** The `name` that the graph was compiled with. */
  readonly graph: string | undefined;
  readonly threadId: string | undefined;
  /** Empty in the root graph. */
  readonly namespace: string;
  readonly step: number;
  /** One for each task. */
  readonly nodes: readonly string[];
  /** In milliseconds, storing included. */
  readonly durationMs: number;
  readonly status: "finished" | "interrupted" | "failed";
  readonly error?: unknown;
}

export const stepChannel = channel("model-state-graph:step");

/** Takes a step, and publishes how it ended. */
export function* published<Outcome extends { readonly status: string }>(
  about: Pick<StepEvent, "graph" | "threadId" | "namespace" | "step" | "nodes">,
  step: Coroutine<Outcome>,
): Coroutine<Outcome> {
  const start = performance.now();
  const publish = (end: Pick<StepEvent, "status" | "error">): void =>
    stepChannel.publish({ ...about, durationMs: performance.now() - start, ...end } satisfies StepEvent);
  try {
    const outcome = yield* step;
    publish({ status: outcome.status === "interrupted" ? "interrupted" : "finished" });
    return outcome;
  } catch (error) {
    publish({ status: "failed", error });
    throw error;
  }
}
