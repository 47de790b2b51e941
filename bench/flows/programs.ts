import type * as flows from "model-state-graph/flows";

export type Library = typeof flows;

export const concat = (list: number[], more: number[]) => list.concat(more);

function expectEqual(actual: unknown, expected: unknown): void {
  if (actual !== expected) throw new Error(`The benchmark computed ${String(actual)}, not ${String(expected)}`);
}

export function loop(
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

export function threeNodes({ Annotation, END, START, StateGraph }: Library) {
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
  return async (count: number) => expectEqual((await graph.invoke({ count })).count, count + 3);
}

export function fanOut({ Annotation, Send, START, StateGraph }: Library, sends: number, reducer: typeof concat) {
  const graph = new StateGraph(Annotation.Root({ results: Annotation<number[]>({ reducer, default: () => [] }) }))
    .addNode("double", ({ item }: { item: number }) => ({ results: [item * 2] }))
    .addConditionalEdges(START, () => Array.from({ length: sends }, (_, item) => new Send("double", { item })))
    .compile();
  return async () => expectEqual((await graph.invoke({})).results.length, sends);
}
