import { channel } from "node:diagnostics_channel";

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
