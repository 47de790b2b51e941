import { promises as fs, readdirSync, readFileSync } from "node:fs";
import { join, resolve } from "node:path";
import { messageOf, printable, quote } from "../../base/message-text";
import { checkArgument, checkOptions } from "../../base/option-checks";
import { SerializationError } from "../values/serialization-error";
import { ThreadBusyError } from "../flow-errors";
import { uniqueId } from "../unique-id";
import { fingerprint } from "../values/fingerprint";
import { createFile, createFolder, hasCode, syncFolder } from "./create-file";
import { fileFormat, type FileFormat } from "./file-format";
import { asThreadId } from "./place";
import type { SaverOptions } from "./record-codec";
import { RecordSaver, type RecordLog } from "./record-saver";
import { asRecord, type Sized, type StoredRecord } from "./stored-record";
import { ThreadLocks, type AcquireOptions, type ThreadLock } from "./thread-lock";

export interface FileSaverOptions extends SaverOptions {
  /** `"json"` by default. `"yaml"` needs the package `yaml`. */
  format?: "json" | "yaml" | undefined;
}

const OPTIONS = ["format", "maxCheckpointBytes"];
const DIRECTORY = { text: "the path of a directory", fits: (path: unknown) => typeof path === "string" && path !== "" };

/** By folder, so that all savers of one directory share them. */
const locks = new ThreadLocks();

/** Recognisable, and safe and distinct on any file system, whatever the text. */
function folderName(text: string): string {
  return `${text.slice(0, 40).replace(/[^a-z\d-]/gi, "_")}-${fingerprint(text)}`;
}

/**
 * Keeps each thread in a folder of numbered files. A file is written once, and appears whole or not at all.
 *
 * @example
 * ```ts
 * const durable = (builder: StateGraph) => builder.compile({ checkpointer: new FileSaver("./threads") });
 * ```
 */
export class FileSaver extends RecordSaver {
  private readonly directory: string;
  private readonly format: FileFormat;
  /** For each thread that is locked, how many files each of its folders should have. Any more are another process's. */
  private readonly expected = new Map<string, Map<string, number>>();
  /** By folder. */
  private readonly writers = new ThreadLocks();

  constructor(directory: string, options?: FileSaverOptions);
  constructor(options: FileSaverOptions & { directory: string });
  constructor(first: string | (FileSaverOptions & { directory: string }), second?: FileSaverOptions) {
    const options = typeof first === "object" ? { ...first } : { ...second, directory: first };
    if (second !== undefined) checkOptions("FileSaver", second, OPTIONS);
    checkOptions("FileSaver", options, [...OPTIONS, "directory"]);
    super(options);
    checkArgument("directory", options.directory, DIRECTORY, { opening: () => "FileSaver needs", stop: "" });
    this.directory = resolve(options.directory);
    this.format = fileFormat(options.format ?? "json");
  }

  override async acquire(threadId: string, options?: AcquireOptions): Promise<ThreadLock> {
    const lock = await locks.acquire(threadId, options, this.folderOf(threadId, ""));
    this.expected.set(threadId, new Map());
    return {
      release: (outcome) => {
        this.expected.delete(threadId);
        return lock.release(outcome);
      },
    };
  }

  /** Rejects with `ThreadBusyError` while the thread runs. */
  async deleteThread(threadId: string): Promise<void> {
    const id = asThreadId(threadId);
    const lock = await this.acquire(id);
    // Moved first, so that a crash cannot leave half a thread.
    const removed = join(this.directory, `.${uniqueId()}.tmp`);
    try {
      await fs.rename(this.folderOf(id, ""), removed);
      await syncFolder(this.directory);
      await fs.rm(removed, { recursive: true });
    } catch (error) {
      if (!hasCode(error, "ENOENT")) throw error;
    } finally {
      await lock.release({ status: "finished" });
    }
  }

  /** @internal */
  protected open(threadId: string, namespace: string): RecordLog {
    const folder = this.folderOf(threadId, namespace);
    const length = this.count(folder);
    const expected = this.expected.get(threadId);
    if (expected && !expected.has(folder)) expected.set(folder, length);
    return {
      length,
      title: `thread ${quote(threadId)} in ${printable(folder)}`,
      read: (index) => this.read(this.fileOf(folder, index)),
    };
  }

  /** @internal */
  protected async append(threadId: string, namespace: string, json: string): Promise<void> {
    const folder = this.folderOf(threadId, namespace);
    const text = this.format.fromJson(json);
    await this.writers.inOrder(folder, async () => {
      const expected = this.expected.get(threadId);
      const index = expected?.get(folder) ?? this.count(folder);
      if (index === 0) await createFolder(folder);
      await createFile(this.fileOf(folder, index), text).catch((error: unknown) => {
        if (!hasCode(error, "EEXIST")) throw error;
        throw new ThreadBusyError(threadId, "Another process has written to it, so this run stops");
      });
      expected?.set(folder, index + 1);
    });
  }

  private read(path: string): Sized<StoredRecord> {
    try {
      const bytes = readFileSync(path);
      const text = new TextDecoder("utf-8", { fatal: true }).decode(bytes);
      return { record: asRecord(this.format.parse(text)), bytes: bytes.length };
    } catch (cause) {
      throw new SerializationError(printable(`Cannot read the checkpoint file ${path}. ${messageOf(cause)}`), {
        cause,
      });
    }
  }

  /** One more than the highest number, so that a missing file is noticed when it is needed. */
  private count(folder: string): number {
    let count = 0;
    try {
      for (const name of readdirSync(folder)) {
        const [, number, extension] = /^(\d{8})\.(json|yaml)$/.exec(name) ?? [];
        if (number === undefined) continue;
        if (extension !== this.format.extension) {
          throw new SerializationError(
            `The thread in ${printable(folder)} is stored as ${extension}. Give FileSaver that format`,
          );
        }
        count = Math.max(count, Number(number) + 1);
      }
    } catch (error) {
      if (!hasCode(error, "ENOENT")) throw error;
    }
    return count;
  }

  private folderOf(threadId: string, namespace: string): string {
    return join(this.directory, folderName(threadId), namespace && folderName(namespace));
  }

  private fileOf(folder: string, index: number): string {
    return join(folder, `${String(index).padStart(8, "0")}.${this.format.extension}`);
  }
}
