import { quote } from "../../base/message-text";
import { addTo } from "../add-to";
import { reading, SerializationError } from "../values/serialization-error";
import { decodeValue } from "../values/decode-value";
import { BaseSaver, type ListOptions, type PutDetails, type TaskWrites, type WriteDetails } from "./base-saver";
import { asMetadata } from "./check-checkpoint";
import type { Checkpoint, CheckpointConfig, CheckpointMetadata, CheckpointTuple } from "./checkpoint";
import { matchesFilter } from "./matches-filter";
import { checkpointConfig, placeOf, taskPlaceOf } from "./place";
import { RecordCodec, type SaverOptions } from "./record-codec";
import { chainTo, type CheckpointRecord, type Sized, type StoredRecord, type StoredTask } from "./stored-record";

/** The records of one namespace of a thread, in the order in which they were stored. */
export interface RecordLog {
  readonly length: number;
  /** Names the log in messages. */
  readonly title: string;
  read(index: number): Sized<StoredRecord>;
}

/** A checkpoint's record. `age` is how many others were stored after it. */
type Logged = Sized<CheckpointRecord> & { readonly age: number };

/** Reads a log from its end, and no further than it is asked to. */
class LogReader {
  private readonly checkpoints: Logged[] = [];
  private readonly byId = new Map<string, Logged>();
  /** By checkpoint, the latest first. */
  private readonly tasks = new Map<string, StoredTask[]>();
  private unread: number;

  constructor(private readonly log: RecordLog) {
    this.unread = log.length;
  }

  at(age: number): Logged | undefined {
    while (age >= this.checkpoints.length && this.unread > 0) this.readOne();
    return this.checkpoints[age];
  }

  find(id: string): Logged | undefined {
    while (!this.byId.has(id) && this.unread > 0) this.readOne();
    return this.byId.get(id);
  }

  tasksOf(id: string): StoredTask[] {
    return this.tasks.get(id)?.toReversed() ?? [];
  }

  readonly parentOf = ({ record, age }: Logged): Logged => {
    const parent = this.find(record.parent!);
    if (parent && parent.age > age) return parent;
    throw new SerializationError(`Its parent ${quote(record.parent)} is missing`);
  };

  private readOne(): void {
    const { record, bytes } = this.log.read(--this.unread);
    if ("of" in record) return addTo(this.tasks, record.of, record);
    if (record.finished && record.parent) addTo(this.tasks, record.parent, record.finished);
    if (this.byId.has(record.id)) return;
    const logged = { record, bytes, age: this.checkpoints.length };
    this.checkpoints.push(logged);
    this.byId.set(record.id, logged);
  }
}

/** A saver over logs of JSON records that only ever grow. */
export abstract class RecordSaver extends BaseSaver {
  private readonly codec: RecordCodec;

  constructor(options?: SaverOptions) {
    super();
    this.codec = new RecordCodec(options);
  }

  /** @internal */
  protected abstract open(threadId: string, namespace: string): RecordLog;

  /** @internal */
  protected abstract append(threadId: string, namespace: string, text: string): void | Promise<void>;

  async getTuple(config: CheckpointConfig): Promise<CheckpointTuple | undefined> {
    const [tuple] = this.tuples(config, { limit: 1 });
    return tuple;
  }

  /** The checkpoint alone, of what `getTuple` gives. */
  async get(config: CheckpointConfig): Promise<Checkpoint | undefined> {
    return (await this.getTuple(config))?.checkpoint;
  }

  async *list(config: CheckpointConfig, options: ListOptions = {}): AsyncGenerator<CheckpointTuple> {
    yield* this.tuples(config, options);
  }

  async put(
    config: CheckpointConfig,
    checkpoint: Checkpoint,
    metadata: CheckpointMetadata,
    details?: PutDetails,
  ): Promise<CheckpointConfig> {
    const place = placeOf(config);
    const { text } = this.codec.encodeCheckpoint(checkpoint, metadata, place.id, details);
    const appending = this.append(place.threadId, place.namespace, text);
    if (appending) await appending;
    return checkpointConfig(place, checkpoint.id);
  }

  async putWrites(config: CheckpointConfig, writes: TaskWrites, taskId: string, details?: WriteDetails): Promise<void> {
    const { threadId, namespace, id } = taskPlaceOf(config);
    await this.append(threadId, namespace, this.codec.encodeWrites(id, taskId, writes, details?.base));
  }

  private *tuples(config: CheckpointConfig, options: ListOptions): Generator<CheckpointTuple> {
    const { filter, before, limit = Infinity } = options;
    const place = placeOf(config);
    const log = this.open(place.threadId, place.namespace);
    const reader = new LogReader(log);
    const beforeId = before?.configurable?.checkpoint_id;
    const first = beforeId === undefined ? 0 : (reader.find(beforeId)?.age ?? Infinity) + 1;
    const only = place.id === undefined ? undefined : (reader.find(place.id)?.age ?? -1);

    for (let age = Math.max(first, only ?? 0), left = limit; left > 0 && age <= (only ?? Infinity); age++) {
      const logged = reader.at(age);
      if (!logged) return;
      const { id, metadata } = logged.record;
      const title = (): string => `checkpoint ${quote(id)} of ${log.title}`;
      if (filter && !reading(title, () => matchesFilter(asMetadata(decodeValue(metadata)), filter))) continue;
      left--;
      yield reading(title, () => this.codec.decode(place, chainTo(logged, reader.parentOf), reader.tasksOf(id)));
    }
  }
}
