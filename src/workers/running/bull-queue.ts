import type * as BullMq from "bullmq";
import { batchesOf } from "../../base/batches";
import { loadPeer, MissingDependencyError } from "../../base/optional-peer";
import { QueueError } from "../workers-errors";
import type { Settings } from "../workers-options";
import { discard, dismiss, stopWaiting } from "./bull-connections";
import type { QueueConnection } from "./queue-connection";
import type { QueueConsumer } from "./queue-consumer";
import { Repeater } from "./repeater";
import { within } from "../../base/within";

/** More than this is left to a sweep, which hands work out as fast as it is taken. */
export const JOBS_AT_ONCE = 200;
const IDS_KEPT = 10_000;
const CLOSE_MS = 1000;
const QUIET_MS = 30_000;

const FORGET = { removeOnComplete: true, removeOnFail: true };
/**
 * However many workers ask, one sweep waits and one runs. A `jobId` would lose what is asked during a run, and so does
 * BullMQ before 5.72. What another process asks then waits for the next poll.
 */
const ONE_SWEEP = { ...FORGET, deduplication: { id: "sweep", keepLastIfActive: true } };

/** BullMQ, as far as it is used. Its jobs hold nothing but ids, so one that is lost or repeated does no harm. */
export class BullQueue {
  private readonly bullmq = loadPeer<typeof BullMq>("bullmq", "The `queue` option", () => require("bullmq"));
  /** The back ends have one interface, and the types of the default one stand for both. */
  private readonly backend: never;
  private sender = this.newSender();
  private readonly reportedAt = new Map<string, number>();
  private queue: BullMq.Queue | undefined;
  private worker: BullMq.Worker | undefined;
  /** Ends when the worker's loop has. */
  private consuming: Promise<void> | undefined;
  private offered: number[] = [];
  private wantsSweep = false;
  private isSweeping = false;
  /** A sweep was asked for while this process had the sweep. It is added once that job is complete. */
  private owesSweep = false;

  /** `jobSize` tells how many ids to put in one job. */
  constructor(
    private readonly target: QueueConnection,
    private readonly settings: Settings,
    private readonly jobSize: () => number,
  ) {
    if (target.isPostgres && !("createPostgresBackend" in this.bullmq)) {
      throw new MissingDependencyError("bullmq@6", "A `queue` on PostgreSQL");
    }
    this.backend = (target.isPostgres ? this.bullmq.createPostgresBackend : undefined) as never;
  }

  /** Tells of work that is due, or without ids asks for a sweep. It never waits, and never throws. */
  offer(ids?: readonly number[]): void {
    if (ids && this.offered.length + ids.length <= IDS_KEPT) this.offered.push(...ids);
    else this.wantsSweep = true;
    this.sender.ask();
  }

  /** Adds jobs, and behind them a sweep if one is wanted. */
  async send(jobs: readonly number[][], thenSweep: boolean): Promise<void> {
    const queue = this.producer();
    if (jobs.length === 1) await queue.add("run", jobs[0], FORGET);
    else if (jobs.length > 1) await queue.addBulk(jobs.map((data) => ({ name: "run", data, opts: FORGET })));
    if (thenSweep && this.isSweeping) this.owesSweep = true;
    else if (thenSweep) await queue.add("sweep", [], ONE_SWEEP);
  }

  /** Starts taking jobs, unless it does so already. */
  consume(consumer: QueueConsumer): void {
    if (this.worker) return;
    const { queueName, concurrency, leaseMs } = this.settings;
    const process = async ({ name, data }: BullMq.Job): Promise<void> => {
      const isRun = name === "run" && Array.isArray(data) && data.length > 0 && data.every(Number.isSafeInteger);
      if (isRun) await consumer.run(data as number[]);
      else if (name === "sweep") {
        this.isSweeping = true;
        await consumer.sweep().finally(() => (this.isSweeping = false));
      }
    };
    const options = {
      ...this.target.options,
      autorun: false,
      // A job ends once its work has a slot, so these are only the hand-overs that overlap.
      concurrency: Math.min(4, Math.ceil(concurrency / 2)),
      lockDuration: leaseMs,
      stalledInterval: leaseMs,
      maxStalledCount: 1_000_000,
      runRetryDelay: 500,
      // The watchdog of a wait that an outage cut off keeps the process alive for this long.
      drainDelay: 1,
    };
    const worker = new this.bullmq.Worker(queueName, process, options, this.backend);
    this.worker = worker.on("error", (error) => this.worker === worker && this.report(error));
    worker.on("completed", ({ name }) => name === "sweep" && this.worker === worker && this.offerOwedSweep());
    // A connection that has failed to get ready stays failed. The next call makes a new one.
    this.consuming = worker
      .waitUntilReady()
      .then(() => worker.run())
      .catch((error: unknown) => {
        if (this.worker !== worker) return;
        this.worker = undefined;
        this.report(error);
        void dismiss(worker);
      });
  }

  /** Stops taking jobs. Waits a moment for those in hand, which are otherwise stalled until their locks run out. */
  async stopConsuming(): Promise<void> {
    const { worker, consuming } = this;
    this.worker = undefined;
    this.isSweeping = false;
    if (!worker) return;
    // A `pause()` that waits connects again when its jobs end, even if the worker has been closed by then.
    const drained = worker
      .pause(true)
      .then(() => stopWaiting(worker))
      .then(() => consuming);
    await within(CLOSE_MS, drained);
    await within(CLOSE_MS, dismiss(worker));
    this.offerOwedSweep();
  }

  /** An orderly close would wait for a server that is down until it is back. */
  async close(): Promise<void> {
    await within(CLOSE_MS, this.sender.settled());
    const { queue } = this;
    [this.queue, this.offered, this.wantsSweep] = [undefined, [], false];
    // What is being sent to a server that is down may never end.
    this.sender = this.newSender();
    if (queue) await within(CLOSE_MS, discard(queue));
  }

  /** An outage repeats its errors many times a second. */
  report(cause: unknown): void {
    const error = new QueueError(cause);
    const now = performance.now();
    for (const [message, at] of this.reportedAt) if (now - at > QUIET_MS) this.reportedAt.delete(message);
    const gist = error.message.replace(/\d+/g, "");
    if (this.reportedAt.has(gist)) return;
    this.reportedAt.set(gist, now);
    this.settings.report(error);
  }

  private offerOwedSweep(): void {
    if (this.owesSweep) this.offer();
    this.owesSweep = false;
  }

  private newSender(): Repeater {
    const sender: Repeater = new Repeater(
      () => this.sendOffers(),
      (error) => this.sender === sender && this.report(error),
    );
    return sender;
  }

  private async sendOffers(): Promise<void> {
    const jobs = [...batchesOf(this.offered, this.jobSize())];
    const thenSweep = this.wantsSweep || jobs.length > JOBS_AT_ONCE;
    [this.offered, this.wantsSweep] = [[], false];
    if (jobs.length > 0 || thenSweep) await this.send(jobs.slice(0, JOBS_AT_ONCE), thenSweep);
  }

  private producer(): BullMq.Queue {
    if (this.queue) return this.queue;
    const options = { ...this.target.options, streams: { events: { maxLen: 100 } } };
    const queue = new this.bullmq.Queue(this.settings.queueName, options, this.backend);
    queue.on("error", (error) => this.queue === queue && this.report(error));
    queue
      .waitUntilReady()
      .catch(() => {
        if (this.queue === queue) this.queue = undefined;
        return discard(queue);
      })
      .catch(() => undefined);
    return (this.queue = queue);
  }
}
