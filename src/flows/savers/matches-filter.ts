import { isDeepStrictEqual } from "node:util";
import type { CheckpointMetadata } from "./checkpoint";

/** Whether the metadata has each value that the filter gives. */
export function matchesFilter(metadata: CheckpointMetadata, filter: Readonly<Record<string, unknown>> = {}): boolean {
  return Object.entries(filter).every(([key, value]) => value === undefined || isDeepStrictEqual(metadata[key], value));
}
