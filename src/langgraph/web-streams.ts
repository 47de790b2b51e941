import { AsyncResource } from "node:async_hooks";
import type { UnderlyingSource } from "node:stream/web";
import { isBaseMessage } from "@langchain/core/messages";
import { IterableReadableStream } from "@langchain/core/utils/stream";
import { messageOf } from "../base/message-text";
import { GraphRecursionError, NodeExecutionError } from "../flows/index";
import type { StreamMode } from "../flows/index";

/** A run's failure as LangGraph.js gives it: what the node threw, with nothing round it. */
export function bareError(error: unknown): unknown {
  if (error instanceof NodeExecutionError) return error.cause;
  if (error instanceof GraphRecursionError) return Object.assign(error, { lc_error_code: "GRAPH_RECURSION_LIMIT" });
  return error;
}

/** A web stream that takes a chunk only when it is read, so that the run keeps pace with its reader. */
export function webStream<Chunk>(
  chunks: AsyncGenerator<unknown, void>,
  convert: (chunk: unknown) => unknown = (chunk) => chunk,
  lastFor?: (error: unknown) => unknown,
): IterableReadableStream<Chunk> {
  let isCancelled = false;
  // The first read starts the run, which belongs to the async context of the call and not of the reader.
  const next = AsyncResource.bind(() => chunks.next());
  const source: UnderlyingSource<Chunk> = {
    async pull(controller) {
      try {
        const { done, value } = await next();
        if (isCancelled) return;
        if (!done) return controller.enqueue(convert(value) as Chunk);
      } catch (error) {
        if (!lastFor || isCancelled) throw bareError(error);
        controller.enqueue(lastFor(bareError(error)) as Chunk);
      }
      controller.close();
    },
    async cancel() {
      isCancelled = true;
      await chunks.return();
    },
  };
  return new IterableReadableStream(source, { highWaterMark: 0 });
}

/** LangGraph's front ends read a message as its fields and its `type`. */
function flattenMessages(this: Record<string, unknown>, key: string, value: unknown): unknown {
  const original = this[key];
  if (!isBaseMessage(original)) return value;
  const { type, data } = original.toDict();
  return { ...data, type };
}

function serverSentEvent(name: string, json: string | undefined): Uint8Array {
  return new TextEncoder().encode(`event: ${name.replace(/[\r\n]/g, " ")}\ndata: ${json ?? "null"}\n\n`);
}

/** Each chunk as an event named after its mode and namespace. A failure is a last event, `error`. */
export function chunkEvents(chunks: AsyncGenerator<unknown, void>): IterableReadableStream<Uint8Array> {
  const encode = (chunk: unknown): Uint8Array => {
    const parts = chunk as unknown[];
    const [namespace, mode, data] = (parts.length === 3 ? parts : [[], ...parts]) as [string[], StreamMode, unknown];
    return serverSentEvent([mode, ...namespace].join("|"), JSON.stringify(data, flattenMessages));
  };
  return webStream(chunks, encode, (error) =>
    serverSentEvent(
      "error",
      JSON.stringify({ error: error instanceof Error ? error.name : "Error", message: messageOf(error) }),
    ),
  );
}

/** Each of LangChain's events as `data`, and then `end`. */
export function callbackEvents(events: AsyncGenerator<unknown, void>): IterableReadableStream<Uint8Array> {
  async function* encoded(): AsyncGenerator<unknown, void> {
    for await (const event of events) yield serverSentEvent("data", JSON.stringify(event));
    yield new TextEncoder().encode("event: end\n\n");
  }
  return webStream(Object.assign(encoded(), { return: () => events.return() }));
}
