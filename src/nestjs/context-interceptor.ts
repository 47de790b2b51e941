import type { CallHandler, ExecutionContext, NestInterceptor } from "@nestjs/common";
import type { ContextOf } from "../http/request-context";
import { withContext } from "../rules/write-context";

/** An interceptor, since middleware runs before the guards that tell who the caller is. */
export function contextInterceptor(contextOf: ContextOf<ExecutionContext> | undefined): NestInterceptor {
  if (!contextOf) return { intercept: (_execution, next: CallHandler<unknown>) => next.handle() };
  return {
    // `handle()` binds the handler to the async context that it is called in.
    intercept: async (execution, next: CallHandler<unknown>) =>
      withContext((await contextOf(execution)) ?? {}, () => next.handle()),
  };
}
