// Flows in memory beside LangGraph.js. BENCH_ROWS chooses among the rows below.
import { execFileSync } from "node:child_process";
import * as flows from "model-state-graph/flows";
import { inTurns, type Method } from "./apart";
import { chosen } from "./choices";
import { interleave, report, type Figure } from "./compare";
import type { Program } from "./flows/contender";
import { concat, fanOut, loop } from "./flows/programs";

const ENTRIES = {
  "/flows": "model-state-graph/flows",
  "/langgraph": "model-state-graph/langgraph",
  peer: "@langchain/langgraph",
};
const OURS = ["/flows", "/langgraph"] as const;
const METHOD: Method = { calls: 1, warmUp: 6, turns: 5, runs: 5 };

async function versus(
  work: string,
  program: Program,
  timesBetter?: number,
  method?: Partial<Method>,
): Promise<Figure[]> {
  const settings = Object.fromEntries(Object.entries(ENTRIES).map(([name, entry]) => [name, { entry, program }]));
  const times = await inTurns(require.resolve("./flows/contender"), settings, { ...METHOD, ...method });
  return OURS.map((name) => ({ work: `${work}, \`${name}\``, ours: times[name]!, baseline: times.peer!, timesBetter }));
}

/** Timed inside new processes, which take turns, so that Node's own start is left out. `loaded` is not timed. */
function importing(work: string, name: keyof typeof ENTRIES, timesBetter?: number, loaded: string[] = []): Figure {
  const time = (entry: string): number => {
    const program = `${JSON.stringify(loaded)}.forEach(require); const start = performance.now(); require("${entry}"); process.stdout.write(String(performance.now() - start))`;
    return Number(execFileSync(process.execPath, ["-e", program]));
  };
  const pairs = Array.from({ length: METHOD.runs + 1 }, () => [time(ENTRIES[name]), time(ENTRIES.peer)] as const).slice(
    1,
  );
  return { work, ours: pairs.map(([ours]) => ours), baseline: pairs.map(([, peer]) => peer), timesBetter };
}

async function scaling(work: string, reducer: typeof concat, rounds: number, atMost?: number): Promise<Figure> {
  const contender = (sends: number) => ({ prepare: () => gc!(), run: fanOut(flows, sends, reducer) });
  return {
    work,
    ...(await interleave({ ours: contender(100_000), baseline: contender(10_000) }, { rounds, warmUp: 1 })),
    atMost,
  };
}

async function heapGrowth(): Promise<Figure> {
  const heap: number[] = [];
  const measure = (count: number) => {
    if (count !== 10_000 && count !== 1_000_000) return;
    gc!();
    heap.push(process.memoryUsage().heapUsed / 2 ** 20);
  };
  await loop(flows, 1_000_001, false, measure)();
  return {
    work: "Heap at step 1,000,000, against step 10,000",
    ours: heap[1]!,
    baseline: heap[0]!,
    unit: "MB",
    atMost: 1.05,
  };
}

const CORE = ["messages", "runnables", "tools"].map((part) => `@langchain/core/${part}`);

const rows: Record<string, () => Promise<Figure[]>> = {
  loop: () => versus("A 1,000-step loop, no saver", "loop", 50),
  saved: () => versus("The same with `MemorySaver`", "saved", 20),
  short: () => versus("An `invoke` of a three-node graph", "short", 50, { calls: 200 }),
  // Node is still compiling during the row above. This one is for comparison, and has no target.
  settled: () => versus("The same after 10,000 of them", "short", undefined, { calls: 200, warmUp: 50 }),
  sends: () => versus("1,000 `Send`s into a `concat` reducer", "sends"),
  import: async () => [
    importing("Importing `/flows`", "/flows", 10),
    importing("Importing `/langgraph`, with `@langchain/core`", "/langgraph"),
    importing("The same where `@langchain/core` is loaded", "/langgraph", undefined, CORE),
  ],
  growth: async () => [
    await scaling("100,000 `Send`s into `reducers.append`, against 10,000", flows.reducers.append, 9, 15),
    await heapGrowth(),
  ],
};

async function main(): Promise<void> {
  const figures: Figure[] = [];
  for (const row of chosen(rows)) figures.push(...(await row()));
  report("Flows, against LangGraph.js or a smaller size", figures);
}

void main();
