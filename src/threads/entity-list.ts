import type { EntitySchema } from "typeorm";
import { BOOLEAN } from "../base/expectations";
import { checkOptions } from "../base/option-checks";
import { dialectForList } from "../database/internal";
import type { EntityListOptions } from "../database/internal";
import { inboxSchemas } from "./inbox/inbox-entities";
import { threadSchemas } from "./storage/thread-entities";

/**
 * The entities of threads, for a DataSource that is initialized before `createThreads`. Give `inbox` to both.
 *
 * They follow the naming strategy, `entityPrefix` and `schema`. Beside `Thread` and `Checkpoint`, a row of each table
 * is:
 *
 * - `state_graph_tasks`: a result of a step that is not complete, such as a parallel task's, a question, an answer or
 *   an error. It has an `id`, the `threadId`, `namespaceKey` and `checkpointId` that it is stored under, a `sequence`,
 *   and a `record`, which is `{ v, of, task, writes }`. A task's latest row counts.
 * - `state_graph_mailboxes`: a thread's counts of messages, the names and children that it is asleep on, and the `data`
 *   or failure that its node is to be given again.
 * - `state_graph_messages`: a message, with `name`, `data` and `sequence`. Once used it is deleted, or only emptied if
 *   it has an idempotency key.
 * - `state_graph_waits`: a call of `receive`, with its `deadline` and the message that it took, until its step commits.
 * - `state_graph_children`: a child, with its `parentId`.
 *
 * All of these rows go when their thread does.
 *
 * @example new DataSource({ ...options, entities: [Order, ...threadEntities(options)] })
 */
export function threadEntities(
  options: EntityListOptions,
  features: { readonly inbox?: boolean | undefined } = {},
): EntitySchema[] {
  const dialect = dialectForList("threadEntities", options);
  // `list.flatMap(threadEntities)` gives an index here.
  if (typeof features !== "number") checkOptions("threadEntities", features, { inbox: BOOLEAN });
  const { namingStrategy } = options;
  return Object.values({
    ...threadSchemas(dialect, namingStrategy),
    ...(features.inbox && inboxSchemas(dialect, namingStrategy)),
  });
}
