import type { EntityMetadata } from "typeorm";
import type { Connection } from "../database/internal";
import { RowNotFoundError } from "../guard/index";
import type { Key, StatusField } from "../guard/internal";
import type { AnyFlow, RegisteredFlow } from "./flow-registry";
import { giveUpOn } from "./inbox/family";
import type { CheckpointTable } from "./storage/checkpoint-table";
import { escapeText } from "./storage/stored-text";
import type { ThreadRow } from "./storage/thread-entities";
import type { Condition } from "./storage/thread-table";
import { SubjectTable } from "./subjects/subject-table";
import type { StateGraphThread } from "./thread";
import type { ThreadListener } from "./thread-store";
import type { Threads } from "./threads";

type ListedFlow = Pick<RegisteredFlow, "name" | "definition" | "compiled">;

export const flowsOf = (threads: Threads | undefined): ListedFlow[] => threads?.flows.all() ?? [];

/** Throws unless it is registered. */
export const flowNamed = (threads: Threads, flow: AnyFlow): ListedFlow => threads.flows.get(flow);

export const addListener = (threads: Threads, listener: ThreadListener): void =>
  void threads.store.listeners.push(listener);

export const checkpointsOf = (threads: Threads): Pick<CheckpointTable, "page"> => threads.store.checkpoints;

export const giveUpThread = (threads: Threads, id: string, error: unknown): Promise<void> =>
  giveUpOn(threads.store, id, error);

/** `pass` puts `context.now` ahead, and brings the deadlines of `receive` nearer. Meanwhile no retry waits. */
export async function whileTimePasses<Result>(
  threads: Threads | undefined,
  work: (pass: (ms: number) => Promise<void>) => Promise<Result>,
): Promise<Result> {
  if (!threads) return work(() => Promise.resolve());
  const { store } = threads;
  const { clock, inbox, database } = store;
  clock.isAdvancing = true;
  try {
    return await work(async (ms) => {
      clock.aheadMs += ms;
      if (inbox) await store.on(database.runnerFor(undefined), (connection) => inbox.passTime(connection, ms));
    });
  } finally {
    clock.isAdvancing = false;
  }
}

/** The column that a flow drives, if it is registered and drives one. */
export function drivenFieldOf(threads: Threads | undefined, flow: string | null): StatusField | undefined {
  return threads?.flows.find(flow)?.bound?.machine?.statusField;
}

/** For a thread that has a subject. `entityId` is missing if the row is gone. */
export async function lockSubject(
  threads: Threads,
  connection: Connection,
  { graphName, threadableType, threadableId }: StateGraphThread,
): Promise<{ metadata: EntityMetadata; key: Key; entityId: unknown }> {
  const { store, flows } = threads;
  const table =
    flows.get(graphName).bound?.drivenTable ??
    (await SubjectTable.stored(store.database, connection, threadableType!, threadableId!));
  const { metadata } = table;
  const key = table.keyFrom(threadableId!);
  const subject = await table
    .read(connection, key, true)
    .catch((error: unknown) => (error instanceof RowNotFoundError ? undefined : Promise.reject(error)));
  const columns = metadata.primaryColumns;
  const entityId: unknown = subject && (columns.length === 1 ? columns[0]!.getEntityValue(subject.ids) : subject.ids);
  return { metadata, key, entityId };
}

export type ThreadGroup = Pick<ThreadRow, "status" | "currentState"> & { total: number };

function visible({ store }: Threads, column: "id" | "graphName", value: string, tenant: string | undefined): Condition {
  const { names } = store.threads;
  return (bind) =>
    `${names[column]} = ${bind(escapeText(value))} AND ${names.deletedAt} IS NULL` +
    (tenant === undefined ? "" : ` AND ${names.tenant} = ${bind(escapeText(tenant))}`);
}

/** Unlike `threads.get`, it also gives a damaged thread, with the damage as its error. */
export async function findThread(
  threads: Threads,
  id: string,
  tenant: string | undefined,
): Promise<ThreadRow | undefined> {
  const where = visible(threads, "id", id, tenant);
  return (await threads.store.on(undefined, (connection) => threads.store.threads.list(connection, where, 1)))[0];
}

/** The ids of those that are stored as running, although their lease has run out. @internal */
export async function abandonedAmong({ store }: Threads, listed: readonly StateGraphThread[]): Promise<Set<string>> {
  const { threads } = store;
  const running = listed.filter(({ status }) => status === "running");
  if (running.length === 0) return new Set();
  const rows = await store.on(undefined, (connection) =>
    threads.pick(connection, ["id", "status"], threads.withIds(running)),
  );
  return new Set(rows.filter(({ status, isHeld }) => status === "running" && !isHeld).map(({ id }) => id));
}

/** This reads all the threads of the flow. */
export async function countThreads(threads: Threads, flow: string, tenant: string | undefined): Promise<ThreadGroup[]> {
  const table = threads.store.threads;
  const where = visible(threads, "graphName", flow, tenant);
  const sql: Condition = (bind) =>
    `SELECT ${table.select(["status", "currentState"])}, COUNT(*) AS total FROM ${table.path} ` +
    `WHERE ${where(bind)} GROUP BY ${table.names.status}, ${table.names.currentState}`;
  const groups = await threads.store.on(undefined, (connection) => table.read(connection, sql));
  return groups.map((group) => ({ ...group, total: Number(Reflect.get(group, "total")) }));
}
