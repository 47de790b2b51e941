import * as langgraph from "@langchain/langgraph";
import * as ours from "model-state-graph/flows";
import { expect, test } from "vitest";
import { chain, collect, failure, logs, parallel, thread } from "./graphs";

/** first → (left | right) → ask → last, paused before left or right. */
function review({ Annotation, interrupt, MemorySaver, START, StateGraph }: any) {
  return new StateGraph(
    Annotation.Root({ log: Annotation({ reducer: (a, b) => a.concat(b), default: () => [] }), side: Annotation() }),
  )
    .addNode({
      first: logs("first"),
      left: logs("left"),
      right: logs("right"),
      ask: () => ({ log: [interrupt("?")] }),
      last: logs("last"),
    })
    .addEdge(START, "first")
    .addConditionalEdges("first", ({ side }) => side, ["left", "right"])
    .addEdge("left", "ask")
    .addEdge("right", "ask")
    .addEdge("ask", "last")
    .compile({ checkpointer: new MemorySaver(), interruptBefore: ["left", "right"] });
}

const start = (graph) => graph.invoke({ side: "left" }, thread());
const toQuestion = async (graph) => (await start(graph), graph.invoke(null, thread()));
const past = async (graph, next) =>
  (await collect(graph.getStateHistory(thread()))).find((state) => state.next[0] === next).config;

test.each<[string, (graph, library) => Promise<unknown>]>([
  ["seeds a new thread", (graph) => graph.updateState(thread(), { side: "right" })],
  ["seeds a new thread as a node", (graph) => graph.updateState(thread(), { side: "right" }, "first")],
  [
    "asks the last node's router again",
    async (graph) => (await start(graph), graph.updateState(thread(), { side: "right" })),
  ],
  [
    "stands in for the node that is due",
    async (graph) => (await start(graph), graph.updateState(thread(), { log: ["human"] }, "left")),
  ],
  [
    "stands in for a node that asks",
    async (graph) => (await toQuestion(graph), graph.updateState(thread(), { log: ["human"] }, "ask")),
  ],
  ["skips ahead", async (graph) => (await start(graph), graph.updateState(thread(), null, "ask"))],
  ["goes back", async (graph) => (await toQuestion(graph), graph.updateState(thread(), { side: "right" }, "first"))],
  ["ends the run", async (graph) => (await start(graph), graph.updateState(thread(), null, ours.END))],
  [
    "forks the past",
    async (graph) => (await toQuestion(graph), graph.updateState(await past(graph, "left"), { side: "right" })),
  ],
  [
    "takes new input on a past checkpoint",
    async (graph) => (await toQuestion(graph), graph.invoke({ side: "right" }, await past(graph, "left"))),
  ],
  [
    "takes new input while it waits",
    async (graph) => (await toQuestion(graph), graph.invoke({ side: "right" }, thread())),
  ],
  [
    "takes a Command's update",
    async (graph, { Command }) => (
      await start(graph),
      graph.invoke(new Command({ update: { log: ["edit"] } }), thread())
    ),
  ],
  [
    "takes a Command's goto",
    async (graph, { Command }) => (await start(graph), graph.invoke(new Command({ goto: "last" }), thread())),
  ],
  [
    "takes an answer with an update",
    async (graph, { Command }) => (
      await toQuestion(graph),
      graph.invoke(new Command({ resume: "yes", update: { log: ["edit"] } }), thread())
    ),
  ],
  [
    "keeps an answered question in its history",
    async (graph, { Command }) => (await toQuestion(graph), graph.invoke(new Command({ resume: "yes" }), thread())),
  ],
])("a thread %s as in LangGraph.js", async (_what, edit) => {
  const observe = async (library) => {
    const graph = review(library);
    await edit(graph, library);
    const { log } = await graph.invoke(null, thread());
    const history = await collect(graph.getStateHistory(thread()));
    const questions = history.flatMap(({ tasks }) => tasks.flatMap(({ interrupts }) => interrupts)).length;
    return {
      log,
      questions,
      history: history.map(({ values, next, metadata }) => [metadata.step, metadata.source, values.side, next]),
    };
  };
  expect(await observe(ours)).toEqual(await observe(langgraph));
});

test("updateState as one of two waiting nodes leaves the other waiting", async () => {
  const ask = (name) => () => ({ log: [ours.interrupt(name)] });
  const graph = parallel({ a: ask("a"), b: ask("b"), c: () => ({ value: "c", log: ["c"] }) });
  await graph.invoke({}, thread());
  await graph.updateState(thread(), { log: ["human"], value: "edited" }, "a");
  expect((await graph.getState(thread())).next).toEqual(["b"]);
  expect(await graph.invoke(new ours.Command({ resume: "B" }), thread())).toEqual({
    log: ["c", "human", "B"],
    value: "edited",
  });
});

test("history is filtered and paged, and an unknown thread is empty", async () => {
  const graph = chain({ a: logs("a"), b: logs("b") });
  expect(await graph.getState(thread())).toEqual({ values: {}, next: [], tasks: [], config: thread() });
  await graph.invoke({}, { configurable: { thread_id: 7 } });
  const steps = async (options) =>
    (await collect(graph.getStateHistory(thread("7"), options))).map(({ metadata }) => metadata.step);
  expect(await steps({ filter: { source: "loop" } })).toEqual([2, 1, 0]);
  expect(await steps({ before: (await graph.getState(thread("7"))).config, limit: 2 })).toEqual([1, 0]);
});

test("reading and editing say what they lack", async () => {
  const graph = chain({ a: logs("a") });
  expect((await failure(graph.updateState(thread(), {}, "b"))).name).toBe("UnknownNodeError");
  expect((await failure(graph.updateState(thread(), "text"))).name).toBe("InvalidUpdateError");
  expect((await failure(graph.getState())).argument).toBe("thread_id");
  expect((await failure(chain({ a: logs("a") }, { checkpointer: undefined }).getState(thread()))).argument).toBe(
    "checkpointer",
  );
  expect(await collect(graph.getStateHistory(thread()))).toEqual([]);
});
