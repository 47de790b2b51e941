import { isRecord } from "../../base/option-checks";
import { Overwrite } from "../channels/overwrite";
import { withHandlers } from "../langchain/callbacks";
import { currentScope } from "../nodes/task-scope";
import type { NodeConfig, RunOptions } from "../running/run-options";
import { isMessage } from "../state/message";
import type { Write } from "../state/state";
import { copyValue } from "../values/copy-value";
import type { PlainObject } from "../values/plain-object";
import { sameValue } from "../values/same-value";
import type { ChunkStream } from "./chunk-stream";
import { modelHandler } from "./model-handler";

const SILENT_TAGS = ["nostream", "langsmith:nostream"];

const idOf = (message: unknown): unknown => (isRecord(message) ? message.id : undefined);
const itemsOf = (value: unknown): unknown[] => (Array.isArray(value) ? value : [value]);

/** Feeds the `messages` stream from one attempt: with tokens while it runs, and then with the other messages that it wrote. */
export class MessageFeed {
  /** Added to each chunk's tags. */
  tags: readonly string[] = [];
  /** Whether the tokens of LangChain models are passed on. */
  streamsModels = true;
  /** How many LangChain models have begun to stream, and how many of those have ended. */
  readonly models = { started: 0, ended: 0 };
  /** Set when the attempt ends. Later chunks are dropped. */
  closed = false;

  constructor(
    private readonly streams: readonly ChunkStream[],
    private readonly namespace: string,
    private readonly config: NodeConfig & RunOptions,
    private readonly input: PlainObject,
    /** Which written values are sent. LangGraph.js sends only LangChain's messages. */
    private readonly isSent: (value: unknown) => boolean,
  ) {
    config.callbacks = withHandlers(config.callbacks, [modelHandler(this)]);
  }

  send(
    chunk: object,
    tags: readonly string[] = this.config.tags,
    metadata?: PlainObject,
    streams = this.streams,
  ): void {
    if (this.closed) return;
    const allTags = [...new Set([...tags, ...this.tags])];
    if (allTags.some((tag) => SILENT_TAGS.includes(tag))) return;
    for (const stream of streams) {
      const origin = { ...metadata, ...this.config.metadata, tags: allTags.slice() };
      stream.push(this.namespace, "messages", [copyValue(chunk), origin]);
    }
    this.markSent(chunk);
  }

  /** Keeps a message whose tokens were streamed from being sent again whole. */
  markSent(message: unknown): void {
    const id = idOf(message);
    if (id !== undefined) for (const stream of this.streams) stream.messageIds.add(id);
  }

  /** Gives the function that takes this call's chunks, or nothing if the call is not to be streamed. */
  modelStarts(tags: string[], metadata: PlainObject): ((chunk: object) => void) | undefined {
    // A model in a subgraph finds this feed too, if the subgraph's chunks are not being streamed.
    const isOwn = (currentScope()?.attempt.config ?? this.config) === this.config;
    if (!isOwn || !this.streamsModels || tags.some((tag) => SILENT_TAGS.includes(tag))) return undefined;
    this.models.started++;
    return (chunk) => this.send(chunk, tags, metadata);
  }

  modelEnds(message: unknown): void {
    this.models.ended++;
    this.markSent(message);
  }

  /** Sends the messages that the attempt wrote, unless they were streamed or were in its input. */
  sendWritten(writes: readonly Write[]): void {
    let given: Set<unknown> | undefined;
    for (const [key, value] of writes) {
      const before = itemsOf(Object.hasOwn(this.input, key) ? this.input[key] : []);
      itemsOf(Overwrite.isInstance(value) ? value.__overwrite__ : value).forEach((message, index) => {
        if (!isMessage(message) || !this.isSent(message) || message.role === "remove") return;
        given ??= new Set(Object.values(this.input).flatMap(itemsOf).map(idOf));
        if (message.id === undefined ? sameValue(before[index], message) : given.has(message.id)) return;
        const unaware = this.streams.filter((stream) => !stream.messageIds.has(message.id));
        this.send(message, this.config.tags, {}, unaware);
      });
    }
  }
}
