import type { IncomingHttpHeaders, IncomingMessage } from "node:http";
import { attempt } from "../../base/attempt";
import { isRecord } from "../../base/option-checks";
import { PageError } from "../visit";

/** As Express's own parser. */
const MOST_BYTES = 100 * 1024;

/** Node's request, which Express extends, or Fastify's, which wraps it. */
interface SentRequest {
  readonly headers: IncomingHttpHeaders;
  /** Express 5 and Fastify 5 take it from `X-Forwarded-Host` if they are told to trust the proxy. */
  readonly host?: unknown;
  readonly body?: unknown;
  readonly raw?: IncomingMessage;
}

/** The fields of a form that one of the inspector's own pages has sent. */
export async function readForm(given: object): Promise<URLSearchParams> {
  const request = given as SentRequest;
  if (!isSameOrigin(request)) {
    const advice = "Open the form in the inspector, and send it from there. A proxy must pass on the Host header.";
    throw new PageError(403, "This form came from another origin", advice);
  }
  if (!/^application\/x-www-form-urlencoded\s*(;|$)/i.test(request.headers["content-type"] ?? ""))
    throw new PageError(415, "This is not a form", "Send it as application/x-www-form-urlencoded.");
  const fields = [...new URLSearchParams(await bodyOf(request))];
  // Browsers send each line break as two characters.
  return new URLSearchParams(fields.map(([name, value]): [string, string] => [name, value.replaceAll("\r\n", "\n")]));
}

/** No page can forge either header. Browsers send the first only over HTTPS and to localhost, and no proxy upsets it. */
function isSameOrigin({ headers, host }: SentRequest): boolean {
  const site = headers["sec-fetch-site"];
  if (site !== undefined) return site === "same-origin";
  const origin = attempt(() => new URL(headers.origin!));
  const isOwn = (own: unknown): boolean =>
    typeof own === "string" && attempt(() => new URL(`${origin!.protocol}//${own}`).origin) === origin!.origin;
  return origin !== undefined && origin.origin !== "null" && [headers.host, headers[":authority"], host].some(isOwn);
}

/** The application's own parser may have read it already, into fields, text or bytes. */
async function bodyOf(request: SentRequest): Promise<string> {
  const { body } = request;
  const stream = request.raw ?? (request as IncomingMessage);
  if (stream.readableEnded) {
    if (typeof body === "string" || Buffer.isBuffer(body) || body instanceof URLSearchParams)
      return withinLimit(body.toString());
    if (!isRecord(body))
      throw new PageError(400, "The form is empty", "Other middleware has read it, and left no `body`.");
    const fields = Object.entries(body).filter((field): field is [string, string] => typeof field[1] === "string");
    return withinLimit(new URLSearchParams(fields).toString());
  }
  let text = "";
  // The answer needs the connection to stay open.
  for await (const chunk of stream.setEncoding("utf8").iterator({ destroyOnReturn: false }))
    text = withinLimit(text + (chunk as string));
  return text;
}

function withinLimit(text: string): string {
  if (text.length <= MOST_BYTES) return text;
  throw new PageError(413, "The form is too large", "It may have 100 KB. Go back, and shorten it.");
}
