import { rmSync } from "node:fs";
import { resolve } from "node:path";
import fc from "fast-check";
import { Pool } from "pg";
import { build } from "rolldown";
import { afterAll, beforeAll, expect, onTestFinished, test, vi } from "vitest";
import { startChild } from "../support/child";
import { backends, isTypeorm03 } from "../support/databases";
import { tally, times } from "../support/outcomes";
import { Entry, flow, openChaosShop, Order } from "./chaos-shop";
import { hasRedisServer, ownRedis } from "./redis-server";

const isFullSize = Boolean(process.env.CI);
const PATIENCE = { timeout: 1_500_000, interval: 25 };

const WORKER = `.tmp/chaos-worker-${process.pid}.cjs`;

// Compiling the sources would take most of each worker's short life.
beforeAll(async () => {
  await build({
    input: "test/workers/chaos-process.ts",
    platform: "node",
    external: ["typeorm", "bullmq", "yaml", "class-validator", /^@langchain/],
    resolve: { alias: { "model-state-graph": resolve("src") } },
    output: { file: WORKER, format: "cjs", keepNames: true },
  });
});
afterAll(() => rmSync(WORKER, { force: true }));

/** Each gives the workers' options, and two ways to make the queue lose all that it holds. */
const queues = {
  async Redis() {
    const redis = await ownRedis();
    await redis.start();
    const restart = () => redis.kill().then(redis.start);
    return { options: { queue: redis.url }, losses: [() => redis.send("FLUSHALL"), restart] };
  },
  async PostgreSQL(connectionString: string) {
    const pool = new Pool({ connectionString, max: 1 });
    onTestFinished(() => pool.end());
    const empty = async () => {
      const { rows } = await pool.query(
        "SELECT tablename FROM pg_tables WHERE schemaname = 'bullmq' AND tablename <> 'migration'",
      );
      const truncate = `TRUNCATE ${rows.map(({ tablename }) => `bullmq.${tablename}`).join(", ")}`;
      // It may deadlock with the workers, and lose.
      await vi.waitFor(() => pool.query(truncate), PATIENCE);
    };
    return { options: { queue: { connectionString, migrate: true, max: 2 } }, losses: [empty, empty] };
  },
  none: async () => ({ options: {}, losses: [] as (() => unknown)[] }),
};

const cases = [
  { database: "PostgreSQL", queue: "Redis" },
  { database: "PostgreSQL", queue: "PostgreSQL" },
  { database: "better-sqlite3", queue: "none" },
  ...(isFullSize ? [{ database: "MariaDB", queue: "Redis" }] : []),
];

for (const [seed, { database, queue }] of cases.entries()) {
  const backend = backends.find(({ name }) => name === database)!;
  // Both of BullMQ's back ends are tried at full size, beside one database.
  const [ORDERS, BLOWS] = isFullSize && database === "PostgreSQL" ? [2000, 18] : [90, 3];
  // Each takes long, and what it tries does not differ by TypeORM's line.
  const isLeftOut = !backend || (queue === "Redis" && !hasRedisServer) || isTypeorm03;

  test.skipIf(isLeftOut)(
    `Killed workers on ${database} lose nothing, with the queue: ${queue}`,
    { timeout: 1_800_000 },
    async () => {
      const home = await backend.create(true);
      const source = home.options;
      onTestFinished(() => home.drop());
      const { options, losses } = await queues[queue](source.url);
      const errors: any[] = [];
      const { dataSource, threads, workers, status } = await openChaosShop(
        { ...source, synchronize: true },
        options,
        (error) => errors.push(error),
      );
      onTestFinished(() => dataSource.destroy());
      const hire = () => {
        const worker = startChild(WORKER, { source, options });
        const started = new Promise<void>((done) =>
          worker.child.on("message", (message) => (message === "started" ? done() : errors.push(message))),
        );
        return { ...worker, started };
      };
      const crew = times(3, hire);
      await Promise.all(crew.map(({ started }) => started));

      // Every second order is paid for, which may come too late.
      const paid = new Set<number>();
      async function sell(ids: number[]) {
        await dataSource.transaction(async (manager) => {
          await manager.insert(
            Order,
            ids.map((id) => ({ id, status: "pending" })),
          );
          for (const id of ids) await threads.start(flow, { subject: id, manager });
        });
        for (const id of ids)
          if (id % 2 && (await status.tryTransition(id, "paid")).outcome === "applied") paid.add(id);
      }
      // Each blow comes a seeded number of entries after a share of the orders was placed, while those are being worked on.
      const share = Math.ceil(ORDERS / BLOWS);
      const moments = fc.sample(fc.tuple(fc.nat(2), fc.nat(share)), { seed, numRuns: BLOWS });
      for (const [round, [victim, entries]] of moments.entries()) {
        await crew[victim].started;
        const before = await dataSource.manager.count(Entry);
        const ids = times(share, (at) => round * share + at).filter((id) => id < ORDERS);
        const selling = (async () => {
          while (ids.length > 0) await sell(ids.splice(0, 10));
        })();
        await vi.waitFor(async () => expect(await dataSource.manager.count(Entry)).toBeGreaterThan(before + entries), {
          ...PATIENCE,
          interval: 20,
        });
        await crew[victim].kill();
        crew[victim] = hire();
        await losses[round % 3]?.();
        await selling;
      }
      await vi.waitFor(
        async () => {
          const left = await workers.list({ limit: 1000 });
          expect(left.filter((item) => item.status !== "dead" && item.status !== "held")).toEqual([]);
        },
        { ...PATIENCE, interval: 250 },
      );
      expect(await workers.list()).toEqual([]);
      await Promise.all(crew.map(({ kill }) => kill()));

      const stories = times(ORDERS, () => ({
        effects: [] as string[],
        news: [] as string[],
        moves: [] as string[],
        last: "",
      }));
      for (const { subject, what, message } of await dataSource.manager.find(Entry, { order: { id: "ASC" } })) {
        const story = stories[subject];
        // A message may come again, with the same id, but never after a later one.
        if (message === null) story.effects.push(what);
        else if (message !== story.last) story.news.push(what);
        story.last = message ?? story.last;
      }
      for (const { rowKey, toState } of await dataSource.manager.find<any>("StateGraphTransition", {
        order: { id: "ASC" },
      })) {
        stories[JSON.parse(rowKey)[0]].moves.push(toState);
      }
      const shipped = ["pending", "paid", "packed", "shipped"];
      expect(stories.map(({ last: _last, ...story }) => story)).toEqual(
        times(ORDERS, (id) =>
          paid.has(id)
            ? { effects: ["pack", "ship"], news: [...shipped, "sent"], moves: shipped }
            : { effects: ["restock"], news: ["pending", "cancelled"], moves: ["pending", "cancelled"] },
        ),
      );
      expect(paid.size).toBeGreaterThan(ORDERS / 10);
      expect(tally((await dataSource.manager.find<any>("StateGraphThread")).map((thread) => thread.status))).toEqual({
        finished: ORDERS,
      });
      expect(errors.filter(({ code, cause }) => code !== "queue_failed" && cause?.code !== "write_conflict")).toEqual(
        [],
      );
    },
  );
}
