import { inTurns } from "./apart";
import type { Method } from "./apart";
import { chosenBackends, chosen } from "./choices";
import { report } from "./compare";
import type { Figure } from "./compare";
import type { Setting } from "./workers/messenger";

const MESSAGES = 5000;
/** The most messages that one job of ours carries. */
const BATCH = 250;
const runs = 5;

/** Each of our back ends beside bare BullMQ, on each server that a queue can be on. */
async function besideBullMq(work: string, common: Partial<Setting>, method: Method) {
  const queues = {
    Redis: process.env.TEST_REDIS_URL ? chosenBackends : [],
    PostgreSQL: chosenBackends.filter(({ kind }) => kind === "postgres"),
  };
  const rows: { work: string; ours: number[]; baseline: number[] }[] = [];
  for (const [queueServer, backends] of Object.entries(queues)) {
    if (backends.length === 0) continue;
    const settings: Record<string, object> = { bare: { ...common, queueServer } };
    for (const { name } of backends) settings[name] = { ...settings.bare, backend: name };
    const times = await inTurns(require.resolve("./workers/messenger"), settings, method);
    for (const { name } of backends)
      rows.push({ work: `${work}: ${name}, queue on ${queueServer}`, ours: times[name]!, baseline: times.bare! });
  }
  return rows;
}

async function backlog(): Promise<Figure[]> {
  const method = { calls: 1, warmUp: 1, turns: 3, runs };
  const rows = await besideBullMq("A message of a backlog", { backlog: MESSAGES, batch: BATCH }, method);
  const each = (times: number[]) => times.map((ms) => (ms / MESSAGES) * 1000);
  return rows.map(({ work, ours, baseline }) => ({
    work,
    ours: each(ours),
    baseline: each(baseline),
    unit: "µs",
    atMost: 2,
  }));
}

/** From sending COMMIT, or from BullMQ's `add`. */
async function delay(): Promise<Figure[]> {
  const rows = await besideBullMq("COMMIT to handler", {}, { calls: 1, warmUp: 50, turns: 51, runs });
  return rows.map((row) => ({ ...row, atMost: 3 }));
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
  for (const measure of chosen({ backlog, delay, sweep })) figures.push(...(await measure()));
  report("Workers", figures);
  if (!process.env.TEST_REDIS_URL) console.log("\nSet TEST_REDIS_URL to measure a queue on Redis too.");
}

void main();
