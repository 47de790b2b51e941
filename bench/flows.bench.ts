import { execFileSync } from "node:child_process";
import * as langgraph from "@langchain/langgraph";
import * as flows from "model-state-graph/flows";
import { interleave, report, type Figure } from "./compare";

type Library = typeof flows;
const peer = langgraph as unknown as Library;
const concat = (list: number[], more: number[]) => list.concat(more);

function expectEqual(actual: unknown, expected: unknown): void {
  if (actual !== expected) throw new Error(`The benchmark computed ${String(actual)}, not ${String(expected)}`);
}

function loop(
  { Annotation, END, MemorySaver, START, StateGraph }: Library,
  steps: number,
  saved: boolean,
  onStep?: (count: number) => void,
) {
  const graph = new StateGraph(Annotation.Root({ count: Annotation<number>() }))
    .addNode("step", ({ count }) => (onStep?.(count), { count: count + 1 }))
    .addEdge(START, "step")
    .addConditionalEdges("step", ({ count }) => (count < steps ? "step" : END))
    .compile({ checkpointer: saved ? new MemorySaver() : undefined });
  let threads = 0;
  return async () => {
    const { count } = await graph.invoke(
      { count: 0 },
      { recursionLimit: steps + 1, configurable: { thread_id: `t${threads++}` } },
    );
    expectEqual(count, steps);
  };
}

function threeNodes({ Annotation, END, START, StateGraph }: Library, times: number) {
  const increment = ({ count }: { count: number }) => ({ count: count + 1 });
  const graph = new StateGraph(Annotation.Root({ count: Annotation<number>() }))
    .addSequence([
      ["a", increment],
      ["b", increment],
      ["c", increment],
    ])
    .addEdge(START, "a")
    .addEdge("c", END)
    .compile();
  return async () => {
    for (let count = 0; count < times; count++) expectEqual((await graph.invoke({ count })).count, count + 3);
  };
}

function fanOut({ Annotation, Send, START, StateGraph }: Library, sends: number, reducer: typeof concat) {
  const graph = new StateGraph(Annotation.Root({ results: Annotation<number[]>({ reducer, default: () => [] }) }))
    .addNode("double", ({ item }: { item: number }) => ({ results: [item * 2] }))
    .addConditionalEdges(START, () => Array.from({ length: sends }, (_, item) => new Send("double", { item })))
    .compile();
  return async () => expectEqual((await graph.invoke({})).results.length, sends);
}

async function versus(
  work: string,
  timesBetter: number,
  make: (library: Library) => () => unknown,
  rounds: number,
  warmUp: number,
): Promise<Figure> {
  const times = await interleave({ ours: { run: make(flows) }, baseline: { run: make(peer) } }, { rounds, warmUp });
  return { work, ...times, timesBetter };
}

/** Timed inside a new process, so that Node's own start is left out. */
function importTime(name: string): number {
  const program = `const start = performance.now(); require("${name}"); console.log(performance.now() - start)`;
  const times = Array.from({ length: 7 }, () =>
    Number(execFileSync(process.execPath, ["-e", program], { env: { ...process.env, NO_COLOR: "1" } })),
  );
  return times.sort((a, b) => a - b)[3]!;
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

async function main(): Promise<void> {
  const growth = [
    await scaling("100,000 `Send`s into `reducers.append`, against 10,000", flows.reducers.append, 9, 15),
    await heapGrowth(),
  ];
  report("Flows, against LangGraph.js", [
    await versus("A 1,000-step loop, no saver", 50, (library) => loop(library, 1000, false), 9, 6),
    await versus("The same with `MemorySaver`", 20, (library) => loop(library, 1000, true), 9, 6),
    await versus("200 `invoke`s of a three-node graph", 50, (library) => threeNodes(library, 200), 9, 6),
    await versus("10,000 `Send`s into a `concat` reducer", 100, (library) => fanOut(library, 10_000, concat), 1, 0),
    {
      work: "Importing the entry point",
      ours: importTime("model-state-graph/flows"),
      baseline: importTime("@langchain/langgraph"),
      timesBetter: 10,
    },
  ]);
  report("Flows, as they grow", growth);
}

void main();
