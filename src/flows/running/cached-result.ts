import type { Write } from "../state/state";
import type { StateSchema } from "../state/state-schema";
import { isMadeBetween, uniqueId } from "../unique-id";
import type { TaskResult } from "./task";

/** A node's result, with ids from just before and after it ran. */
export interface CachedResult {
  readonly result: TaskResult;
  readonly since: string;
  readonly until: string;
}

/** The result for another task. Ids that were made for it are made anew, or a message would replace its earlier self. */
export function reused(schema: StateSchema, { result, since, until }: CachedResult): TaskResult {
  const renewed = new Map<string, string>();
  const renew = (id: string): string => {
    if (!renewed.has(id)) renewed.set(id, isMadeBetween(id, since, until) ? uniqueId() : id);
    return renewed.get(id)!;
  };
  const writes = result.writes.map(([key, value]): Write => {
    const traits = schema.byKey.get(key)?.traits;
    return [key, traits?.mapIds ? traits.mapIds(value, renew) : value];
  });
  return { ...result, writes, cached: true };
}
