import { FUNCTION } from "../base/expectations";
import { checkArgument, inCall } from "../base/option-checks";
import { answerError } from "./answer-error";
import type { Reply } from "./http-response";
import { checkProblemOptions } from "./problem-options";
import type { HttpRequest, ProblemOptions } from "./problem-options";
import { continueInContext } from "./request-context";
import type { ContextOf } from "./request-context";

/**
 * For `setErrorHandler`. It answers refusals with problem details, and passes other errors to the parent's handler.
 *
 * @example
 * ```ts
 * fastify.setErrorHandler(fastifyErrorHandler());
 * ```
 */
export function fastifyErrorHandler(
  options: ProblemOptions = {},
): (error: unknown, request: HttpRequest, reply: Reply) => void {
  checkProblemOptions("fastifyErrorHandler", options);
  return (error, request, reply) => {
    if (!answerError(error, request, reply, options)) throw error;
  };
}

/**
 * A Fastify `onRequest` or `preHandler` hook that gives every write of a request its context.
 *
 * @example
 * ```ts
 * fastify.addHook("preHandler", fastifyContext((request) => ({ actor: userOf(request) })));
 * ```
 */
export function fastifyContext<Request = HttpRequest>(
  contextOf: ContextOf<Request>,
): (request: Request, reply: unknown, done: (error?: Error) => void) => void {
  checkArgument("contextOf", contextOf, FUNCTION, inCall("fastifyContext"));
  return (request, _reply, done) => continueInContext(contextOf, request, done);
}
