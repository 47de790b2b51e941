import type { IncomingMessage, ServerResponse } from "node:http";
import { FUNCTION } from "../base/expectations";
import { checkArgument, inCall } from "../base/option-checks";
import { answerError } from "./answer-error";
import { checkProblemOptions } from "./problem-options";
import type { HttpRequest, ProblemOptions } from "./problem-options";
import { continueInContext } from "./request-context";
import type { ContextOf } from "./request-context";

type Next = (error?: unknown) => void;

/**
 * An Express error handler that answers refusals with problem details, and passes other errors on. Express 4 does not
 * catch an async route's rejection, so there the route must pass it to `next`.
 *
 * @example
 * ```ts
 * app.use(expressErrorHandler({ statuses: { not_owner: 403 } })); // after the routes
 * ```
 */
export function expressErrorHandler(
  options: ProblemOptions = {},
): (error: unknown, request: HttpRequest, response: ServerResponse, next: Next) => void {
  checkProblemOptions("expressErrorHandler", options);
  return (error, request, response, next) => {
    if (!answerError(error, request, response, options)) next(error);
  };
}

/**
 * Express middleware that gives every write of a request its context. Place it after authentication.
 *
 * @example
 * ```ts
 * app.use(expressContext((request: Request) => ({ actor: userOf(request), tenant: userOf(request).shop })));
 * ```
 */
export function expressContext<Request = IncomingMessage>(
  contextOf: ContextOf<Request>,
): (request: Request, response: unknown, next: Next) => void {
  checkArgument("contextOf", contextOf, FUNCTION, inCall("expressContext"));
  return (request, _response, next) => continueInContext(contextOf, request, next);
}
