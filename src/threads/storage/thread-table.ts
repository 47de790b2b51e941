import type { EntitySchema, ObjectLiteral } from "typeorm";
import { quote } from "../../base/message-text";
import { OwnTable } from "../../database/internal";
import type { Bind, Connection, Database } from "../../database/internal";
import { SerializationError } from "../../flows/index";
import { reading } from "../../flows/internal";
import { ID_LENGTH, storeContext } from "../../guard/internal";
import { currentContext } from "../../rules/write-context";
import { hasEnded, StateGraphThread, THREAD_STATUSES } from "../thread";

import { failureFrom } from "../thread-failure";
import { checkLength, escapeText } from "./stored-text";
import { unstorable } from "./stored-value";
import type { ThreadRow } from "./thread-entities";

type Column = keyof ThreadRow;
type Picked<Name extends Column> = Pick<ReadThread, Name | "isHeld">;
type Identified = readonly { readonly id: string }[];
type Table = Pick<ThreadTable, "path" | "execute">;

/** A thread as it was read. `isHeld` says that its lease had not run out. */
export type ReadThread = ThreadRow & { isHeld: boolean };

/** New values for some columns. A function gives SQL. */
export type ThreadChanges = { [Name in keyof ThreadRow]?: ThreadRow[Name] | (() => string) };
export type Condition = (bind: Bind) => string;

export const NO_LEASE = { leaseToken: null, leaseExpiresAt: null } as const;

/** The columns that go with a status. A thread that has ended makes room for its subject's next. */
export function inStatus(status: ThreadRow["status"]): Partial<ThreadRow> {
  const cleared = { status, error: null, wakeAt: null, finishedAt: null };
  return hasEnded(cleared) ? { ...cleared, finishedAt: new Date(), activeKey: null } : cleared;
}

/** A thread that is yet to be stored, in the caller's tenant. */
export function newThread(id: string, values: Partial<ThreadRow>): ThreadRow {
  const now = new Date();
  const { tenant } = storeContext({ tenant: currentContext().tenant });
  return {
    id: checkLength("thread_id", id, ID_LENGTH),
    graphName: null,
    threadableType: null,
    threadableId: null,
    tenant: tenant && checkLength("tenant", tenant, ID_LENGTH),
    currentState: null,
    status: "ready",
    error: null,
    metadata: {},
    wakeAt: null,
    startedAt: now,
    finishedAt: null,
    createdAt: now,
    updatedAt: now,
    deletedAt: null,
    activeKey: null,
    ...NO_LEASE,
    revision: 0,
    turn: 0,
    waitedIn: null,
    input: null,
    ...values,
  };
}

/** Holds if a column of text has one of these values. */
export function among(name: string, values: readonly (string | number)[]): Condition {
  if (values.length === 0) return () => "0 = 1";
  return (bind) => `${name} IN (${values.map((value) => bind(escapeText(String(value)))).join(", ")})`;
}

/** Gives the number of rows that it deleted. */
export async function deleteFrom(table: Table, connection: Connection, where: Condition): Promise<number> {
  return (await table.execute(connection, (bind) => `DELETE FROM ${table.path} WHERE ${where(bind)}`)).affected ?? 0;
}

/** The statements on the table of threads. */
export class ThreadTable extends OwnTable<ThreadRow> {
  /** SQL for the database's clock. */
  readonly now: string;
  private readonly shown: readonly Column[];
  private readonly loaded: readonly Column[];

  constructor(database: Database, schema: EntitySchema<ThreadRow>) {
    super(database, schema, unstorable);
    const columns = Object.keys(schema.options.columns) as Column[];
    this.now = database.dialect.nowMs;
    this.shown = columns.filter((name) => schema.options.columns[name]!.select !== false);
    this.loaded = columns.filter((name) => name !== "leaseExpiresAt");
  }

  /** The entity that users get, without the columns that are ours alone. */
  toThread(row: ThreadRow): StateGraphThread {
    const thread: ObjectLiteral = new StateGraphThread();
    for (const name of this.shown) thread[name] = row[name];
    return thread as StateGraphThread;
  }

  withId(id: string): Condition {
    return (bind) => `${this.names.id} = ${bind(escapeText(id))}`;
  }

  withIds(rows: Identified): Condition {
    const ids = rows.map(({ id }) => id);
    return among(this.names.id, ids);
  }

