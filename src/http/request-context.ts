import { withContext } from "../rules/write-context";
import type { WriteContext } from "../rules/write-context";

/**
 * Tells who makes a request. With `undefined`, the request gets no context of its own. If it throws, the request goes
 * to the error handlers, and its route does not run.
 */
export type ContextOf<Request> = (request: Request) => WriteContext | undefined | PromiseLike<WriteContext | undefined>;

/** Calls `next` once: in the request's context, or with the error of finding that context. */
export function continueInContext<Request>(
  contextOf: ContextOf<Request>,
  request: Request,
  next: (error?: Error) => void,
): void {
  const enter = async (): Promise<void> => {
    const context = await contextOf(request);
    // What the rest of the chain throws is not ours to catch, so it runs in a task of its own.
    withContext(context ?? {}, () => process.nextTick(next));
  };
  // Both frameworks read a missing error as leave to go on.
  enter().catch((cause: unknown) =>
    next(typeof cause === "object" && cause ? (cause as Error) : new Error("The request has no context", { cause })),
  );
}
