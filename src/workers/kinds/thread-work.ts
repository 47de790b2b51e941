import { batchesOf } from "../../base/batches";
import { printable } from "../../base/message-text";
import type { Connection } from "../../database/internal";
import { GraphRecursionError, InvalidResumeError, TaskNotFoundError, ThreadBusyError } from "../../flows/index";
import { InvalidModelError, RowNotFoundError } from "../../guard/index";
import { InvalidTransitionError } from "../../rules/invalid-transition-error";
import type { WriteContext } from "../../rules/write-context";
import { LeaseLostError, ThreadNotFoundError, UnknownFlowError, UnknownStateError } from "../../threads/index";
import { flowsOf, giveUpThread } from "../../threads/internal";
import type { DueThread, ThreadListener, Threads } from "../../threads/internal";
import type { Attempt, Handler, Handlers } from "../running/handlers";
import { clearLanes } from "../storage/clear-lanes";
import { decodeBody, lastingCurrentContext } from "../storage/work-body";
import type { WorkBody } from "../storage/work-body";
import { digest } from "../storage/work-entity";
import { idsOf, lanesOf } from "../storage/work-table";
import type { NewWork, Sql, WorkTable } from "../storage/work-table";

const ABANDONED_AT_ONCE = 500;
/** Another runner has the thread, or only another release can run it. */
const NOT_NOW = [ThreadBusyError, LeaseLostError, UnknownStateError, UnknownFlowError, TaskNotFoundError];
const HOPELESS = [InvalidModelError, InvalidTransitionError, InvalidResumeError, RowNotFoundError, GraphRecursionError];

const flowRoute = (name: string): string => digest("thread", name);
export const threadLane = (threadId: string): string => digest("thread", threadId);

/** Keeps one row of work for each thread that is ready or waits for a time, and runs it. */
export class ThreadWork implements ThreadListener, Handler {
  private readonly known = new Set<string>();

  /** `laterMs` is how long a thread that cannot be run here and now is left alone. */
  constructor(
    private readonly threads: Threads,
    private readonly table: WorkTable,
    private readonly laterMs: number,
  ) {}

  async due(connection: Connection, threads: readonly DueThread[]): Promise<void> {
    const work = workFor(threads, lastingCurrentContext());
    for (const batch of batchesOf(work)) await clearLanes(this.table, connection, lanesOf(batch));
    await this.table.add(connection, work);
  }

  /** Flows may be registered at any time. */
  addNewFlows(handlers: Handlers): void {
    for (const { name } of flowsOf(this.threads)) {
      if (this.known.has(name)) continue;
      this.known.add(name);
      handlers.set(flowRoute(name), this);
    }
  }

  async run({ body, claim, stopping }: Attempt): Promise<number | void> {
    // Only a failure of its own is retried. An earlier attempt's worker may have died before it stored one.
    const retriesFailed = claim.error !== null || claim.attempts > 1;
    // The row says that its time has come, whatever this machine's clock says.
    const hasWaitEnded = async (connection: Connection): Promise<boolean> =>
      body.wakeAt !== undefined && (await this.isLatestWait(connection, claim));
    const options = { hasWaitEnded, retriesFailed, pause: stopping };
    try {
      const { status } = await this.threads.runIfDue(body.threadId!, options);

      if (status !== "ready") return undefined;
      return stopping.aborted ? 0 : this.laterMs;
    } catch (error) {
      if (error instanceof ThreadNotFoundError && error.threadId === body.threadId) return undefined;
      if (NOT_NOW.some((type) => error instanceof type) && !(await this.hasFailed(body.threadId!))) return this.laterMs;
      throw error;
    }
  }

  isFinal(error: unknown): boolean {
    return HOPELESS.some((type) => error instanceof type);
  }

  async giveUp({ threadId }: WorkBody, error: unknown): Promise<void> {
    if (threadId !== undefined) await giveUpThread(this.threads, threadId, error);
  }

  /** Makes work of the threads whose runner died and was no worker. A worker's own job comes due by its lease. */
  async adoptAbandoned(): Promise<void> {
    const { table } = this;
    const { names } = table;
    const work = workFor(await this.threads.abandoned(ABANDONED_AT_ONCE), {});
    if (work.length === 0) return;
    await table.atomically(async (connection) => {
      const present = await table.find(connection, ["id", "lane"], table.inLanes(lanesOf(work)));
      const lanes = new Set(lanesOf(present));
      // A thread that was run before its time still has the row for that time.
      const isFarOff: Sql = (bind) =>
        `${names.status} = 'pending' AND ${names.attempts} = 0 AND ${names.runAt} > ${table.now} + ${bind(this.laterMs)}`;
      await table.update(connection, idsOf(present), table.dueIn(0), isFarOff);
      const missing = work.filter(({ lane }) => !lanes.has(lane));
      await table.add(connection, missing);
    });
  }

  /** A thread that was run by hand since the claim may wait for another time, which has a later row. */
  private async isLatestWait(connection: Connection, { id, lane }: Attempt["claim"]): Promise<boolean> {
    const rows = await this.table.find(connection, ["id", "body"], this.table.inLanes([lane]));
    return rows.some((row) => row.id === id) && !rows.some((row) => row.id > id && decodeBody(row.body).wakeAt);
  }

  /** A node may let such an error out about some other thread. Then it is this thread's failure. */
  private hasFailed(threadId: string): Promise<boolean> {
    return this.threads.get(threadId).then(
      ({ status }) => status === "failed",
      () => false,
    );
  }
}

/** No worker could find a graph that has no name. */
function workFor(threads: readonly DueThread[], caller: WriteContext): NewWork[] {
  return threads.flatMap(({ threadId, graphName, tenant, at }) => {
    if (graphName === null) return [];
    const isCallers = tenant === null || String(caller.tenant) === tenant;
    const body = { context: isCallers ? caller : { ...caller, tenant }, threadId, wakeAt: at ?? undefined };
    return {
      kind: "thread",
      name: printable(graphName),
      route: flowRoute(graphName),
      lane: threadLane(threadId),
      body,
      due: body.wakeAt,
    };
  });
}
