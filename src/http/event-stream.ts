import { FUNCTION, unshown } from "../base/expectations";
import { checkArgument, LONGEST_TIMER_MS } from "../base/option-checks";
import type { Expected, OptionTable } from "../base/option-checks";
import { reportError } from "../base/report-error";
import { EventWriter } from "./event-writer";
import { withoutFailures } from "./hide-failures";
import { rawOf } from "./http-response";
import type { HttpResponse } from "./http-response";
import { checkProblemOptions } from "./problem-options";
import type { ProblemOptions } from "./problem-options";
import { problemFor, problemWith } from "./to-problem";

export interface EventStreamOptions<Chunk = unknown> extends ProblemOptions {
  /**
   * Names a chunk's event. An event without a name reaches `EventSource.onmessage`. With a list as `streamMode`,
   * `([mode]) => mode` names each by its mode.
   */
  readonly event?: ((chunk: Chunk) => string | undefined) | undefined;
  /** How often a comment is sent, so that proxies keep a quiet stream open. 15,000 by default. */
  readonly heartbeatMs?: number | undefined;
  /** Hears of a failure that came too late to reject with, and that the client is not told. It is logged without this. */
  readonly onError?: ((error: unknown) => unknown) | undefined;
}

const OPTIONS: OptionTable = {
  event: FUNCTION,
  heartbeatMs: {
    text: `from 1 to ${LONGEST_TIMER_MS}`,
    fits: (value) => typeof value === "number" && value >= 1 && value <= LONGEST_TIMER_MS,
  },
  onError: FUNCTION,
};
const RESPONSE = unshown({
  text: "a response of Node, Express or Fastify first",
  fits: (value) => typeof rawOf(Object(value) as HttpResponse)?.writeHead === "function",
});
const STREAM: Expected = { text: "what graph.stream() gives", fits: (value) => Symbol.asyncIterator in Object(value) };

/**
 * Sends each chunk of a flow's stream as a server-sent event of JSON, made fit for that as a problem's params are.
 *
 * - When the run ends or is interrupted, the last event is `end`.
 * - If it fails before anything is sent, the call rejects, so a busy thread is an ordinary 409. The headers go out with
 *   the first event or heartbeat.
 * - If it fails later, the last event is `error`, with the problem. An error that has none is sent as a bare 500, and
 *   goes to `onError`.
 * - If the client reads slowly, the run waits between steps. If it leaves, the nodes' `signal` fires, finished steps
 *   are kept, and the call resolves once the thread is free.
 *
 * @example
 * ```ts
 * const poet = new StateGraph({ poem: {} }).addNode("write", () => ({ poem: "Roses" })).addEdge(START, "write");
 * app.get("/poem", (_request, response) => sendEventStream(response, poet.compile().stream({})));
 * ```
 */
export async function sendEventStream<Chunk>(
  response: HttpResponse,
  stream: AsyncIterable<Chunk> | PromiseLike<AsyncIterable<Chunk>>,
  options: EventStreamOptions<NoInfer<Chunk>> = {},
): Promise<void> {
  const chunks = await stream;
  checkProblemOptions("sendEventStream", options, OPTIONS);
  checkArgument("response", response, RESPONSE, "sendEventStream needs");
  checkArgument("stream", chunks, STREAM, "sendEventStream needs");
  const writer = new EventWriter(response);
  const iterator = chunks[Symbol.asyncIterator]();
  let stopping: Promise<unknown> | undefined;
  const report = (error: unknown): void => void reportError(error, options.onError);
  const stop = (): void => void (stopping ??= (async () => iterator.return?.())().catch(report));
  writer.raw.once("close", stop);
  const heartbeat = setInterval(() => writer.heartbeat(), options.heartbeatMs ?? 15_000);
  try {
    while (!writer.isClosed) {
      const next = await iterator.next();
      if (next.done) break;
      await writer.send(options.event?.(next.value), withoutFailures(next.value));
    }
    await writer.send("end", null);
  } catch (error) {
    if (!writer.isOpen && !writer.isClosed) throw error;
    const problem = problemFor(error, writer.raw.req, options);
    if (!problem) report(error);
    await writer.send("error", problem ?? problemWith(500, "The run failed.", []));
  } finally {
    clearInterval(heartbeat);
    writer.raw.off("close", stop);
    stop();
    await stopping;
    if (writer.isOpen) writer.raw.end();
  }
}