  async find(connection: Connection, where: Condition, lock = false): Promise<ReadThread | undefined> {
    const [record] = await this.records(connection, this.loaded, where, lock ? connection.dialect.lockClause : "");
    return record && this.hydrate(record);
  }

  /** Reads only the named columns, so that it works on a thread whose values are damaged. */
  async pick<Name extends Column>(
    connection: Connection,
    names: readonly Name[],
    where: Condition,
    tail = "",
  ): Promise<Picked<Name>[]> {
    return (await this.records(connection, names, where, tail)).map((record) => this.toRead(record));
  }

  /** As `pick`, and locks the threads in the order of their ids. */
  lock<Name extends Column>(connection: Connection, names: readonly Name[], rows: Identified): Promise<Picked<Name>[]> {
    const tail = ` ORDER BY ${this.names.id}${connection.dialect.lockClause}`;
    return this.pick(connection, names, this.withIds(rows), tail);
  }

  /** One damaged thread must not hide the others, so it is listed with the damage as its error. */
  async list(connection: Connection, where: Condition, limit: number, lock = false): Promise<ThreadRow[]> {
    const { names } = this;
    const order = ` ORDER BY ${names.createdAt} DESC, ${names.id} DESC LIMIT ${limit}${lock ? connection.dialect.lockClause : ""}`;
    return (await this.records(connection, this.shown, where, order)).map((record) => {
      try {
        return this.hydrate(record);
      } catch (error) {
        if (!(error instanceof SerializationError)) throw error;
        return { ...this.toRead({ ...record, metadata: null, error: null }), metadata: {}, error: failureFrom(error) };
      }
    });
  }

  /** Gives false if the id or the subject is taken. */
  async insert(connection: Connection, row: ThreadChanges): Promise<boolean> {
    const { path, names } = this;
    const properties = Object.keys(row) as Column[];
    const { affected } = await this.execute(connection, (bind) => {
      const values = properties.map((name) => this.sqlFor(row, name, bind));
      return connection.dialect.skipExisting(
        `INSERT INTO ${path} (${properties.map((name) => names[name]).join(", ")}) VALUES (${values.join(", ")})`,
      );
    });
    return affected === 1;
  }

  /** Gives whether any row matched. The revision makes each a changed row, which is all that MariaDB may count. */
  async update(connection: Connection, where: Condition, changes: ThreadChanges): Promise<boolean> {
    return Boolean((await this.execute(connection, (bind) => this.updateSql(where, changes, bind))).affected);
  }

  updateSql(where: Condition, changes: ThreadChanges, bind: Bind): string {
    const { path, names } = this;
    const all: ThreadChanges = { updatedAt: new Date(), ...changes, revision: () => `${names.revision} + 1` };
    const list = (Object.keys(all) as Column[]).map((name) => `${names[name]} = ${this.sqlFor(all, name, bind)}`);
    return `UPDATE ${path} SET ${list.join(", ")} WHERE ${where(bind)}`;
  }

  private sqlFor(changes: ThreadChanges, name: Column, bind: Bind): string {
    const value = changes[name];
    if (value === null) return "NULL";
    return typeof value === "function" ? value() : bind(this.toStored(name, value));
  }

  private async records(
    connection: Connection,
    columns: readonly Column[],
    where: Condition,
    tail: string,
  ): Promise<ObjectLiteral[]> {
    const held = `CASE WHEN ${this.names.leaseExpiresAt} > ${this.now} THEN 1 ELSE 0 END AS held`;
    const sql: Condition = (bind) =>
      `SELECT ${this.select(columns)}, ${held} FROM ${this.path} WHERE ${where(bind)}${tail}`;
    return (await this.execute(connection, sql)).records as ObjectLiteral[];
  }

  private toRead({ held, ...record }: ObjectLiteral): ReadThread {
    return Object.assign(this.toRow(record), { isHeld: Number(held) === 1 });
  }

  private hydrate(record: ObjectLiteral): ReadThread {
    return reading(
      () => `thread ${quote(record.id)}`,
      () => {
        const row = this.toRead(record);
        if (THREAD_STATUSES.includes(row.status)) return row;
        throw new SerializationError(`Its status, ${quote(row.status)}, is not one that this release knows`);
      },
    );
  }
}
