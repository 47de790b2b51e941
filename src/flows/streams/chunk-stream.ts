import { oneOf } from "../../base/expectations";
import { InvalidArgumentError } from "../../base/invalid-argument-error";
import { checkArgument, PLAIN } from "../../base/option-checks";
import { abortError, Halt } from "../nodes/halt";
import { STREAM_MODES, type StreamMode } from "../running/run-options";

const MODE = oneOf(STREAM_MODES);

/** The chunks of a run on their way to one reader. The run starts at the first read, and waits for the reader between steps. */
export class ChunkStream {
  readonly modes: ReadonlySet<StreamMode>;
  readonly subgraphs: boolean;
  /** Whether it shows the keys that the graph's output schema leaves out. */
  readonly showsAllKeys: boolean;
  /** Halts when the reader leaves. */
  readonly left = new Halt();
  /** The ids of the messages that it has carried. */
  readonly messageIds = new Set<unknown>();
  private readonly namesMode: boolean;
  private chunks: unknown[] = [];
  private wakeReader: (() => void) | undefined;
  private demand: { promise: Promise<void>; resolve: () => void } | undefined;

  constructor(streamMode: StreamMode | readonly StreamMode[], subgraphs: boolean, showsAllKeys: boolean) {
    this.showsAllKeys = showsAllKeys;
    const modes = [streamMode].flat();
    if (modes.length === 0) throw new InvalidArgumentError("streamMode", "streamMode must name at least one mode");
    for (const mode of modes) checkArgument("streamMode", mode, MODE, PLAIN);
    this.modes = new Set(modes);
    this.namesMode = Array.isArray(streamMode);
    this.subgraphs = subgraphs;
  }

  push(namespace: string, mode: StreamMode, chunk: unknown): void {
    if (this.left.halted) return;
    const parts = this.namesMode ? [mode, chunk] : [chunk];
    if (this.subgraphs) parts.unshift(namespace === "" ? [] : namespace.split("|"));
    this.chunks.push(parts.length === 1 ? chunk : parts);
    this.wake();
  }

  /** A promise to wait for, unless the reader has taken every chunk and is asking for more. */
  drained(): Promise<void> | undefined {
    if (this.wakeReader ?? this.left.halted) return undefined;
    if (!this.demand) {
      let resolve!: () => void;
      this.demand = { promise: new Promise((done) => (resolve = done)), resolve };
    }
    return this.demand.promise;
  }

  leave(): void {
    this.left.halt(abortError("The stream's reader has left"));
  }

  /** The reader's side. Leaving it stops the run, and returns once the thread is free. */
  read(start: () => Promise<unknown>): AsyncGenerator<unknown, void> {
    const reader = this.chunksOf(start);
    const close = reader.return.bind(reader);
    // A generator queues `return` behind a pending `next`, which would wait for a node that is still working.
    reader.return = (value) => (this.leave(), close(value));
    return reader;
  }

  private async *chunksOf(start: () => Promise<unknown>): AsyncGenerator<unknown, void> {
    let end: { failed: boolean; error?: unknown } | undefined;
    const finish = (outcome: typeof end): void => {
      end = outcome;
      this.wake();
    };
    const running = start().then(
      () => finish({ failed: false }),
      (error: unknown) => finish({ failed: !this.left.halted || error !== this.left.reason, error }),
    );
    try {
      while (this.chunks.length > 0 || !end) {
        const ready = this.chunks;
        this.chunks = [];
        for (const chunk of ready) yield chunk;
        if (ready.length === 0) await this.nextChunk();
      }
      if (end.failed) throw end.error;
    } finally {
      if (!end) this.leave();
      await running;
    }
  }

  private nextChunk(): Promise<void> {
    this.demand?.resolve();
    this.demand = undefined;
    return new Promise((resolve) => (this.wakeReader = resolve));
  }

  private wake(): void {
    this.wakeReader?.();
    this.wakeReader = undefined;
  }
}
