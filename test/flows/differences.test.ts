import { setTimeout as sleep } from "node:timers/promises";
import { AIMessage } from "@langchain/core/messages";
import {
  Annotation,
  Command,
  END,
  interrupt,
  InvalidResumeError,
  InvalidUpdateError,
  MemorySaver,
  MessageGraph,
  NodeExecutionError,
  SerializationError,
  START,
  TaskNotFoundError,
  ThreadBusyError,
  UnknownNodeError,
} from "model-state-graph/flows";
import { describe, expect, test, vi } from "vitest";
import { asked, chain, collect, failure, logs, NO_SAVER, parallel, thread, withNodes } from "./graphs";

// The table of differences in docs/from-langgraph.md, in its order. Those of subgraphs are in test/langgraph/cases.test.ts.
const resume = (value) => new Command({ resume: value });
const twoQuestions = () => chain({ ask: () => ({ log: [interrupt("first"), interrupt("second")] }) });

test("a second run on a busy thread is refused, or queued", async () => {
  const graph = chain({ a: async () => (await sleep(2), {}) });
  const running = graph.invoke({ log: [1] }, thread());
  expect(await failure(graph.invoke({ log: ["lost"] }, thread()))).toBeInstanceOf(ThreadBusyError);
  expect(await failure(graph.updateState(thread(), { log: ["lost"] }))).toBeInstanceOf(ThreadBusyError);
  await Promise.all([running, ...[2, 3].map((n) => graph.invoke({ log: [n] }, { ...thread(), onBusy: "wait" }))]);
  expect((await graph.getState(thread())).values.log).toEqual([1, 2, 3]);
});

describe("an answer is used once, by its question", () => {
  test("of two racing answers one is used", async () => {
    const graph = chain({ ask: () => ({ log: [interrupt("?")] }) });
    const [{ id }] = (await graph.invoke({}, thread())).__interrupt__;
    const { config } = await graph.getState(thread());
    const [won, lost] = await Promise.allSettled(
      ["yes", "no"].map((answer) => graph.invoke(resume({ [id]: answer }), { ...thread(), onBusy: "wait" })),
    );
    expect([won, lost]).toEqual([
      { status: "fulfilled", value: { log: ["yes"] } },
      { status: "rejected", reason: expect.any(InvalidResumeError) },
    ]);
    expect(await failure(graph.invoke(resume({ [id]: "no" }), config))).toBeInstanceOf(InvalidResumeError);
  });

  test("a bare answer needs exactly one open question", async () => {
    const graph = parallel({ a: () => ({ log: [interrupt("a")] }), b: () => ({ log: [interrupt("b")] }) });
    const [a, b] = (await graph.invoke({}, thread())).__interrupt__;
    expect(await failure(graph.invoke(resume("both"), thread()))).toMatchObject({
      code: "invalid_resume",
      openIds: [a.id, b.id],
    });
    expect(await failure(graph.invoke(resume({ [a.id]: 1, typo: 2 }), thread()))).toBeInstanceOf(InvalidResumeError);
    expect((await graph.invoke(resume({ [b.id]: "B" }), thread())).__interrupt__).toEqual([a]);
    expect(await graph.invoke(resume("A"), thread())).toEqual({ log: ["A", "B"] });
  });

  test("a finished thread, an unknown one and one at a breakpoint take none", async () => {
    const graph = chain({ a: logs("a") });
    await graph.invoke({}, thread("finished"));
    await graph.invoke({}, { ...thread("paused"), interruptBefore: ["a"] });
    for (const id of ["finished", "unknown", "paused"])
      expect(await failure(graph.invoke(resume(1), thread(id)))).toBeInstanceOf(InvalidResumeError);
  });
});

test("concurrent questions with equal values keep their answers by key", async () => {
  let delays = [0, 5];
  const ask = async (key, index) => (await sleep(delays[index]), `${key}=${interrupt("sure?", { key }) as string}`);
  const graph = chain({
    a: async () => ({ log: (await Promise.allSettled(["x", "y"].map(ask))).map((each: any) => each.value) }),
  });
  const [x, y] = (await graph.invoke({}, thread())).__interrupt__;
  delays = [5, 0];
  expect((await graph.invoke(resume({ [x.id]: "X", [y.id]: "Y" }), thread())).log).toEqual(["x=X", "y=Y"]);
});

