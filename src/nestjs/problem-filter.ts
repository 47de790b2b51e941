import { Catch } from "@nestjs/common";
import type { ArgumentsHost, ExceptionFilter } from "@nestjs/common";
import { answerError } from "../http/answer-error";
import { rawOf } from "../http/http-response";
import type { HttpResponse } from "../http/http-response";
import { checkProblemOptions } from "../http/problem-options";
import type { HttpRequest, ProblemOptions } from "../http/problem-options";
import { refusalOf } from "../http/refusal";
import { passOn } from "./filter-chain";

/** Nest chooses a filter by `instanceof`. This takes in only what has a problem, and leaves the rest to other filters. */
class Refusal {
  static [Symbol.hasInstance](error: unknown): boolean {
    return refusalOf(error) !== undefined;
  }
}

/**
 * Answers refusals with problem details, on Express and on Fastify. `StateGraphModule` installs it globally. Other
 * errors go to your filters, or become Nest's 500.
 *
 * Outside HTTP it answers nothing. A refusal goes to the filter of yours that would get it without ours, in whatever
 * order they were registered, or else Nest handles it as any unknown error. Global filters do not reach gateways, and
 * reach `connectMicroservice` only with `inheritAppConfig`.
 *
 * Name it in `@UseFilters` only on HTTP routes, and on controllers that have nothing else: from there it cannot pass an
 * error on.
 */
@Catch(Refusal)
export class ProblemFilter implements ExceptionFilter {
  constructor(private readonly options: ProblemOptions = {}) {
    checkProblemOptions("ProblemFilter", options);
  }

  catch(error: unknown, host: ArgumentsHost): void {
    if (host.getType() !== "http") return passOn(this, error, host);
    const http = host.switchToHttp();
    const response = http.getResponse<HttpResponse>();
    if (!answerError(error, http.getRequest<HttpRequest>(), response, this.options)) rawOf(response).end();
  }
}
