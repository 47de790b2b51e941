import { kindNamed } from "../values/kind-registry";
import { isLangChainMessage } from "../values/langchain-message";
import type { PlainObject } from "../values/plain-object";
import type { MessageFeed } from "./message-feed";

/** LangChain's chunk for a token that a model has reported as bare text. */
function chunkOf(content: string): PlainObject {
  return kindNamed("langchain:AIMessageChunk")!.revive({ content, lc_kwargs: ["content"] }) as PlainObject;
}

/** A LangChain callback handler that makes chat models stream, and passes on their tokens. */
export function modelHandler(feed: MessageFeed): object {
  const calls = new Map<string, { send: (chunk: object) => void; id?: string }>();
  const end = (runId: string, message: unknown): void => {
    if (calls.delete(runId)) feed.modelEnds(message);
  };
  return {
    name: "model_state_graph_messages",
    lc_prefer_streaming: true,
    awaitHandlers: true,
    handleChatModelStart(
      _model: unknown,
      _input: unknown,
      runId: string,
      _parent: unknown,
      _extra: unknown,
      tags: string[] = [],
      metadata: PlainObject = {},
    ): void {
      const send = feed.modelStarts(tags, metadata);
      if (send) calls.set(runId, { send });
    },
    handleLLMNewToken(
      token: string,
      _index: unknown,
      runId: string,
      _parent: unknown,
      _tags: unknown,
      fields?: { chunk?: { message?: PlainObject } },
    ): void {
      const call = calls.get(runId);
      if (!call) return;
      const chunk = fields?.chunk?.message ?? chunkOf(token);
      call.id ??= (chunk.id as string | undefined) ?? `run-${runId}`;
      // LangChain gives a chunk without an id that of its run, though the message will have the first chunk's.
      if ((chunk.id ?? `run-${runId}`) === `run-${runId}`) chunk.id = call.id;
      if (isLangChainMessage(chunk)) chunk.lc_kwargs.id = chunk.id;
      call.send(chunk);
    },
    handleLLMEnd(output: { generations?: { message?: PlainObject }[][] }, runId: string): void {
      const call = calls.get(runId);
      const message = output.generations?.[0]?.[0]?.message;
      if (call && message && call.id === undefined) call.send(message);
      end(runId, message);
    },
    handleLLMError: (_error: unknown, runId: string): void => end(runId, undefined),
  };
}
