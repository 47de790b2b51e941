import {
  Annotation,
  Command,
  interrupt,
  MemorySaver,
  reducers,
  Send,
  START,
  StateGraph,
} from "model-state-graph/flows";
import * as ported from "model-state-graph/langgraph";
import { describe, expect, test } from "vitest";
import { chain, collect, failure, Log, logs, NO_SAVER, parallel, thread } from "./graphs";

test.each<any>([StateGraph, ported.StateGraph])(
  "a named function is a node of its name, with options",
  async (Builder) => {
    const greet = () => ({ log: ["hi"] });
    const graph = new Builder(Log).addNode(greet, { metadata: { own: 1 } }).addEdge(START, "greet");
    expect(await collect(graph.compile().stream({}))).toEqual([{ greet: { log: ["hi"] } }]);
    expect(() => graph.addNode(logs("a")).compile()).toThrow(/function without a name/);
  },
);

test.each([["*"], [["*"]]])("%j is a breakpoint at every node, in compile and in a call", async (all) => {
  const nodes = { a: logs("a"), b: logs("b") };
  expect((await chain(nodes, { interruptBefore: all }).invoke({}, thread())).log).toEqual([]);
  expect((await chain(nodes).invoke({}, { ...thread(), interruptAfter: all })).log).toEqual(["a"]);
});

test("a literal is a default, and no run or thread changes it for another", async () => {
  const tags = ["first"];
  const push = (list, item) => (list.push(item), list);
  const state = {
    count: { default: 0 },
    tags: Annotation({ reducer: push, default: tags }),
    options: { default: { deep: false } },
  };
  const graph = chain({ a: ({ count }) => ({ count: count + 1, tags: "a" }) }, NO_SAVER, state);
  tags.push("late");
  await graph.invoke({});
  expect(await graph.invoke({})).toEqual({ count: 1, tags: ["first", "a"], options: { deep: false } });
});

test.each([
  [[1], [2, 3], [1, 2, 3]],
  ["a", "b", "ab"],
  [1, 2, 3],
])("reducers.add joins %j and %j, with or without a default", async (one, other, sum) => {
  const graph = parallel({ a: () => ({ sum: one }), b: () => ({ sum: other }) }, NO_SAVER, {
    sum: { reducer: reducers.add },
  });
  expect([(await graph.invoke({})).sum, reducers.add(one as any, other as any)]).toEqual([sum, sum]);
});

test.each([
  [0, "1", "numbers"],
  ["", 1, "strings"],
  [[], "a", "lists"],
])("reducers.add on %j refuses %j", async (first, write, kind) => {
  const graph = chain({ a: () => ({ sum: write }) }, NO_SAVER, { sum: { reducer: reducers.add, default: first } });
  expect((await failure(graph.invoke({}))).message).toContain(`takes ${kind}`);
});

test.each([
  [new RangeError("again"), 3],
  [new TypeError("once"), 1],
])("with one error class as retryOn, %s gets %i attempts", async (error, expected) => {
  let attempts = 0;
  const node = [
    () => (attempts++, Promise.reject(error)),
    { retryPolicy: { retryOn: RangeError, initialInterval: 0 } },
  ];
  await failure(chain({ node }).invoke({}, thread()));
  expect(attempts).toBe(expected);
});

test("a snapshot has its open questions as interrupts", async () => {
  const ask = (question) => () => ({ log: [interrupt(question)] });
  const graph = parallel({ a: ask("a?"), b: ask("b?") });
  expect((await graph.getState(thread())).interrupts).toEqual([]);
  const { __interrupt__: open } = await graph.invoke({}, thread());
  expect((await graph.getState(thread())).interrupts).toEqual(open);
  await graph.invoke(new Command({ resume: { [open[0].id]: "yes" } }), thread());
  expect((await graph.getState(thread())).interrupts).toEqual([open[1]]);
});

describe("a graph with no schema", () => {
  const open = (nodes, options = {}): any =>
    new StateGraph().addSequence(nodes).addEdge(START, Object.keys(nodes)[0]!).compile(options);

  test("takes any key, keeps it across turns, and shows it to routers, streams and snapshots", async () => {
    const graph = new StateGraph()
      .addNode("count", ({ n }) => ({ n: Number(n) + 1 }))
      .addNode("each", (item: number) => new Command({ update: [[`item${item}`, item]] }))
      .addEdge(START, "count")
      .addConditionalEdges("count", ({ n }) => (n === 1 ? "count" : [new Send("each", 1), new Send("each", 2)]))
      .compile({ checkpointer: new MemorySaver() });
    expect(await collect(graph.stream({ n: 0, name: "x" }, thread()))).toEqual([
      { count: { n: 1 } },
      { count: { n: 2 } },
      { each: { item1: 1 } },
      { each: { item2: 2 } },
    ]);
    await graph.updateState(thread(), { more: true }, "each");
    expect((await graph.getState(thread())).values).toEqual({ n: 2, name: "x", item1: 1, item2: 2, more: true });
    expect(await graph.invoke({ n: 5 }, thread("other"))).toEqual({ n: 6, item1: 1, item2: 2 });
  });

  test("refuses two writes to one key in a step, and a result that is no object", async () => {
    const twice = new StateGraph().addNode({ a: () => ({ n: 1 }), b: () => ({ n: 2 }) }).addEdge(START, ["a", "b"]);
    expect((await failure(twice.compile().invoke({}))).message).toMatch(/'n' takes one value in a step/);
    expect((await failure(open({ a: () => "text" }).invoke({}))).message).toMatch(/must be an object of state keys/);
  });

  test("pauses, and is a subgraph or has one", async () => {
    const inner = open({ ask: ({ log }) => ({ value: interrupt(log), own: 1 }) });
    const graph = chain({ a: logs("a"), inner });
    expect((await graph.invoke({}, thread())).__interrupt__[0].value).toEqual(["a"]);
    expect(await graph.invoke(new Command({ resume: "yes" }), thread())).toEqual({ log: ["a"], value: "yes" });
    expect(await open({ inner: chain({ a: logs("a") }, NO_SAVER) }).invoke({ other: 1 })).toEqual({
      other: 1,
      log: ["a"],
    });
  });
});
