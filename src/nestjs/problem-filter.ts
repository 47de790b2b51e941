import { Catch } from "@nestjs/common";
import type { ArgumentsHost, ExceptionFilter } from "@nestjs/common";
import { answerError } from "../http/answer-error";
import { rawOf } from "../http/http-response";
import type { HttpResponse } from "../http/http-response";
import { checkProblemOptions } from "../http/problem-options";
import type { HttpRequest, ProblemOptions } from "../http/problem-options";
import { refusalOf } from "../http/refusal";

/** Nest chooses a filter by `instanceof`. This takes in only what has a problem, and leaves the rest to other filters. */
class Refusal {
  static [Symbol.hasInstance](error: unknown): boolean {
    return refusalOf(error) !== undefined;
  }
}

/** Answers refusals with problem details, on Express and on Fastify. `StateGraphModule` installs it globally. */
@Catch(Refusal)
export class ProblemFilter implements ExceptionFilter {
  constructor(private readonly options: ProblemOptions = {}) {
    checkProblemOptions("ProblemFilter", options);
  }

  catch(error: unknown, host: ArgumentsHost): void {
    // Given no answer, Nest handles the error as if there were no filter. A microservice may not survive a throw.
    if (host.getType() !== "http") return;
    const http = host.switchToHttp();
    const response = http.getResponse<HttpResponse>();
    if (!answerError(error, http.getRequest<HttpRequest>(), response, this.options)) rawOf(response).end();
  }
}
