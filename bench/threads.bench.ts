import { DataSource } from "typeorm";
import type { Backend } from "../test/support/databases";
import { inTurns } from "./apart";
import type { Method } from "./apart";
import { chosenBackends, chosen } from "./choices";
import { report } from "./compare";
import type { Figure } from "./compare";
import type { Setting } from "./threads/contender";
import { engines } from "./threads/engines";
import type { EngineName } from "./threads/engines";

const CONTENDER = require.resolve("./threads/contender");
const GRAPHS = ["graph", "LangGraph.js"] as const;
const runs = 5;
const LONG = { calls: 1, warmUp: 3, turns: 5, runs };
const SHORT = { calls: 80, clients: 8, warmUp: 8, turns: 9, runs };

function race<Name extends EngineName>(names: readonly Name[], { name }: Backend, steps: number, method: Method) {
  const settings = names.map((engine): [Name, Setting] => [engine, { engine, backend: name, steps }]);
  return inTurns(CONTENDER, Object.fromEntries(settings) as Record<Name, Setting>, method);
}

async function longThread(backend: Backend): Promise<Figure[]> {
  const isPostgres = backend.kind === "postgres";
  const names: readonly EngineName[] = isPostgres ? [...GRAPHS, "decisions", "DBOS"] : GRAPHS;
  const times = await race(names, backend, 300, LONG);
  const beside = (ours: EngineName, peer: EngineName, timesBetter: number): Figure => ({
    work: `300 steps, ${ours} beside ${peer}, ${backend.name}`,
    ours: times[ours],
    baseline: times[peer],
    timesBetter,
  });
  if (!isPostgres) return [beside("graph", "LangGraph.js", 5)];
  return [beside("graph", "LangGraph.js", 3), beside("graph", "DBOS", 2.5), beside("decisions", "DBOS", 2.5)];
}

async function shortThreads(backend: Backend): Promise<Figure[]> {
  if (backend.kind !== "postgres") return [];
  const times = await race(["graph", "decisions", "DBOS"], backend, 3, SHORT);
  return (["graph", "decisions"] as const).map((ours) => ({
    work: `A three-step thread, 8 at a time, ${ours} beside DBOS, ${backend.name}`,
    ours: times[ours],
    baseline: times.DBOS,
    timesBetter: 2,
  }));
}

async function latestState(backend: Backend, engine: EngineName = "graph"): Promise<Figure[]> {
  const [own, other] = [await backend.create(true), await backend.create(true)];
  try {
    const settings: Record<string, Setting> = {
      ours: { engine, options: own.options, threads: 100_000 },
      baseline: { engine: "LangGraph.js", options: other.options, threads: 100_000 },
    };
    const { ours, baseline } = await inTurns(CONTENDER, settings, { calls: 200, warmUp: 10, turns: 11, runs });
    const work = `Latest state among 100,000 threads, ${engine} beside LangGraph.js, ${backend.name}`;
    return [{ work, ours: ours!, baseline: baseline!, ...(engine === "graph" && { atMost: 1 }) }];
  } finally {
    await own.drop();
    await other.drop();
  }
}

/** What our statements alone take, by the methods above. */
async function floors(backend: Backend): Promise<Figure[]> {
  if (backend.kind !== "postgres") return latestState(backend, "graph's SQL");
  const figures: Figure[] = [];
  for (const [title, steps, method] of [
    ["300 steps", 300, LONG],
    ["A three-step thread, 8 at a time", 3, SHORT],
  ] as const) {
    const names = ["graph's SQL", "decisions' SQL"] as const;
    const times = await race([...names, "DBOS"], backend, steps, method);
    for (const name of names)
      figures.push({ work: `${title}, ${name} beside DBOS`, ours: times[name], baseline: times.DBOS, isInverse: true });
  }
  return figures;
}

/** Of tables and indexes together. Nothing is timed, so one run in this process will do. */
async function storage(backend: Backend): Promise<Figure[]> {
  const size =
    backend.kind === "postgres"
      ? "SELECT sum(pg_total_relation_size(relid)) AS bytes FROM pg_stat_user_tables"
      : "SELECT page_count * page_size AS bytes FROM pragma_page_count, pragma_page_size";
  const [ours, baseline] = await Promise.all(
    GRAPHS.map(async (name) => {
      const database = await backend.create(true);
      const dataSource = new DataSource({ ...database.options, synchronize: true });
      const engine = await engines[name](dataSource, { steps: 1000, says: true });
      const megabytes = async () => Number((await dataSource.query(size))[0].bytes) / 1e6;
      const before = await megabytes();
      await engine.run("chat");
      const grown = (await megabytes()) - before;
      await engine.close?.();
      await dataSource.destroy();
      await database.drop();
      return grown;
    }),
  );
  const work = `1,000 messages of 200 bytes on disk, beside LangGraph.js, ${backend.name}`;
  return [{ work, ours: ours!, baseline: baseline!, unit: "MB" }];
}

async function main(): Promise<void> {
  const figures: Figure[] = [];
  for (const measure of chosen({ long: longThread, short: shortThreads, latest: latestState, floors, storage }))
    for (const backend of chosenBackends) if (backend.kind !== "mariadb") figures.push(...(await measure(backend)));
  report("Threads", figures);
  if (!process.env.TEST_POSTGRES_URL) console.log("\nSet TEST_POSTGRES_URL to measure PostgreSQL and DBOS too.");
}

void main();
