import type { OutgoingHttpHeaders, ServerResponse } from "node:http";
import type { Http2ServerResponse } from "node:http2";
import { PROBLEM_MEDIA_TYPE } from "./problem";
import type { Problem } from "./problem";

/** As much of Fastify's reply as is used here. */
export interface Reply {
  readonly raw: object;
  code(status: number): unknown;
  header(name: string, value: string): unknown;
  removeHeader(name: string): unknown;
  getHeaders(): OutgoingHttpHeaders | object;
  send(payload: string): unknown;
  hijack(): unknown;
}

/** Node's response, which Express extends, or Fastify's reply. */
export type HttpResponse = ServerResponse | Http2ServerResponse | Reply;

/** What a route may have said about the body that it never sent. */
const STALE_HEADERS = ["content-length", "content-encoding", "content-disposition", "content-range", "etag"];

export const isReply = (response: HttpResponse): response is Reply => "hijack" in response;

export function rawOf(response: HttpResponse): ServerResponse {
  return (isReply(response) ? response.raw : response) as ServerResponse;
}

/** The body goes as text, so that no response schema or serializer of the route's can trim it. */
export function sendProblem(response: HttpResponse, problem: Problem, isTranslated: boolean): void {
  const body = JSON.stringify(problem);
  const headers: Record<string, string> = { "content-type": PROBLEM_MEDIA_TYPE };
  const { vary = [] } = response.getHeaders() as OutgoingHttpHeaders;
  if (isTranslated) headers.vary = [vary, "Accept-Language"].flat().join(", ");
  for (const name of STALE_HEADERS) response.removeHeader(name);
  if (isReply(response)) {
    response.code(problem.status);
    for (const [name, value] of Object.entries(headers)) response.header(name, value);
    response.send(body);
  } else
    rawOf(response)
      .writeHead(problem.status, { ...headers, "content-length": Buffer.byteLength(body) })
      .end(body);
}
