import { InvalidArgumentError } from "../../base/invalid-argument-error";
import { quote } from "../../base/message-text";
import type { TaskResult } from "../running/task";
import type { Write } from "../state/state";
import type { StateSchema } from "../state/state-schema";
import { isMadeBetween, uniqueId } from "../unique-id";
import { copyForTask } from "../values/copy-value";
import { fingerprint } from "../values/fingerprint";

/**
 * Lets a node's result be reused for an equal input, until `graph.clearCache()`. A message that came without an `id`
 * gets a new one on each hit.
 */
export interface CachePolicy<Input = unknown> {
  /** The key for an input, which it is given in a list of one. By default the whole input is the key. */
  keyFunc?: ((args: [input: Input]) => string | number) | undefined;
  /** In seconds. By default a result does not expire. */
  ttl?: number | undefined;
  /** How many results the node keeps. The least recently used goes first. 1,000 by default. */
  maxEntries?: number | undefined;
}

/** A node's result, with ids from just before and after it ran. */
interface Entry {
  readonly result: TaskResult;
  readonly since: string;
  readonly until: string;
  readonly expires: number;
}

/** The results of one node, in this process. */
export class NodeCache {
  /** In the order of their last use. */
  private readonly entries = new Map<string, Entry>();

  constructor(
    private readonly policy: CachePolicy,
    private readonly schema: StateSchema,
  ) {}

  keyFor(input: unknown): string {
    if (!this.policy.keyFunc) return fingerprint(input);
    const key: unknown = this.policy.keyFunc([copyForTask(input)]);
    if (typeof key === "string" || typeof key === "number") return String(key);
    throw new InvalidArgumentError(
      "keyFunc",
      `keyFunc gave ${quote(key)}, not a string. It is called with a list: ([state]) => …`,
    );
  }

  get(key: string): TaskResult | undefined {
    const entry = this.entries.get(key);
    this.entries.delete(key);
    if (!entry || entry.expires <= Date.now()) return undefined;
    this.entries.set(key, entry);
    return this.reused(entry);
  }

  /** `since` is an id from before the node ran. */
  set(key: string, result: TaskResult, since: string): void {
    const { ttl = Infinity, maxEntries = 1000 } = this.policy;
    this.entries.set(key, { result, since, until: uniqueId(), expires: Date.now() + ttl * 1000 });
    if (this.entries.size > maxEntries) this.entries.delete(this.entries.keys().next().value!);
  }

  clear(): void {
    this.entries.clear();
  }

  /** The result for another task. Ids that were made for it are made anew, or a message would replace its earlier self. */
  private reused({ result, since, until }: Entry): TaskResult {
    const renewed = new Map<string, string>();
    const renew = (id: string): string => {
      if (!renewed.has(id)) renewed.set(id, isMadeBetween(id, since, until) ? uniqueId() : id);
      return renewed.get(id)!;
    };
    const writes = result.writes.map(([key, value]): Write => {
      const traits = this.schema.byKey.get(key)?.traits;
      return [key, traits?.mapIds ? traits.mapIds(value, renew) : value];
    });
    return { ...result, writes, cached: true };
  }
}
