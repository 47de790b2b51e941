import type { EntitySchema } from "typeorm";
import { hash } from "../../base/hash";
import { quote } from "../../base/message-text";
import { OwnTable } from "../../database/internal";
import type { Bind, Connection, Database } from "../../database/internal";
import { SerializationError } from "../../flows/index";
import type { Checkpoint, CheckpointTuple } from "../../flows/index";
import { asRecord, reading } from "../../flows/internal";
import type { Place, RecordCodec } from "../../flows/internal";
import { RecordChains } from "./record-chains";
import { escapeText } from "./stored-text";
import { parseJson, unstorable, writeValue } from "./stored-value";
import { HASH_LENGTH } from "./thread-entities";
import type { CheckpointRow, TaskRow } from "./thread-entities";
import type { Condition } from "./thread-table";

const LINK = ["id", "sequence", "record"] as const;
const LISTED = [...LINK, "parentId", "chain", "state", "metadata", "createdAt"] as const;

type NewCheckpoint = Pick<CheckpointRow, "id" | "sequence" | "chain" | "state" | "metadata" | "record"> & {
  readonly parentId: string | undefined;
};

export type Located = Pick<CheckpointRow, "id" | "sequence">;
type Listed = Pick<CheckpointRow, (typeof LISTED)[number]>;
type Chained = Pick<CheckpointRow, (typeof LINK)[number] | "chain">;
/** The least that a checkpoint is read from. */
export type Decodable = Chained & Pick<CheckpointRow, "metadata">;

export interface PageOptions {
  /** Only checkpoints with a lower sequence. */
  readonly before?: number | undefined;
  /** Only this checkpoint. */
  readonly id?: string | undefined;
  readonly limit: number;
}

export interface ListedCheckpoint {
  readonly row: Listed;
  /** Decoded when it is first read. */
  readonly tuple: CheckpointTuple;
}

export const hashOf = (...parts: string[]): string => hash(parts, HASH_LENGTH);

export function namespaceKey(namespace: string): string {
  return namespace && hashOf(namespace);
}

const titleOf =
  ({ threadId }: Place, { id }: Located) =>
  (): string =>
    `checkpoint ${quote(id)} of thread ${quote(threadId)}`;

/** Reads the tables of checkpoints and of tasks. Only a lease and `moveTo` add to them. */
export class CheckpointTable extends OwnTable<CheckpointRow> {
  readonly tasks: OwnTable<TaskRow>;
  /** The `chain` of each checkpoint that was read or stored, for its children. */
  readonly chains = new WeakMap<Checkpoint, number>();

  constructor(
    private readonly base: Database,
    schemas: { checkpoints: EntitySchema<CheckpointRow>; tasks: EntitySchema<TaskRow> },
    readonly codec: RecordCodec,
  ) {
    super(base, schemas.checkpoints, unstorable);
    this.tasks = new OwnTable(base, schemas.tasks, unstorable);
  }

  /** Holds in either table for the rows of one namespace. */
  within({ threadId, namespace }: Place, bind: Bind): string {
    const { names } = this;
    return `${names.threadId} = ${bind(escapeText(threadId))} AND ${names.namespaceKey} = ${bind(namespaceKey(namespace))}`;
  }

  /** A new checkpoint's columns, ready to bind. */
  valuesFor({ threadId, namespace }: Place, row: NewCheckpoint): { [Name in keyof CheckpointRow]?: unknown } {
    const { id, parentId, sequence, chain, state, metadata, record } = row;
    const now = this.toStored("createdAt", new Date());
    return {
      threadId: escapeText(threadId),
      namespaceKey: namespaceKey(namespace),
      sequence,
      id: escapeText(id),
      parentId: parentId === undefined ? null : escapeText(parentId),
      namespace: escapeText(namespace),
      chain,
      state: state === null ? null : escapeText(state),
      metadata: writeValue("metadata", metadata),
      record,
      createdAt: now,
      updatedAt: now,
    };
  }

  /** For a caller that has locked the thread and takes its lease away. */
  async insert(connection: Connection, values: ReturnType<CheckpointTable["valuesFor"]>): Promise<void> {
    await this.execute(connection, (bind) => this.insertSql(values, bind));
  }

  /** The checkpoint that has this id, or without one that was stored last. It may be soft-deleted. */
  async locate(connection: Connection, place: Place, id?: string, isFresh = false): Promise<Located | undefined> {
    const where: Condition = (bind) => (id === undefined ? "1 = 1" : `${this.names.id} = ${bind(escapeText(id))}`);
    const [record] = await this.records(
      connection,
      place,
      ["id", "sequence"],
      where,
      1,
      isFresh && connection.readView?.mayBeBehind,
    );
    return record && this.toRow(record);
  }

  /** A thread's checkpoints, newest first. */
  page(threadId: string, options: PageOptions): Promise<ListedCheckpoint[]> {
    return this.base.using(undefined, ({ connection }) =>
      this.pageOn(connection, { threadId, namespace: "" }, options),
    );
  }

