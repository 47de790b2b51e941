import { randomBytes } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { createPostgresBackend, Queue, Worker } from "bullmq";
import { createGuard, defineTransitions, ModelStateGraph } from "model-state-graph";
import { createWorkers } from "model-state-graph/workers";
import type { WorkersOptions } from "model-state-graph/workers";
import { DataSource, EntitySchema } from "typeorm";
import { backends } from "../test/support/databases";
import type { Backend } from "../test/support/databases";
import { interleave, report } from "./compare";
import type { Figure } from "./compare";

const MESSAGES = 5000;
const CONCURRENCY = 10;
const { TEST_REDIS_URL } = process.env;

const status = defineTransitions({ initial: "pending", transitions: { pending: ["cancelled"], cancelled: [] } });
const Order = new EntitySchema<{ id: number; status: string }>({
  name: "Order",
  columns: { id: { type: "int", primary: true }, status: { type: "varchar" } },
});
const median = (values: number[]) => values.sort((a, b) => a - b)[values.length >> 1]!;

async function openShop(backend: Backend, options: WorkersOptions, after = {}) {
  const database = await backend.create(true);
  const dataSource = new DataSource({ ...database.options, entities: [Order], synchronize: true });
  const guard = createGuard(dataSource, {
    models: [ModelStateGraph.for(Order).addTransitions("status", status, { after })],
  });
  const workers = createWorkers(dataSource, { guard, ...options });
  await dataSource.initialize();
  let last = 0;
  const add = async (count: number, manager = dataSource.manager) => {
    for (let left = count; left > 0; left -= 1000) {
      await manager.insert(
        Order,
        Array.from({ length: Math.min(left, 1000) }, () => ({ id: ++last, status: "pending" })),
      );
    }
  };
  return { dataSource, guard, workers, add, close: () => dataSource.destroy().then(() => database.drop()) };
}

/** Ours and bare BullMQ on one queue server, with one handler that only counts. */
async function besideBullMq(backend: Backend, queueServer: "Redis" | "PostgreSQL"): Promise<Figure[]> {
  const name = `state_graph_bench_${randomBytes(6).toString("hex")}`;
  const home = queueServer === "PostgreSQL" ? await backend.create() : undefined;
  const connection: any = home ? { connectionString: home.options.url, migrate: true } : { url: TEST_REDIS_URL };
  const factory: any = home && createPostgresBackend;
  let [left, arrived] = [0, (_at: number) => {}];
  const handler = async () => {
    if (--left === 0) arrived(performance.now());
  };
  const expecting = (count: number) => new Promise<number>((resolve) => ([left, arrived] = [count, resolve]));

  const shop = await openShop(backend, { queue: connection, queueName: name, concurrency: CONCURRENCY });
  const { workers, dataSource } = shop;
  workers.outbox(shop.guard.machine(Order, "status"), {}, "created");
  workers.handle("created", handler);
  const bare = new Queue(`${name}_bare`, { connection, defaultJobOptions: { removeOnComplete: true } }, factory);
  const ours = new Queue(name, { connection }, factory);
  const startBare = () => new Worker(bare.name, handler, { connection, concurrency: CONCURRENCY }, factory);
  let worker: Worker | undefined;
  const stopBoth = () => Promise.all([workers.stop(), worker?.close()]);

  // Each starts cold, on a backlog. Ours begins with an empty queue, so filling that is part of its time.
  const drained = await interleave(
    {
      ours: {
        prepare: async () => (await stopBoth(), await shop.add(MESSAGES), await workers.stop(), ours.drain()),
        async run() {
          await Promise.all([expecting(MESSAGES), workers.start()]);
          while ((await workers.list({ limit: 1 })).length > 0) await sleep(1);
        },
      },
      bare: {
        prepare: async () => (
          await stopBoth(),
          bare.addBulk(Array.from({ length: MESSAGES }, (_, id) => ({ name: "created", data: { id } })))
        ),
        run: () => ((worker = startBare()), expecting(MESSAGES)),
      },
    },
    { rounds: home ? 3 : 7, warmUp: 1 },
  );

  await stopBoth();
  worker = startBare();
  await workers.start();
  const delays = { ours: [] as number[], bare: [] as number[] };
  let [committedAt, isCommitting] = [0, false];
  // TypeORM tells subscribers as soon as the database has answered COMMIT.
  dataSource.subscribers.push({
    afterTransactionCommit({ queryRunner }) {
      if (isCommitting && !queryRunner.isTransactionActive) [committedAt, isCommitting] = [performance.now(), false];
    },
  });
  for (let round = 0; round < 700; round++) {
    let handled = expecting(1);
    await dataSource.transaction(async (manager) => {
      await shop.add(1, manager);
      isCommitting = true;
    });
    delays.ours.push((await handled) - committedAt);
    await sleep(5);
    handled = expecting(1);
    const addedAt = performance.now();
    await bare.add("created", { id: round });
    delays.bare.push((await handled) - addedAt);
    await sleep(5);
  }

  await stopBoth();
  for (const queue of [bare, ours]) await queue.obliterate({ force: true }).then(() => queue.close());
  await shop.close();
  await home?.drop();
  const where = `${backend.name}, queue on ${queueServer}`;
  const perSecond = (ms: number) => (MESSAGES / ms) * 1000;
  return [
    // Half as many a second is twice the time for each.
    {
      work: `Time for a message (${Math.round(perSecond(drained.ours))}/s and ${Math.round(perSecond(drained.bare))}/s): ${where}`,
      ours: (drained.ours / MESSAGES) * 1000,
      baseline: (drained.bare / MESSAGES) * 1000,
      unit: "µs",
      atMost: 2,
    },
    {
      work: `Commit to handler: ${where}`,
      ours: median(delays.ours.slice(200)),
      baseline: median(delays.bare.slice(200)),
      atMost: 3,
    },
  ];
}

