import { InvalidArgumentError } from "../../graph/invalid-argument-error";
import { isRecord } from "../../graph/option-checks";

export interface QueueConnection {
  readonly connection: object | string;
  readonly isPostgres: boolean;
}

/** Members that pg's options and pools have, and ioredis's do not. */
const POSTGRES_MEMBERS = ["connectionString", "database", "user", "totalCount"];

/** Tells from a connection which of BullMQ's back ends it is for. Messages leave it out, since it may hold a password. */
export function readQueueOption(queue: unknown): QueueConnection {
  if (typeof queue === "string" && /^rediss?:\/\//.test(queue))
    return { connection: { url: queue }, isPostgres: false };
  if (typeof queue === "string" && /^postgres(ql)?:\/\//.test(queue)) return { connection: queue, isPostgres: true };
  if (!isRecord(queue)) {
    throw new InvalidArgumentError(
      "queue",
      "createWorkers: `queue` must be a redis:// or postgres:// URL, or a connection of BullMQ's.",
    );
  }
  // BullMQ would find no host in it, and connect to the default one.
  if (Object.hasOwn(queue, "connection") && typeof queue.duplicate !== "function") {
    throw new InvalidArgumentError("queue", "createWorkers: `queue` is the connection itself, not { connection }.");
  }
  return { connection: queue, isPostgres: POSTGRES_MEMBERS.some((name) => name in queue) };
}