  async pageOn(connection: Connection, place: Place, { id, before, limit }: PageOptions): Promise<ListedCheckpoint[]> {
    const { names } = this;
    const isListed: Condition = (bind) =>
      `${names.deletedAt} IS NULL` +
      (id === undefined ? "" : ` AND ${names.id} = ${bind(escapeText(id))}`) +
      (before === undefined ? "" : ` AND ${names.sequence} < ${bind(before)}`);
    // A reader takes no lock, so pruning may take a chain away between two of its statements.
    for (let triesLeft = 2; ; triesLeft--) {
      const records = await this.records(connection, place, LISTED, isListed, limit);
      if (records.length === 0) return [];
      const chains = await this.chainsOf(connection, place, records);
      if (triesLeft > 0 && !records.every((record) => chains.isComplete(record))) continue;
      const isLatest = id === undefined && before === undefined;
      const tasks = await this.tasksOf(connection, place, records, isLatest);
      return records.map((record) => this.toListed(place, record, chains, tasks.get(record.id) ?? []));
    }
  }

  /** All that it takes to read these rows. Their ids are as they are stored. */
  async chainsOf(connection: Connection, place: Place, records: readonly Chained[]): Promise<RecordChains> {
    const { sequence, chain } = this.names;
    const known = new RecordChains().add(records);
    const open = records.filter((record) => !known.isComplete(record));
    if (open.length === 0) return known;
    const starts = [...new Set(open.map((record) => record.chain))];
    const end = open.reduce((last, record) => Math.max(last, record.sequence), 0);
    const isEarlier = `${sequence} >= ${Math.min(...starts)} AND ${sequence} < ${end} AND ${chain} IN (${starts.join(", ")})`;
    return known.add(await this.records(connection, place, LINK, () => isEarlier));
  }

  /** Newest first, and as they are stored. */
  async records<Name extends keyof CheckpointRow>(
    connection: Connection,
    place: Place,
    properties: readonly Name[],
    where: Condition = () => "1 = 1",
    limit?: number,
    lock = false,
  ): Promise<Pick<CheckpointRow, Name>[]> {
    const tail = `ORDER BY ${this.names.sequence} DESC${limit === undefined ? "" : ` LIMIT ${limit}`}`;
    const sql: Condition = (bind) =>
      `SELECT ${this.select(properties)} FROM ${this.path} WHERE ${this.within(place, bind)} AND ${where(bind)} ${tail}` +
      (lock ? connection.dialect.lockClause : "");
    return (await this.execute(connection, sql)).records as CheckpointRow[];
  }

  /** The tasks' records by checkpoint, oldest first. The task that ended a step is in the record of the step's child. */
  async tasksOf(
    connection: Connection,
    place: Place,
    records: readonly Chained[],
    isLatest: boolean,
  ): Promise<Map<string, string[]>> {
    const { tasks, names } = this;
    const ids = (bind: Bind): string => records.map(({ id }) => bind(id)).join(", ");
    const own = await tasks.execute(
      connection,
      (bind) =>
        `SELECT ${tasks.select(["checkpointId", "sequence", "record"])} FROM ${tasks.path} ` +
        `WHERE ${this.within(place, bind)} AND ${tasks.names.checkpointId} IN (${ids(bind)}) ORDER BY ${tasks.names.id}`,
    );
    const later: Condition = (bind) =>
      `${names.sequence} > ${bind(records.at(-1)!.sequence)} AND ${names.parentId} IN (${ids(bind)})`;
    const children = isLatest ? records : await this.records(connection, place, [...LINK, "parentId"], later);

    const byCheckpoint = new Map<string, string[]>(records.map(({ id }) => [id, []]));
    const all = [...children, ...own.records] as (TaskRow & { parentId?: string })[];
    for (const { parentId, checkpointId, record } of all.sort((one, other) => one.sequence - other.sequence)) {
      byCheckpoint.get(parentId ?? checkpointId)?.push(record);
    }
    return byCheckpoint;
  }

  /** Reads a checkpoint from its row, its chain and its tasks' records. */
  decode(place: Place, stored: Decodable, chains: RecordChains, taskTexts: readonly string[]): CheckpointTuple {
    return reading(titleOf(place, stored), () => {
      // A damaged `metadata` is found here, though the record holds it too.
      const { id } = this.toRow({ id: stored.id, metadata: stored.metadata });
      const chain = chains.to(stored);
      const { record } = chain.at(-1)!;
      if (record.id !== id) throw new SerializationError(`Its record is that of checkpoint ${quote(record.id)}`);
      const tasks = taskTexts
        .map((text) => asRecord(parseJson("task's record", text)))
        .flatMap((holder) => ("of" in holder ? holder : (holder.finished ?? [])));
      const decoded = this.codec.decode(place, chain, tasks);
      this.chains.set(decoded.checkpoint, stored.chain);
      return decoded;
    });
  }

  private toListed(place: Place, stored: Listed, chains: RecordChains, taskTexts: string[]): ListedCheckpoint {
    const decode = (): CheckpointTuple => this.decode(place, stored, chains, taskTexts);
    let tuple: CheckpointTuple | undefined;
    return {
      row: reading(titleOf(place, stored), () => this.toRow(stored)),
      get tuple() {
        return (tuple ??= decode());
      },
    };
  }
}