/** A sweep among 1,000,000 timers that are not due, beside one among 1,000. */
async function sweeps(backend: Backend): Promise<Figure> {
  const after = { pending: { ms: 48 * 3_600_000, to: "cancelled" } };
  const [few, many] = [await openShop(backend, {}, after), await openShop(backend, {}, after)];
  await few.add(1000);
  await many.add(1000);
  const { dataSource } = many;
  const names = ["nonce", "kind", "name", "route", "status", "attempts", "body", "createdAt"]
    .map((name) => dataSource.driver.escape(name))
    .join();
  const [lane, runAt] = ["lane", "runAt"].map((name) => dataSource.driver.escape(name));
  // Copies of the real timers, each in a lane of its own.
  await dataSource.query("CREATE TABLE seeds AS SELECT * FROM state_graph_work");
  await dataSource.query(
    `INSERT INTO state_graph_work (${names}, ${lane}, ${runAt}) SELECT ${names}, copies.n * 1000 + seeds.id, ${runAt} + copies.n * 1000 ` +
      "FROM (SELECT id AS n FROM seeds WHERE id < 1000) copies CROSS JOIN seeds",
  );
  const { scheduled } = (await many.workers.stats()).timers;
  if (scheduled !== 1_000_000) throw new Error(`There are ${scheduled} timers`);
  const times = await interleave(
    { few: { run: () => few.workers.runDue() }, many: { run: () => many.workers.runDue() } },
    { rounds: 500, warmUp: 100 },
  );
  await Promise.all([few.close(), many.close()]);
  return {
    work: `Sweep, 1,000,000 timers beside 1,000: ${backend.name}`,
    ours: times.many,
    baseline: times.few,
    atMost: 2,
  };
}

async function main() {
  const chosen = backends.filter(({ canShare, name }) => canShare && name.includes(process.env.BENCH_BACKEND ?? ""));
  const figures: Figure[] = [];
  for (const backend of chosen) {
    if (TEST_REDIS_URL) figures.push(...(await besideBullMq(backend, "Redis")));
    if (backend.kind === "postgres") figures.push(...(await besideBullMq(backend, "PostgreSQL")));
  }
  if (!TEST_REDIS_URL) console.log("Left out: Redis (set TEST_REDIS_URL)");
  if (figures.length > 0) report(`The outbox beside bare BullMQ, concurrency ${CONCURRENCY}`, figures);
  const swept: Figure[] = [];
  for (const backend of chosen) swept.push(await sweeps(backend));
  report("Sweeps", swept);
}

void main();