test("a node that catches its interrupt is still interrupted", async () => {
  const swallow = (work) => async () => {
    try {
      return await work();
    } catch {
      return { log: ["swallowed"] };
    }
  };
  const inner = chain({ ask: swallow(() => ({ log: [interrupt("?")] })) }, NO_SAVER);
  const graph = chain({ outer: swallow(() => inner.invoke({})) });
  expect(await graph.invoke({}, thread())).toEqual({
    log: [],
    __interrupt__: [{ id: expect.any(String), value: "?" }],
  });
  expect(await graph.invoke(resume("yes"), thread())).toEqual({ log: ["yes"] });
});

test("each step is stored before the next starts, unless durability is exit", async () => {
  const peek = async (_state, { configurable }) => ({
    value: (await graph.getState(thread(configurable.thread_id))).values.log ?? "nothing",
  });
  const graph = chain({ a: logs("a"), peek, ask: () => ({ log: [interrupt("?")] }) });
  expect((await graph.invoke({}, thread())).value).toEqual(["a"]);
  const exit = { ...thread("exit"), durability: "exit" };
  expect((await graph.invoke({}, exit)).value).toBe("nothing");
  expect((await graph.invoke(resume("b"), exit)).log).toEqual(["a", "b"]);
  expect((await collect(graph.getStateHistory(exit))).map(({ next }) => next)).toEqual([[], ["ask"]]);
});

test("a value comes back equal, or is refused by its path", async () => {
  const value = [new Date(1), 1n, new Map([[1, 2]]), new Set([1]), new Uint8Array([1]), NaN, Infinity, undefined];
  const kept = chain({ a: () => ({ value }) });
  await kept.invoke({}, thread());
  expect((await kept.getState(thread())).values.value).toStrictEqual(value);

  const cycle: any = {};
  cycle.self = cycle;
  for (const [bad, path, words] of [
    [new (class Pet {})(), [], "instance of Pet"],
    [() => 1, [], "a function"],
    [cycle, ["self"], "a cycle"],
  ] as any) {
    const graph = chain({ a: () => ({ value: { list: [bad] } }) });
    const error = await failure(graph.invoke({}, thread()));
    expect(error).toBeInstanceOf(SerializationError);
    expect(error).toMatchObject({ path: ["value", "list", 0, ...path], message: expect.stringContaining(words) });
    expect(await graph.getState(thread())).toMatchObject({ values: { log: [] }, next: ["a"] });
    expect((await failure(graph.invoke({ value: { list: [bad] } }, thread()))).path).toEqual([
      "value",
      "list",
      0,
      ...path,
    ]);
  }
});

test("a paused node that was renamed is an error, until formerly carries it over", async () => {
  const checkpointer = new MemorySaver();
  const inner = chain({ early: logs("early"), ask: () => ({ log: [interrupt("?")] }) }, NO_SAVER);
  await chain({ old: inner }, { checkpointer }).invoke({}, thread());
  const renamed = chain({ fresh: inner }, { checkpointer });
  for (const input of [null, resume("lost")])
    expect(await failure(renamed.invoke(input, thread()))).toEqual(new TaskNotFoundError("old"));
  const carried = chain({ fresh: [inner, { formerly: ["old"] }], after: logs("after") }, { checkpointer });
  expect((await carried.getState(thread())).next).toEqual(["fresh"]);
  expect((await carried.invoke(resume("yes"), thread())).log).toEqual(["early", "yes", "after"]);
});

test("an unknown target is named, and a path map's default catches the rest", async () => {
  const goto = await failure(chain({ alpha: () => new Command({ goto: "alpah" }) }).invoke({}, thread()));
  expect(goto).toBeInstanceOf(UnknownNodeError);
  expect(goto).toMatchObject({ nodeName: "alpah", message: expect.stringContaining("Did you mean 'alpha'?") });
  const routed = (paths?) =>
    withNodes({ a: logs("a") })
      .addConditionalEdges(START, ({ value }) => value, paths)
      .compile();
  for (const value of ["toString", undefined, START]) {
    for (const paths of [undefined, { x: "a" }])
      expect(await failure(routed(paths).invoke({ value }))).toBeInstanceOf(UnknownNodeError);
  }
  expect((await routed({ x: END, default: "a" }).invoke({ value: "toString" })).log).toEqual(["a"]);
});

