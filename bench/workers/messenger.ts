import { randomBytes } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { createPostgresBackend, Queue, Worker } from "bullmq";
import { serve } from "../apart";
import type { Work } from "../apart";
import { backendNamed } from "../choices";

export interface Setting {
  readonly queueServer: "Redis" | "PostgreSQL";
  /** The database of our outbox. Without one, this is bare BullMQ. */
  readonly backend?: string;
  /** How many messages a job of bare BullMQ's carries. */
  readonly batch?: number;
  /** How many messages wait when a call starts the worker. Without any, a call sends one to a worker that is idle. */
  readonly backlog?: number;
}

interface Sender {
  /** Stops the worker, and leaves this many messages for it. */
  pileUp(count: number): Promise<unknown>;
  start(): unknown;
  /** Ends when nothing is left of the messages that were handled. */
  settled(): Promise<void>;
  /** Does all that comes before a message is on its way, and gives the function that sends it. */
  readyOne(): Promise<() => unknown>;
  close(): Promise<unknown>;
}

interface Line {
  readonly queue: Queue;
  readonly connection: any;
  readonly factory: any;
  handler(this: void): Promise<void>;
}

const CONCURRENCY = 10;

function bare({ queue, connection, factory, handler }: Line, batch: number): Sender {
  const opts = { removeOnComplete: true };
  const process = async ({ data }: { data: unknown[] }) => {
    for (let left = data.length; left > 0; left--) await handler();
  };
  let worker: Worker | undefined;
  return {
    async pileUp(count) {
      await worker?.close();
      const data = Array.from({ length: batch }, (_, id) => ({ id }));
      await queue.addBulk(Array.from({ length: count / batch }, () => ({ name: "created", data, opts })));
    },
    start: () => (worker = new Worker(queue.name, process, { connection, concurrency: CONCURRENCY }, factory)),
    async settled() {
      while ((await queue.getActiveCount()) > 0) await sleep(1);
    },
    readyOne: async () => () => queue.add("created", [{ id: 1 }], opts),
    close: async () => worker?.close(),
  };
}

async function outbox({ queue, connection, handler }: Line, backend: string): Promise<Sender> {
  const { openShop, Order } = require("./shop") as typeof import("./shop");
  const database = await backendNamed(backend).create(true);
  const options = { queue: connection, queueName: queue.name, concurrency: CONCURRENCY };
  const { dataSource, guard, workers, add } = await openShop(database.options, options);
  workers.outbox(guard.machine(Order, "status"), {}, "created");
  workers.handle("created", handler);
  return {
    // It begins with an empty queue, so filling that from the table is a part of its time.
    pileUp: async (count) => (await workers.stop(), await add(count), await workers.stop(), queue.drain()),
    start: () => workers.start(),
    async settled() {
      while ((await workers.list({ limit: 1 })).length > 0) await sleep(1);
    },
    async readyOne() {
      const runner = dataSource.createQueryRunner();
      await runner.startTransaction();
      await add(1, runner.manager);
      return () => runner.commitTransaction().then(() => runner.release());
    },
    close: async () => (await workers.stop(), await dataSource.destroy(), database.drop()),
  };
}

serve(async ({ queueServer, backend, batch = 1, backlog }: Setting): Promise<Work> => {
  const home = queueServer === "PostgreSQL" ? await backendNamed("PostgreSQL").create() : undefined;
  const connection: any = home
    ? { connectionString: home.options.url, migrate: true }
    : { url: process.env.TEST_REDIS_URL };
  const factory: any = home && createPostgresBackend;
  const queue = new Queue(`state_graph_bench_${randomBytes(6).toString("hex")}`, { connection }, factory);
  await queue.waitUntilReady();
  let [left, arrived] = [0, () => {}];
  const expecting = (count: number) => new Promise<void>((resolve) => ([left, arrived] = [count, resolve]));
  const handler = async () => {
    if (--left === 0) arrived();
  };
  const line = { queue, connection, factory, handler };
  const sender = backend ? await outbox(line, backend) : bare(line, batch);
  const finish = async () => {
    await sender.close();
    await queue.obliterate({ force: true });
    await queue.close();
    await home?.drop();
    if (left !== 0) throw new Error(`${-left} messages were handled twice`);
  };
  if (backlog) {
    const call = () => Promise.all([expecting(backlog), sender.start()]).then(() => sender.settled());
    return { prepare: () => sender.pileUp(backlog), call, finish };
  }
  await sender.start();
  let send: () => unknown;
  let sent: unknown;
  return {
    async prepare() {
      await sent;
      // The last message of either contender is cleared away meanwhile.
      await sleep(5);
      send = await sender.readyOne();
    },
    call() {
      const handled = expecting(1);
      sent = send();
      return handled;
    },
    finish: () => Promise.resolve(sent).then(finish),
  };
});
