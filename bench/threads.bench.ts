import * as langgraph from "@langchain/langgraph";
import { PostgresSaver } from "@langchain/langgraph-checkpoint-postgres";
import { SqliteSaver } from "@langchain/langgraph-checkpoint-sqlite";
import * as flows from "model-state-graph/flows";
import { createThreads } from "model-state-graph/threads";
import { DataSource } from "typeorm";
import { backends } from "../test/support/databases";
import type { Backend } from "../test/support/databases";
import { interleave, report } from "./compare";
import type { Figure } from "./compare";

type Library = typeof flows;
const peer = langgraph as unknown as Library;
const STEPS = 1000;
const THREADS = 100_000;
const READS = 200;
/** Copies are numbered from here, so that their ids sort in the order in which they are stored. */
const FIRST_COPY = 1_000_000;

/** Counts to `steps`, and with `says` adds a message of 200 bytes in each. */
function loop({ Annotation, END, START, StateGraph }: Library, checkpointer: unknown, steps: number, says = false) {
  const messages = Annotation<string[]>({ reducer: (list, more) => list.concat(more), default: () => [] });
  const graph = new StateGraph(Annotation.Root({ count: Annotation<number>(), messages }))
    .addNode("step", ({ count }) => ({ count: count + 1, ...(says && { messages: [noise()] }) }))
    .addEdge(START, "step")
    .addConditionalEdges("step", ({ count }) => (count < steps ? "step" : END))
    .compile({ checkpointer: checkpointer as flows.BaseSaver });
  const check = ({ count }: { count: number }): void => {
    if (count !== steps) throw new Error(`The benchmark counted to ${count}, not ${steps}`);
  };
  let runs = 0;
  return {
    async run(thread_id = `loop ${runs++}`) {
      const options = { configurable: { thread_id }, recursionLimit: steps + 1, durability: "sync" } as const;
      check(await graph.invoke({ count: 0 }, options));
    },
    read: async (thread_id: string) => check((await graph.getState({ configurable: { thread_id } })).values),
  };
}

/** Text that PostgreSQL cannot compress away. */
const noise = (): string => Buffer.from(crypto.getRandomValues(new Uint8Array(150))).toString("base64");

/** One library's saver on a database of its own. `threadColumns` has, by table, the column that names the thread. */
async function open(backend: Backend, library: Library) {
  const database = await backend.create(true);
  const { options } = database;
  const dataSource = new DataSource({ ...options, synchronize: true });
  const threads = library === flows ? createThreads(dataSource) : undefined;
  await dataSource.initialize();
  const isPostgres = backend.kind === "postgres";
  let saver: unknown = threads?.saver;
  let end = async (): Promise<unknown> => undefined;
  let threadColumns: Record<string, string> = { state_graph_threads: "id", state_graph_checkpoints: "threadId" };
  if (!threads && isPostgres) {
    const own = PostgresSaver.fromConnString(options.url);
    await own.setup();
    [saver, end] = [own, () => own.end()];
    threadColumns = { checkpoints: "thread_id", checkpoint_blobs: "thread_id", checkpoint_writes: "thread_id" };
  } else if (!threads) {
    // The connection that TypeORM opened, so that both have the same journal mode and `synchronous`.
    saver = new SqliteSaver((dataSource.driver as unknown as { databaseConnection: never }).databaseConnection);
    await loop(library, saver, 1).run("setup");
    threadColumns = { checkpoints: "thread_id", writes: "thread_id" };
  }
  return {
    loop: (steps: number, says?: boolean) => loop(library, saver, steps, says),
    /** Of tables and indexes together. */
    async bytes(): Promise<number> {
      const [{ bytes }] = await dataSource.query(
        isPostgres
          ? "SELECT sum(pg_total_relation_size(relid)) AS bytes FROM pg_stat_user_tables"
          : "SELECT page_count * page_size AS bytes FROM pragma_page_count, pragma_page_size",
      );
      return Number(bytes);
    },
    /** Copies the thread `seed` as `copy 1000000`, `copy 1000001` and so on. */
    async multiply(count: number): Promise<void> {
      for (const [table, idColumn] of Object.entries(threadColumns)) {
        const [row] = await dataSource.query(`SELECT * FROM ${table} LIMIT 1`);
        const names = Object.keys(row).map((name) => `"${name}"`);
        const values = names.map((name) => (name === `"${idColumn}"` ? "'copy ' || n" : name));
        await dataSource.query(
          `WITH RECURSIVE numbers (n) AS ` +
            `(SELECT ${FIRST_COPY} UNION ALL SELECT n + 1 FROM numbers WHERE n + 1 < ${FIRST_COPY + count}) ` +
            `INSERT INTO ${table} (${names.join()}) SELECT ${values.join()} FROM numbers, ${table} WHERE "${idColumn}" = 'seed'`,
        );
      }
      await dataSource.query("ANALYZE");
    },
    close: () =>
      end()
        .then(() => dataSource.destroy())
        .then(() => database.drop()),
  };
}

async function measure(backend: Backend, timesBetter: number): Promise<Figure[]> {
  const [ours, baseline] = [await open(backend, flows), await open(backend, peer)];
  try {
    for (const side of [ours, baseline]) await side.loop(STEPS / 10).run("warm-up");
    const stepping = await interleave(
      { ours: ours.loop(STEPS), baseline: baseline.loop(STEPS) },
      { rounds: 3, warmUp: 0 },
    );

    const megabytes = async (side: typeof ours): Promise<number> => {
      const before = await side.bytes();
      await side.loop(STEPS, true).run("chat");
      return ((await side.bytes()) - before) / 1e6;
    };

    const reader = async (side: typeof ours) => {
      const size = await megabytes(side);
      const short = side.loop(1);
      await short.run("seed");
      await side.multiply(THREADS);
      let reads = 0;
      return { size, run: () => short.read(`copy ${FIRST_COPY + (((reads++ % READS) * 7919) % THREADS)}`) };
    };
    // None of this is timed, so the two databases may be filled at once.
    const [own, other] = await Promise.all([reader(ours), reader(baseline)]);
    const stored = { ours: own.size, baseline: other.size };
    // The warm-up reads the same threads. Otherwise the figure is the disk's, for whichever side has left the cache.
    const reading = await interleave({ ours: own, baseline: other }, { rounds: READS, warmUp: READS });
    return [
      { work: `1,000 steps, ${backend.name}`, ...stepping, timesBetter },
      { work: `1,000 messages of 200 bytes on disk with indexes, ${backend.name}`, ...stored, unit: "MB" },
      { work: `Latest state of one thread among 100,000, warm cache, ${backend.name}`, ...reading },
    ];
  } finally {
    await ours.close();
    await baseline.close();
  }
}

async function main(): Promise<void> {
  const targets: Record<string, number> = { "better-sqlite3": 5, PostgreSQL: 3 };
  const figures: Figure[] = [];
  for (const backend of backends)
    if (targets[backend.name]) figures.push(...(await measure(backend, targets[backend.name]!)));
  report("Threads, beside LangGraph.js with its own savers", figures);
  if (!process.env.TEST_POSTGRES_URL) console.log("\nSet TEST_POSTGRES_URL to measure PostgreSQL too.");
}

void main();