test("an unknown key gives one warning, and under strict an error", async () => {
  const warnings: string[] = [];
  const spy = vi.spyOn(process, "emitWarning").mockImplementation((warning) => void warnings.push(String(warning)));
  const nodes = { a: () => ({ valeu: 1, log: ["a"] }) };
  const graph = chain(nodes, NO_SAVER);
  expect(await graph.batch([{ extra: 1 }, {}])).toEqual([{ log: ["a"] }, { log: ["a"] }]);
  spy.mockRestore();
  expect(warnings).toEqual([expect.stringMatching(/node 'a' has the key 'valeu'.*Did you mean 'value'/)]);

  expect(() => chain(nodes, { strict: true })).toThrow("Node 'a' has no way out");
  const strict = withNodes(nodes).addEdge(START, "a").addEdge("a", END).compile({ strict: true });
  expect(await failure(strict.invoke({}))).toMatchObject({ code: "invalid_update", key: "valeu" });
  expect(await failure(strict.invoke({ extra: 1 }))).toMatchObject({ code: "invalid_update", key: "extra" });
});

test.each([2, 3])("after %i writes to one key in a step the thread can be read and repaired", async (count) => {
  const names = ["a", "b", "c"].slice(0, count);
  const writers = Object.fromEntries(names.map((name) => [name, () => ({ value: name, log: [name] })]));
  const graph = withNodes({ ...writers, after: ({ value }) => ({ log: [value] }) })
    .addEdge(START, names)
    .addEdge(names, "after")
    .compile({ checkpointer: new MemorySaver() });
  const error = await failure(graph.invoke({ value: "before" }, thread()));
  expect(error).toBeInstanceOf(InvalidUpdateError);
  expect(error.key).toBe("value");
  expect(await graph.getState(thread())).toMatchObject({ values: { value: "before" }, next: names });
  await graph.updateState(thread(), { value: "settled" });
  expect(await graph.invoke(null, thread())).toEqual({ value: "settled", log: [...names, "settled"] });
});

test("pending tasks stay through updateState, and next lists them", async () => {
  const graph = withNodes({
    a: [() => new Command({ goto: "b" }), { ends: ["b"] }],
    b: ({ value }) => ({ log: [value] }),
  })
    .addEdge(START, "a")
    .compile({ checkpointer: new MemorySaver(), interruptBefore: ["b"] });
  await graph.invoke({}, thread());
  await graph.updateState(thread(), { value: "edited" });
  expect((await graph.getState(thread())).next).toEqual(["b"]);
  expect((await graph.invoke(null, thread())).log).toEqual(["edited"]);

  const asking = twoQuestions();
  await asking.invoke({}, thread());
  const [{ id }] = (await asking.invoke(resume(1), thread())).__interrupt__;
  await asking.updateState(thread(), { log: [0] });
  expect((await asking.getState(thread())).next).toEqual(["ask"]);
  expect((await asking.invoke(resume({ [id]: 2 }), thread())).log).toEqual([0, 1, 2]);
});

describe("each write is reduced once", () => {
  test("through subgraphs, side by side and across an interrupt", async () => {
    const state = Annotation.Root({
      log: Annotation<any[], any>({ reducer: (log, one) => [...log, one], default: () => ["default"] }),
      value: Annotation<any>,
    });
    const say = (word) => () => ({ log: word });
    const deep = chain(
      { x: say("deep"), y: ({ log }) => ({ log: `${interrupt("?") as string} after ${log.length}` }) },
      NO_SAVER,
      state,
    );
    const graph = parallel(
      { a: chain({ x: say("a"), deep }, NO_SAVER, state), b: chain({ x: say("b") }, NO_SAVER, state) },
      {},
      state,
    );
    await graph.invoke({ log: "input", value: 1 }, thread());
    expect(await graph.invoke(resume("yes"), thread())).toEqual({
      log: ["default", "input", "a", "deep", "yes after 4", "b"],
      value: 1,
    });
  });

  test.each([[undefined], [new MemorySaver()]])("before routers", async (checkpointer) => {
    const seen: number[] = [];
    const state = { sum: { reducer: (sum, more) => (seen.push(more), sum + more), default: () => 0 } };
    const graph = withNodes({ a: () => ({ sum: 2 }), b: () => ({ sum: 3 }), c: () => ({ sum: 4 }) }, state)
      .addConditionalEdges(START, ({ sum }) => (sum === 1 ? "a" : END))
      .addConditionalEdges("a", ({ sum }) => (sum === 3 ? ["b", "c"] : END))
      .addConditionalEdges("b", ({ sum }) => (sum === 6 ? END : "a"))
      .addConditionalEdges("c", () => END)
      .compile({ checkpointer });
    expect(await graph.invoke({ sum: 1 }, thread())).toEqual({ sum: 10 });
    expect(seen).toEqual([1, 2, 3, 4]);
  });
});

