import type { State } from "../rules/status-graph";
import type { WriteContext } from "../rules/write-context";
import type { WorkBody } from "./storage/work-body";
import type { StoredWork, WorkKind } from "./storage/work-entity";

/** One message, timer or thread to run. */
export interface Job {
  /** The same on every attempt. */
  readonly id: string;
  readonly kind: WorkKind;
  /** A message's topic, the state or group that a timer waits in, or a thread's flow. */
  readonly name: string;
  /**
   * The `actor`, `tenant` and `metadata` of the write that caused it. An actor that is a plain object is kept as JSON,
   * less the members that JSON cannot hold. Of an instance, only the `id` is kept.
   */
  readonly context: WriteContext;
  readonly createdAt: Date;
  /**
   * How many times it has been started. While it runs, that counts this time. An attempt counts when it is claimed, so
   * a job that crashes its process ends as a dead letter with the code `worker_lost`. So may the jobs that were claimed
   * with it each time. A thread's attempts are counted until it next waits or finishes, not for each step.
   */
  readonly attempts: number;
  /** The row that it is about, if there is one. */
  readonly entityName: string | undefined;
  readonly entityId: unknown;
  readonly field: string | undefined;
  /** `null` for a row's creation. */
  readonly from: State | null | undefined;
  readonly to: State | undefined;
  readonly threadId: string | undefined;
  /** Of a timer and of its messages: its name, or its state and effect. A state's only `{ ms, to }` has none. */
  readonly timer?: string;
}

/**
 * What an outbox handler gets. For a Decision's event it has a `threadId` and no `field` or `from`, and `to` is the
 * thread's state. Such events take their place in order among the messages of their subject, or else of their thread.
 */
export interface OutboxMessage<Payload = unknown> extends Job {
  readonly topic: string;
  /** The name of the transition's event, or the `type` of a Decision's. */
  readonly event: string | undefined;
  /** What the `payload` option gave, or the Decision's event. Without one, load the row, which may have moved on. */
  readonly payload: Payload;
}

export function jobOf(
  row: Pick<StoredWork, "id" | "nonce" | "kind" | "name" | "createdAt" | "attempts">,
  body: WorkBody,
): Job {
  const { kind, name, attempts } = row;
  const { context, entityName, entityId, field, from, to, threadId, timer } = body;
  const id = `${row.id}-${row.nonce}`;
  return {
    id,
    kind,
    name,
    context,
    createdAt: new Date(row.createdAt),
    attempts,
    entityName,
    entityId,
    field,
    from,
    to,
    threadId,
    ...(timer !== undefined && { timer }),
  };
}

/** The reverse of a job's id, or `undefined` if no job can have it. */
export function parseJobId(id: string): Pick<StoredWork, "id" | "nonce"> | undefined {
  const [, number, nonce] = /^(\d{1,15})-([\da-f]+)$/.exec(id) ?? [];
  return nonce === undefined ? undefined : { id: Number(number), nonce };
}
