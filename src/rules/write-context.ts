import { AsyncLocalStorage } from "node:async_hooks";
import { checkOptions } from "../base/option-checks";

/**
 * Whoever makes a write. To type your own members, add to this interface inside `declare module "model-state-graph"`.
 */
export interface Actor {
  id: string | number | bigint;
}

/** Who writes, for whom and why. Rules and hooks read it, and history stores it. */
export interface WriteContext {
  readonly actor?: Actor | undefined;
  readonly tenant?: string | number | undefined;
  readonly reason?: string | undefined;
  readonly metadata?: Readonly<Record<string, unknown>> | undefined;
}

const storage = new AsyncLocalStorage<WriteContext>();
const NO_CONTEXT: WriteContext = Object.freeze({});

/**
 * Runs `work` with a context for every write inside it. It adds to an outer context, and `metadata` is merged. `tenant:
 * null` drops the outer tenant, so that `work` can write across tenants.
 *
 * @example
 * ```ts
 * await withContext({ actor: { id: "ann" }, reason: "Ticket 42" }, () => orders.save(order));
 * ```
 */
export function withContext<Result>(
  context: Omit<WriteContext, "tenant"> & { readonly tenant?: WriteContext["tenant"] | null },
  work: () => Result,
): Result {
  checkContext("withContext", context);
  return inContext(extendContext(context as WriteContext), work);
}

export function checkContext(caller: string, context: unknown): void {
  checkOptions(caller, context, ["actor", "tenant", "reason", "metadata"]);
}

/** Runs `work` in exactly this context, whatever the caller's is. */
export function inContext<Result>(context: WriteContext, work: () => Result): Result {
  return context === currentContext() ? work() : storage.run(context, work);
}

/**
 * The context of the writes that the caller would make.
 *
 * @example
 * ```ts
 * const context = currentContext();
 * await queue.add(() => withContext(context, () => orders.save(order)));
 * ```
 */
export function currentContext(): WriteContext {
  return storage.getStore() ?? NO_CONTEXT;
}

export function extendContext(more: WriteContext | undefined): WriteContext {
  const outer = currentContext();
  const given = Object.entries(more ?? {}).filter(([, value]) => value !== undefined);
  if (given.length === 0) return outer;
  const merged = outer.metadata && more?.metadata ? { metadata: { ...outer.metadata, ...more.metadata } } : {};
  return Object.freeze({
    ...outer,
    ...Object.fromEntries(given),
    ...merged,
    ...(more?.tenant === null && { tenant: undefined }),
  });
}
