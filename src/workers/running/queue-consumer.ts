import { batchesOf } from "../../base/batches";
import { sweep } from "../storage/sweep";
import { JOBS_AT_ONCE } from "./bull-queue";
import type { BullQueue } from "./bull-queue";
import type { JobPool } from "./job-pool";
import { within } from "../../base/within";

const CLAIM_MS = 50;
const FIRST_JOBS = 16;

/**
 * Feeds a pool from BullMQ. A sweep is a job too, and goes behind the jobs that it made. So the next one comes when
 * those have been taken, and however large the backlog is, the queue holds only a little of it.
 */
export class QueueConsumer {
  /** When the queue last brought work of each route. */
  readonly fedAt = new Map<string, number>();
  private readonly taking = new Set<Promise<void>>();
  private sweeping: Promise<unknown> | undefined;
  private lastSweep = "";

  constructor(
    private readonly pool: JobPool,
    private readonly queue: BullQueue,
  ) {}

  async run(ids: number[]): Promise<void> {
    const taking = this.take(ids).catch(this.pool.settings.report);
    this.taking.add(taking);
    await taking;
    this.taking.delete(taking);
    await this.pool.freeSlot();
  }

  async sweep(): Promise<void> {
    const { pool, queue } = this;
    // Work that is about to be claimed would be handed out a second time.
    if (this.taking.size > 0) await within(CLAIM_MS, Promise.all(this.taking));
    if (pool.stopping.aborted) return;
    const swept = await (this.sweeping = sweep(pool.table, pool.handlers.routes).catch(pool.settings.report));
    if (!swept || pool.stopping.aborted) return;
    const jobs = [...batchesOf(swept.ids, Math.max(1, pool.ahead))];
    // Until it has seen how quick they are, a worker cannot tell how many belong in one job.
    const most = Math.min(JOBS_AT_ONCE, Math.max(FIRST_JOBS, pool.started));
    // The same work again is locked by a writer, or no worker has room for it. Then the next poll is soon enough.
    const found = swept.ids.join();
    const hasMore = (swept.isFull || jobs.length > most) && (found !== this.lastSweep || swept.held > 0);
    this.lastSweep = found;
    await queue
      .send(jobs.slice(0, most), hasMore)
      .catch((error: unknown) => pool.stopping.aborted || queue.report(error));
  }

  /** Ends when it is not using the database. */
  async settled(): Promise<void> {
    await Promise.all([...this.taking, this.sweeping]);
  }

  private async take(ids: number[]): Promise<void> {
    await this.pool.freeSlot();
    const now = performance.now();
    for (const { route } of await this.pool.take(ids)) this.fedAt.set(route, now);
  }
}
