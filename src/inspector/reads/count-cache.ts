const MOST_KEPT = 1000;

export interface Counted<Value> {
  readonly value: Value;
  readonly at: Date;
}

/** Keeps the results of scans for a while. Requests that come while one is under way share it. */
export class CountCache {
  private readonly kept = new Map<string, { expires: number; result: Promise<Counted<unknown>> }>();

  constructor(private readonly lifeMs: number) {}

  get<Value>(key: string, read: () => Promise<Value>): Promise<Counted<Value>> {
    const known = this.kept.get(key);
    if (known && known.expires > performance.now()) return known.result as Promise<Counted<Value>>;
    const at = new Date();
    const entry = { expires: Infinity, result: read().then((value) => ({ value, at })) };
    entry.result.then(
      () => (entry.expires = performance.now() + this.lifeMs),
      () => (entry.expires = 0),
    );
    this.kept.delete(key);
    this.kept.set(key, entry);
    if (this.kept.size > MOST_KEPT) this.kept.delete(this.kept.keys().next().value!);
    return entry.result;
  }
}
