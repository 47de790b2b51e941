import type { Connection, ReadyStatement } from "../../database/internal";
import type { CheckpointTuple } from "../../flows/index";
import type { Place } from "../../flows/internal";
import { namespaceKey } from "./checkpoint-table";
import type { CheckpointTable, Decodable } from "./checkpoint-table";
import { RecordChains } from "./record-chains";
import { escapeText } from "./stored-text";
import type { ThreadRow } from "./thread-entities";
import type { ThreadTable } from "./thread-table";

/** What decides who may read a thread. */
export const OWNERSHIP = ["graphName", "currentState", "tenant", "deletedAt"] as const;
export type Ownership = Pick<ThreadRow, (typeof OWNERSHIP)[number]>;

/** `listed` is null unless the row is a checkpoint in the history, and `busy` unless that has tasks' records. */
type Found = Decodable & Ownership & { readonly listed: unknown; readonly busy: unknown };

/** Reads a namespace's latest checkpoint in one statement, with its thread and its chain. Open tasks take a second. */
export class LatestCheckpoint {
  private readonly statement: ReadyStatement<"threadId" | "namespaceKey">;

  constructor(
    private readonly threads: ThreadTable,
    private readonly checkpoints: CheckpointTable,
  ) {
    // The thread's `deletedAt` is read as that of a checkpoint would be.
    this.statement = checkpoints.ready((parameter) => {
      const { names, path, tasks } = checkpoints;
      const within = (alias: string): string =>
        `${alias}.${names.threadId} = ${parameter("threadId")} AND ${alias}.${names.namespaceKey} = ${parameter("namespaceKey")}`;
      // As a join, a planner may read all of an old thread's checkpoints to find these.
      const chain = (): string =>
        `(SELECT h.${names.chain} FROM ${path} h WHERE ${within("h")} AND h.${names.deletedAt} IS NULL ORDER BY h.${names.sequence} DESC LIMIT 1)`;
      return (
        `SELECT ${threads.select(OWNERSHIP, "t")}, ${checkpoints.select(["id", "sequence", "chain", "metadata", "record"], "c")}, ` +
        `CASE WHEN c.${names.deletedAt} IS NULL THEN c.${names.sequence} END AS listed, ` +
        `(SELECT 1 FROM ${tasks.path} k WHERE ${within("k")} AND k.${tasks.names.checkpointId} = c.${names.id} LIMIT 1) AS busy ` +
        `FROM ${threads.path} t LEFT JOIN ${path} c ON ${within("c")} AND c.${names.sequence} >= ${chain()} AND c.${names.chain} = ${chain()} ` +
        `WHERE t.${threads.names.id} = ${parameter("threadId")}`
      );
    });
  }

  /** `admit` sees the thread, if there is one, before anything is decoded. */
  async read(
    connection: Connection,
    place: Place,
    admit?: (thread: Ownership) => void,
  ): Promise<CheckpointTuple | undefined> {
    const { threads, checkpoints } = this;
    const values = { threadId: escapeText(place.threadId), namespaceKey: namespaceKey(place.namespace) };
    const found = (await this.statement(connection, values)).records as Found[];
    if (found.length === 0) return undefined;
    const { graphName, currentState, tenant, deletedAt } = found[0]!;
    admit?.(threads.toRow({ graphName, currentState, tenant, deletedAt }));
    let head: Found | undefined;
    for (const row of found) if (row.listed !== null && row.sequence > (head?.sequence ?? 0)) head = row;
    if (!head) return undefined;
    const tasks = head.busy === null ? undefined : await checkpoints.tasksOf(connection, place, [head], true);
    return checkpoints.decode(place, head, new RecordChains().add(found), tasks?.get(head.id) ?? []);
  }
}
