import { rawOf, sendProblem } from "./http-response";
import type { HttpResponse } from "./http-response";
import type { HttpRequest, ProblemOptions } from "./problem-options";
import { problemFor } from "./to-problem";

/** Sends an error's problem. Gives `false` if it has none or the response has begun, and so is the framework's. */
export function answerError(
  error: unknown,
  request: HttpRequest,
  response: HttpResponse,
  options: ProblemOptions,
): boolean {
  const problem = rawOf(response).headersSent ? undefined : problemFor(error, request, options);
  if (problem) sendProblem(response, problem, options.translate !== undefined);
  return problem !== undefined;
}