test("a new run starts with no joins met", async () => {
  const graph = withNodes({ a: logs("a"), b: logs("b"), both: logs("both") })
    .addConditionalEdges(START, ({ value }) => value)
    .addEdge(["a", "b"], "both")
    .compile({ checkpointer: new MemorySaver() });
  await graph.invoke({ value: "a" }, thread());
  expect((await graph.invoke({ value: "b" }, thread())).log).toEqual(["a", "b"]);
  expect((await graph.invoke({ value: ["a", "b"] }, thread())).log).toEqual(["a", "b", "a", "b", "both"]);
});

test("after updateState a deferred node waits its turn, and follows its router", async () => {
  const options = { checkpointer: new MemorySaver(), interruptBefore: ["joined"] };
  const waiting = withNodes({
    a: logs("a"),
    b: logs("b"),
    joined: logs("joined"),
    last: [logs("last"), { defer: true }],
  })
    .addEdge(START, "a")
    .addEdge("a", "b")
    .addEdge(["a", "b"], "joined")
    .addEdge("b", "last")
    .compile(options);
  await waiting.invoke({}, thread());
  expect((await waiting.getState(await waiting.updateState(thread(), {}, "b"))).next).toEqual(["joined"]);
  expect((await waiting.invoke(null, thread())).log).toEqual(["a", "b", "joined", "last"]);

  const looping = withNodes({ a: [logs("a"), { defer: true }] })
    .addEdge(START, "a")
    .addConditionalEdges("a", ({ value }) => value ?? "a")
    .compile({ checkpointer: new MemorySaver(), interruptAfter: ["a"] });
  await looping.invoke({}, thread());
  expect((await looping.getState(thread())).next).toEqual(["a"]);
  expect((await looping.getState(await looping.updateState(thread(), { value: END }, "a"))).next).toEqual([]);
});

test("a slow reader slows the run, and a tight loop lets timers fire", async () => {
  let steps = 0;
  let fired = false;
  const graph = withNodes({
    spin: () => {
      steps++;
    },
  })
    .addEdge(START, "spin")
    .addConditionalEdges("spin", () => (fired ? END : "spin"))
    .compile();
  const stream = await graph.stream({}, { recursionLimit: Infinity });
  for (const read of [1, 2, 3]) {
    await stream.next();
    await sleep(10);
    expect(steps).toBe(read);
  }
  await stream.return();
  setTimeout(() => (fired = true), 1);
  await graph.invoke({}, { recursionLimit: 5_000_000 });
  expect(fired).toBe(true);
});

test("messages stay as given, and plain ones gain an id", async () => {
  const graph = new MessageGraph()
    .addNode("reply", () => ({ messages: [new AIMessage("hello")] }))
    .addEdge(START, "reply")
    .compile();
  const given = { role: "user", content: "hi", extra: 1 };
  const { messages } = await graph.invoke({ messages: [given] });
  expect(messages[0]).toStrictEqual({ ...given, id: expect.any(String) });
  expect(messages[1]).toBeInstanceOf(AIMessage);
  expect(given).not.toHaveProperty("id");
});

test("a node's error is wrapped once, and our own errors and aborts are not", async () => {
  const throwing = (error) =>
    chain({ outer: chain({ inner: () => Promise.reject(error) }, NO_SAVER) }).invoke({}, thread());
  const cause = new TypeError("boom");
  const error = await failure(throwing(cause));
  expect(error).toBeInstanceOf(NodeExecutionError);
  expect(error).toMatchObject({ nodeName: "inner", cause, message: "Node 'inner' failed: boom" });
  expect(await failure(throwing(undefined))).toBeInstanceOf(NodeExecutionError);
  for (const passing of [new InvalidUpdateError("ours"), AbortSignal.abort().reason])
    expect(await failure(throwing(passing))).toBe(passing);
});

test("the recursion limit is 25 steps for each call", async () => {
  const graph = withNodes({ a: ({ value }) => ({ value: value + 1 }) })
    .addEdge(START, "a")
    .addConditionalEdges("a", ({ value }) => (value < 50 ? "a" : END))
    .compile({ checkpointer: new MemorySaver() });
  expect(await failure(graph.invoke({ value: 0 }, thread()))).toMatchObject({
    name: "GraphRecursionError",
    limit: 25,
    next: ["a"],
  });
  expect((await graph.getState(thread())).values.value).toBe(25);
  expect((await graph.invoke(null, thread())).value).toBe(50);
  expect(await failure(chain({ a: logs("a") }).invoke({}, { ...thread(), recursionLimit: 1 }))).toMatchObject({
    message: expect.stringContaining("in the run's last step"),
    next: [],
  });
  expect(asked(await twoQuestions().invoke({}, { ...thread(), recursionLimit: 1 }))).toEqual(["first"]);
});
