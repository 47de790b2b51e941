import { EntitySchema } from "typeorm";
import { hash } from "../../base/hash";
import { dialectForList } from "../../database/internal";
import type { Dialect, EntityListOptions } from "../../database/internal";
import { ID_LENGTH } from "../../guard/internal";

export const WORK_KINDS = ["message", "timer", "thread"] as const;
export type WorkKind = (typeof WORK_KINDS)[number];

/** A row of the entity `StateGraphWork`. Times are milliseconds since 1970, by the database's clock. */
export interface StoredWork {
  /** Given under the lock of the row that caused it, so it is the true order of a lane. */
  id: number;
  /** Random. With `id` it makes a name that no other database has used. */
  nonce: string;
  kind: WorkKind;
  /** A message's topic, a timer's state or a thread's flow. */
  name: string;
  /** Stands for what a worker must know to run it. */
  route: string;
  /** Stands for the row or thread that it belongs to. Messages in one lane run in order. */
  lane: string;
  /**
   * A `held` message is behind another, and has been put out of the sweep's way. A `held` timer is paused. A `spent` one
   * has fired, and stays unlisted while its row is in its state, so that it is not started again.
   */
  status: "pending" | "running" | "held" | "dead" | "spent";
  /** When it is due, or while it runs, when its lease ends. Otherwise NULL. */
  runAt: number | null;
  attempts: number;
  /** Names the claim under which it runs. */
  token: string | null;
  tenant: string | null;
  body: string;
  /** The latest failure, as JSON. */
  error: string | null;
  createdAt: number;
}

const DIGEST_LENGTH = 24;

/** A short name for some texts. It compares exactly on every database, however long they are. */
export function digest(...parts: readonly string[]): string {
  return hash(parts, DIGEST_LENGTH, "base64url");
}

/**
 * The entity of due work, for a DataSource that is initialized before `createWorkers`.
 *
 * It is `StateGraphWork`, in `state_graph_work`. Its times are milliseconds since 1970, by the database's clock.
 * - `id` is the order of work, and `nonce` a random part. A job's `id` is the two joined.
 * - `kind`, `name`, `tenant`, `attempts` and `createdAt` are as on the job.
 * - `route` is a hash of what a worker must know to run it: the topic, the flow, or the timer's table and field with
 *   its `timer` or else its state. `lane` is a hash of the row or thread that it belongs to, and of its `timer`.
 * - `status` is `pending`, `running`, `held` or `dead`. A timer that has fired and left its row inside stays as
 *   `spent`, unlisted, so that it is not started again.
 * - `runAt` is when it is due. While it runs, that is when its lease ends, and `token` says whose it is.
 * - `body` is `[1, value]`: the format version, and the rest of the job in the form of a checkpoint's values.
 * - `error` is the latest failure, as JSON.
 *
 * @example new DataSource({ ...options, entities: [Order, ...workEntities(options)] })
 */
export function workEntities(options: EntityListOptions): EntitySchema[] {
  return [workEntity(dialectForList("workEntities", options))];
}

export function workEntity({ columns }: Dialect): EntitySchema<StoredWork> {
  const short = columns.exactText(DIGEST_LENGTH);
  return new EntitySchema<StoredWork>({
    name: "StateGraphWork",
    tableName: "state_graph_work",
    columns: {
      id: { ...columns.serial, primary: true },
      nonce: short,
      kind: short,
      name: columns.longText,
      route: short,
      lane: short,
      status: short,
      runAt: { type: "bigint", nullable: true },
      attempts: { type: "int" },
      token: { ...short, nullable: true },
      tenant: { ...columns.exactText(ID_LENGTH), nullable: true },
      body: columns.longText,
      error: { ...columns.longText, nullable: true },
      createdAt: { type: "bigint" },
    },
    indices: [{ columns: ["route", "runAt"] }, { columns: ["lane", "id"] }, { columns: ["status", "id"] }],
  });
}
