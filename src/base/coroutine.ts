/** A value now, or a promise of it. */
export type Eventually<Value> = Value | Promise<Value>;

/** An async function written as a generator: `yield promise` stands for `await promise`. */
export type Coroutine<Result> = Generator<unknown, Result, unknown>;

export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as PromiseLike<unknown> | null | undefined)?.then === "function";
}

/**
 * Runs a coroutine, and makes a promise only if it waits for one. Under an `AsyncLocalStorage` on Node 20, the
 * promises of plain async functions would take most of the time of a step or a rule.
 */
export function runCoroutine<Result>(coroutine: Coroutine<Result>, step = coroutine.next()): Eventually<Result> {
  while (!step.done && !isThenable(step.value)) step = coroutine.next(step.value);
  if (step.done) return step.value;
  return Promise.resolve(step.value).then(
    (value) => runCoroutine(coroutine, coroutine.next(value)),
    (error: unknown) => runCoroutine(coroutine, coroutine.throw(error)),
  );
}
