import { quote } from "../../base/message-text";
import { checkOptions } from "../../base/option-checks";
import { addTo } from "../add-to";
import { asThreadId } from "./place";
import type { SaverOptions } from "./record-codec";
import { RecordSaver, type RecordLog } from "./record-saver";
import type { StoredRecord } from "./stored-record";

/**
 * Keeps threads in this process. It stores and refuses the same values as every other saver.
 *
 * @example
 * ```ts
 * const remembering = (builder: StateGraph) => builder.compile({ checkpointer: new MemorySaver() });
 * ```
 */
export class MemorySaver extends RecordSaver {
  private readonly threads = new Map<string, Map<string, string[]>>();

  constructor(options: SaverOptions = {}) {
    checkOptions("MemorySaver", options, ["maxCheckpointBytes"]);
    super(options);
  }

  /** Rejects with `ThreadBusyError` while the thread runs. */
  async deleteThread(threadId: string): Promise<void> {
    const id = asThreadId(threadId);
    const lock = await this.acquire(id);
    this.threads.delete(id);
    await lock.release({ status: "finished" });
  }

  /** @internal */
  protected open(threadId: string, namespace: string): RecordLog {
    const texts = this.threads.get(threadId)?.get(namespace) ?? [];
    return {
      length: texts.length,
      title: `thread ${quote(threadId)}`,
      read: (index) => ({ record: JSON.parse(texts[index]!) as StoredRecord, bytes: Buffer.byteLength(texts[index]!) }),
    };
  }

  /** @internal */
  protected append(threadId: string, namespace: string, text: string): void {
    let thread = this.threads.get(threadId);
    if (!thread) this.threads.set(threadId, (thread = new Map()));
    addTo(thread, namespace, text);
  }
}
