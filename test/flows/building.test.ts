import { MemorySaver as ForeignSaver } from "@langchain/langgraph";
import { END, InvalidGraphError, START, StateGraph } from "model-state-graph/flows";
import { expect, test } from "vitest";
import { Log, logs, withNodes } from "./graphs";

const abc = () => withNodes({ a: logs("a"), b: logs("b"), c: logs("c") });
const run = async (builder, input = {}) => (await builder.compile().invoke(input)).log;

function faultsOf(builder, options?) {
  try {
    builder.compile(options);
  } catch (error) {
    if (error instanceof InvalidGraphError) return error.faults;
    throw error;
  }
  return [];
}

test("a join waits for all its sources, and plain edges do not", async () => {
  const uneven = () => abc().addNode("end", logs("end")).addEdge(START, ["a", "b"]).addEdge("b", "c");
  expect(await run(uneven().addEdge(["a", "c"], "end"))).toEqual(["a", "b", "c", "end"]);
  expect(await run(uneven().addEdge("a", "end").addEdge("c", "end"))).toEqual(["a", "b", "c", "end", "end"]);
});

test("addSequence takes pairs, named functions, existing names and an object", async () => {
  function named() {
    return { log: ["named"] };
  }
  const builder = withNodes({ old: logs("old") })
    .addSequence([["pair", logs("pair")], named, "old"])
    .addSequence({ x: logs("x"), y: logs("y") });
  expect(await run(builder.setEntryPoint("pair").addEdge("old", "x").setFinishPoint("y"))).toEqual([
    "pair",
    "named",
    "old",
    "x",
    "y",
  ]);
});

test("a router may be async, and may answer with a list or through a path map", async () => {
  const routed = () =>
    abc().setConditionalEntryPoint(async ({ value }) => value, { true: "a", two: "b", default: "c" });
  expect(await run(routed(), { value: true })).toEqual(["a"]);
  expect(await run(routed(), { value: ["other", "two"] })).toEqual(["b", "c"]);
  expect(await run(routed(), { value: [] })).toEqual([]);
});

test("compile reports all faults at once", () => {
  const builder = withNodes({
    first: logs(1),
    island: logs(2),
    shore: logs(3),
    [END]: logs(4),
    "a:b": logs(5),
    broken: "text",
  })
    .addNode("first", logs(6), {
      retryPolicy: { maxAttempts: 0, retryOn: "TypeError" },
      cachPolicy: {},
      ends: ["nowhere"],
      formerly: ["shore"],
    })
    .addEdge(START, ["first", "a:b", "broken"])
    .addEdge("island", "shore")
    .addEdge("shore", "island")
    .addEdge("frist", END)
    .addEdge(END, "first")
    .addConditionalEdges("first", () => "x", { x: START });
  const expected = [
    "'__end__' is reserved",
    "'a:b' has '|' or ':'",
    "'broken' must be a function",
    "unknown option 'cachPolicy'. Did you mean 'cachePolicy'?",
    "needs maxAttempts to be a whole number",
    "needs retryOn to be a predicate, an error class or a list",
    "'first' is added twice",
    "cannot formerly be 'shore'",
    "starts at 'frist', which is not a node. Did you mean 'first'?",
    "leads out of END",
    "leads into START",
    "leads to 'nowhere'",
    "'island' is unreachable",
    "'shore' is unreachable",
    "'__end__' is unreachable",
    "unknown option 'checkpointr'",
    "interruptBefore names 'ghost'",
    "it lacks getTuple",
  ];
  expect(faultsOf(builder, { interruptBefore: ["ghost"], checkpointer: {}, checkpointr: 1 })).toEqual(
    expected.map((text) => expect.stringContaining(text)),
  );
});

test("compile refuses no entry, a wrong state and another library's saver", () => {
  expect(faultsOf(abc())).toEqual([expect.stringContaining("no entry")]);
  const withState = (state) => faultsOf(new StateGraph(state).addEdge(START, END));
  expect(withState(undefined)).toEqual([expect.stringContaining("The state must be")]);
  expect(withState({ a: 1, b: { reducer: [] }, c: { reduce: () => 1 }, __interrupt__: null })).toHaveLength(4);
  expect(faultsOf(new StateGraph(Log).addEdge(START, END), { checkpointer: new ForeignSaver() })).toEqual([
    expect.stringContaining("one of LangGraph's"),
  ]);
});

test("a compiled graph does not change with its builder", async () => {
  const builder = withNodes({ a: logs("a") }).addEdge(START, "a");
  const graph = builder.compile();
  builder.addNode("b", logs("b")).addEdge("a", "b");
  expect((await graph.invoke({})).log).toEqual(["a"]);
  expect(graph.graph.nodes).toEqual([START, "a", END]);
});
