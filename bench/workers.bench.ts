import { inTurns } from "./apart";
import type { Method } from "./apart";
import { chosenBackends, chosenRows } from "./choices";
import { report } from "./compare";
import type { Figure } from "./compare";
import type { Setting } from "./workers/messenger";

const MESSAGES = 5000;
/** The most messages that one job of ours carries. */
const BATCH = 250;
const runs = 5;

/** Each of our back ends beside bare BullMQ, on each server that a queue can be on. */
async function besideBullMq(baselines: Record<string, Partial<Setting>>, common: Partial<Setting>, method: Method) {
  const queues = {
    Redis: process.env.TEST_REDIS_URL ? chosenBackends : [],
    PostgreSQL: chosenBackends.filter(({ kind }) => kind === "postgres"),
  };
  const rows: { where: string; ours: number[]; baseline: number[]; against: string }[] = [];
  for (const [queueServer, backends] of Object.entries(queues)) {
    if (backends.length === 0) continue;
    const own = backends.map(({ name }) => [name, { backend: name }] as const);
    const settings = [...own, ...Object.entries(baselines)].map(([name, setting]) => [
      name,
      { ...common, ...setting, queueServer },
    ]);
    const times = await inTurns<string>(require.resolve("./workers/messenger"), Object.fromEntries(settings), method);
    for (const { name } of backends)
      for (const against of Object.keys(baselines))
        rows.push({
          where: `${name}, queue on ${queueServer}`,
          ours: times[name]!,
          baseline: times[against]!,
          against,
        });
  }
  return rows;
}

async function backlog(): Promise<Figure[]> {
  const baselines = { [`${BATCH} to a job`]: { batch: BATCH }, "one to a job": { batch: 1 } };
  const rows = await besideBullMq(baselines, { backlog: MESSAGES }, { calls: 1, warmUp: 1, turns: 3, runs });
  const each = (times: number[]) => times.map((ms) => (ms / MESSAGES) * 1000);
  return rows.map(({ where, ours, baseline, against }) => ({
    work: `A message of a backlog, beside BullMQ with ${against}: ${where}`,
    ours: each(ours),
    baseline: each(baseline),
    unit: "µs",
    atMost: 2,
  }));
}

/** From sending COMMIT, or from BullMQ's `add`. */
async function delay(): Promise<Figure[]> {
  const rows = await besideBullMq({ bare: {} }, {}, { calls: 1, warmUp: 50, turns: 51, runs });
  return rows.map(({ where, ours, baseline }) => ({ work: `COMMIT to handler: ${where}`, ours, baseline, atMost: 3 }));
}

async function sweep(): Promise<Figure[]> {
  const figures: Figure[] = [];
  for (const backend of chosenBackends) {
    const [many, few] = [await backend.create(true), await backend.create(true)];
    try {
      const times = await inTurns(
        require.resolve("./workers/sweeper"),
        { ours: { options: many.options, timers: 1_000_000 }, baseline: { options: few.options, timers: 1000 } },
        { calls: 20, warmUp: 10, turns: 15, runs },
      );
      figures.push({ work: `A sweep of 1,000,000 timers, beside 1,000: ${backend.name}`, ...times, atMost: 2 });
    } finally {
      await many.drop();
      await few.drop();
    }
  }
  return figures;
}

async function main(): Promise<void> {
  const figures: Figure[] = [];
  for (const measure of chosenRows({ backlog, delay, sweep })) figures.push(...(await measure()));
  report("Workers", figures);
  if (!process.env.TEST_REDIS_URL) console.log("\nSet TEST_REDIS_URL to measure a queue on Redis too.");
}

void main();
