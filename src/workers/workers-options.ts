import type { DataSource } from "typeorm";
import { ANYTHING, FUNCTION, unshown, wholeNumber } from "../base/expectations";
import { checkOptions, checkValues, inCall, LONGEST_TIMER_MS } from "../base/option-checks";
import type { Expected } from "../base/option-checks";
import { reportError } from "../base/report-error";
import { guardOf, optionsOf } from "../guard/internal";
import type { Guard } from "../guard/index";
import { threadsOf } from "../threads/internal";
import type { Threads } from "../threads/internal";
import type { Job } from "./job";

export interface RetryOptions {
  /** After so many, the work is a dead letter. 10 by default. */
  readonly attempts?: number | undefined;
  /**
   * The wait after the first failure, a second by default. It doubles with each further one, less a random part of up
   * to a quarter.
   */
  readonly backoffMs?: number | undefined;
  /** An hour by default. */
  readonly maxBackoffMs?: number | undefined;
}

export interface WorkersOptions {
  /** The DataSource's guard, for timers and for the messages of transitions. */
  readonly guard?: Guard | undefined;
  /**
   * The DataSource's threads, to run in the background. A step that fails is tried again by `retry`, on top of the
   * node's own `retryPolicy`. It is a dead letter at once if the rules refused it, its Decision follows no edge, its
   * subject is gone or it reached the recursion limit. The job of a thread that was cancelled or finished by hand is
   * dropped when it comes due, but a dead letter stays.
   */
  readonly threads?: Threads | undefined;
  /**
   * BullMQ's connection. Without it, a commit wakes only its own process, and the others find work by polling.
   *
   * - Redis 5 or later: a URL, ioredis options, or a client with `maxRetriesPerRequest: null`. A `keyPrefix` is
   *   refused.
   * - Redis Cluster: an ioredis `Cluster` with `enableReadyCheck: false`. With that check, BullMQ's worker may stay
   *   stuck after the whole cluster was down. A queue's keys share one slot: they start with `{bull}:`, or with `bull:`
   *   if `queueName` has a hash tag, such as `"{shop}"`. Name such a tag to spread queues over nodes, or to reach a
   *   cluster through a URL or a proxy.
   * - PostgreSQL 13 or later, with BullMQ 6: a URL, a `pg.Pool`, or pg options with `connectionString`, `database` or
   *   `user`. `{ connectionString, migrate: true }` has BullMQ create its tables. It uses `LISTEN`, so it must not pass
   *   through a pooler in transaction mode.
   *
   * A BullMQ job holds only the ids of rows, which a worker claims in the database. Jobs are added after each commit,
   * without the writer waiting, and by a sweep of the table. BullMQ never retries a job or keeps a finished one. While
   * it is down, each worker takes from the table what has been due for two polls. Before 5.72 it drops a request for a
   * sweep while another process is sweeping, and that work waits for the next poll.
   */
  readonly queue?: object | string | undefined;
  /** `"state-graph"` by default. Each database needs a name of its own on a shared server. */
  readonly queueName?: string | undefined;
  /** How many jobs this process runs at a time. 10 by default. */
  readonly concurrency?: number | undefined;
  readonly retry?: RetryOptions | undefined;
  /** How long after a worker's death its jobs go to another. 30 seconds by default. */
  readonly leaseMs?: number | undefined;
  /**
   * How often to look for work that no commit has told of, such as timers. A second by default.
   *
   * Timers, retries and backlogs are handed out by one sweep at a time: at most 1,000 rows for each topic, timer or
   * flow, and 200 BullMQ jobs. The next follows as soon as those are taken. A sweep probes an index once for each
   * topic, timer and flow, so work that is not due costs it nothing.
   */
  readonly pollMs?: number | undefined;
  /**
   * Wraps each job, inside its context. It must await `run()`. The job fails if it throws or never calls `run`, and a
   * failure counts even if it catches that.
   */
  readonly around?: ((job: Job, run: () => Promise<void>) => unknown) | undefined;
  /** Hears of failed attempts and of outages. By default they go to the guard's `onError`, or are logged. */
  readonly onError?: ((error: unknown) => unknown) | undefined;
}

/** The options, checked and with their defaults. */
export interface Settings extends Pick<WorkersOptions, "around" | "guard" | "threads"> {
  readonly queueName: string;
  readonly concurrency: number;
  readonly retry: { readonly [Name in keyof RetryOptions]-?: number };
  readonly leaseMs: number;
  readonly pollMs: number;
  /** Never throws. */
  readonly report: (error: unknown) => undefined;
}

const from = (least: number): Expected => wholeNumber(least, LONGEST_TIMER_MS);
const madeBy = (maker: string, own: unknown): Expected =>
  unshown({ text: `what ${maker} gave for this DataSource`, fits: (value) => value === own });

export function readSettings(dataSource: DataSource, options: WorkersOptions): Settings {
  const guard = guardOf(dataSource);
  const threads = threadsOf(dataSource);
  checkOptions("createWorkers", options, {
    guard: madeBy("createGuard", guard),
    threads: madeBy("createThreads", threads),
    queue: ANYTHING,
    queueName: { text: "a name without a colon", fits: (name) => typeof name === "string" && /^[^:]+$/.test(name) },
    concurrency: from(1),
    retry: ANYTHING,
    leaseMs: from(10),
    pollMs: from(1),
    around: FUNCTION,
    onError: FUNCTION,
  });
  const { queueName = "state-graph", concurrency = 10, leaseMs = 30_000, pollMs = 1000, around } = options;
  const retry = readRetry(options.retry);
  const listener = options.onError ?? optionsOf(guard).onError;
  const report = (error: unknown): undefined => void reportError(error, listener);
  return { guard, threads, queueName, around, concurrency, leaseMs, pollMs, retry, report };
}

function readRetry(given: RetryOptions = {}): Settings["retry"] {
  checkOptions("createWorkers: `retry`", given, ["attempts", "backoffMs", "maxBackoffMs"]);
  const { backoffMs = 1000, maxBackoffMs = 3_600_000, attempts: wanted = 10 } = given;
  const attempts = wanted === Infinity ? LONGEST_TIMER_MS - 1 : wanted;
  checkValues(
    { "retry.attempts": attempts, "retry.backoffMs": backoffMs, "retry.maxBackoffMs": maxBackoffMs },
    { "retry.attempts": from(1), "retry.backoffMs": from(0), "retry.maxBackoffMs": from(0) },
    inCall("createWorkers"),
  );
  return { attempts, backoffMs, maxBackoffMs };
}
