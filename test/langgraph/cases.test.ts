import { Document } from "@langchain/core/documents";
import { AIMessage, AIMessageChunk, HumanMessage, RemoveMessage } from "@langchain/core/messages";
import { RunnableLambda } from "@langchain/core/runnables";
import { InMemoryStore } from "@langchain/langgraph";
import * as flows from "model-state-graph/flows";
import { describe, expect, test } from "vitest";
import { z } from "zod";
import { z as z3 } from "zod/v3";
import { collect, failure, thread } from "../flows/graphs";
import { add, call, langgraph, onBoth, ours } from "./libraries";

const concat = (list, more) => list.concat(more);
const logOf = ({ Annotation }) =>
  Annotation.Root({ log: Annotation({ reducer: concat, default: () => [] }), note: Annotation });
const logs = (name) => () => ({ log: [name] });
const sequence = (library, nodes, options = {}, state = logOf(library)) =>
  new library.StateGraph(state)
    .addSequence(Object.entries(nodes))
    .addEdge(library.START, Object.keys(nodes)[0])
    .compile(options);
const saved = (library) => ({ checkpointer: new library.MemorySaver() });
const summary = ({ values, next, metadata }) => [values, next, metadata.source, metadata.step];
const forever = (_state, { signal }) =>
  new Promise((_resolve, reject) => signal.addEventListener("abort", () => reject(signal.reason)));

describe.each<[string, any]>([
  ["/flows", flows],
  ["/langgraph", ours],
])("%s", (_entry, library) => {
  describe("a subgraph with its own memory, after a fork from before turn 2", () => {
    async function afterTwoTurns(one, options = {}) {
      const inner = sequence(one, { hear: () => ({}) }, { checkpointer: true });
      const graph = sequence(
        one,
        { first: () => ({}), call: async ({ note }) => ({ note: (await inner.invoke({ log: [note] })).log.join() }) },
        { ...saved(one), ...options },
      );
      for (const note of ["one", "two"]) await graph.invoke({ note }, thread());
      const history = await collect(graph.getStateHistory(thread()));
      return {
        graph,
        beforeCall: history.find(({ next }) => next[0] === "call").config,
        afterTurn1: history.find(({ next }, age) => age > 0 && next.length === 0).config,
      };
    }

    test("remembers turn 1 only", async () => {
      const result = await onBoth(async (one) => {
        const { graph, beforeCall } = await afterTwoTurns(one);
        return graph.invoke(null, await graph.updateState(beforeCall, { note: "other" }));
      }, library);
      expect(result.note).toBe("one,other");
    });

    test.each<[string, (past) => Promise<any>]>([
      [
        "the thread goes on by its id",
        async ({ graph, beforeCall }) => (
          await graph.updateState(beforeCall, { note: "other" }),
          graph.invoke(null, thread())
        ),
      ],
      [
        "the fork pauses first",
        async ({ graph, afterTurn1 }) => (
          await graph.invoke({ note: "other" }, { ...afterTurn1, interruptBefore: ["call"] }),
          graph.invoke(null, thread())
        ),
      ],
      [
        "a new turn starts on the fork",
        async ({ graph, afterTurn1 }) => (
          await graph.updateState(afterTurn1, { log: ["edit"] }),
          graph.invoke({ note: "other" }, thread())
        ),
      ],
      [
        "the fork is a copy",
        async ({ graph, afterTurn1 }) =>
          graph.invoke({ note: "other" }, await graph.updateState(afterTurn1, null, "__copy__")),
      ],
    ])("also when %s, and from then on", async (_title, fork) => {
      const past = await afterTwoTurns(library);
      expect((await fork(past)).note).toBe("one,other");
      expect((await past.graph.invoke({ note: "three" }, thread())).note).toBe("one,other,three");
    });

    test("remembers the first branch again when the thread goes back to it", async () => {
      const { graph, beforeCall } = await afterTwoTurns(library);
      const { config: afterTurn2 } = await graph.getState(thread());
      await graph.invoke(null, await graph.updateState(beforeCall, { note: "other" }));
      expect((await graph.invoke({ note: "three" }, afterTurn2)).note).toBe("one,two,three");
    });
  });

  test.each<[string, (graph) => Promise<unknown>]>([
    ["the run option timeout", (graph) => graph.invoke({}, { ...thread(), timeout: 30 })],
    ["that option on a stream", (graph) => collect(graph.stream({}, { ...thread(), timeout: 30 }))],
    ["that option from withConfig", (graph) => graph.withConfig({ timeout: 30, ...thread() }).invoke({})],
    ["stepTimeout", (graph) => Object.assign(graph, { stepTimeout: 30 }).invoke({}, thread())],
  ])("%s aborts the run, and the thread can go on", async (_title, start) => {
    let hangs = true;
    const graph = sequence(
      library,
      { a: logs("a"), b: (state, config) => (hangs ? forever(state, config) : { log: ["b"] }) },
      saved(library),
    );
    expect((await failure(start(graph))).name).toBe("TimeoutError");
    [hangs, graph.stepTimeout] = [false, undefined];
    expect((await graph.invoke(null, thread())).log).toEqual(["a", "b"]);
  });

  test("a node's timeout fails each attempt, and setNodeDefaults gives it to all nodes", async () => {
    const { StateGraph, START, NodeTimeoutError } = library;
    let attempts = 0;
    const graph = new StateGraph(logOf(library))
      .setNodeDefaults({ timeout: { runTimeout: 10 }, retryPolicy: { maxAttempts: 2, initialInterval: 0 } })
      .addNode("a", (state, config) => (attempts++, forever(state, config)))
      .addEdge(START, "a");
    expect([await failure(graph.compile().invoke({})), attempts]).toEqual([expect.any(NodeTimeoutError), 2]);
  });

  describe.each([
    ["this package's", ours],
    ["LangGraph.js's", langgraph],
  ])("a zod state with a reducer from %s", (_source, { registry, withLangGraph, MessagesZodState }) => {
    const meta = () => ({ reducer: { fn: concat }, default: () => [] });

    test.each<[string, () => unknown]>([
      ["registry", () => z.object({ log: z.array(z.string()).register(registry, meta()) })],
      ["withLangGraph", () => z.object({ log: withLangGraph(z.array(z.string()), meta()) })],
      [
        "withLangGraph on zod 3",
        () => z3.object({ log: withLangGraph(z3.array(z3.string()).default([]), { reducer: { fn: concat } }) }),
      ],
    ])("%s uses it", async (_title, state) => {
      const graph = sequence(library, { a: logs("a") }, saved(library), state());
      await graph.invoke({ log: ["one"] }, thread());
      expect(await graph.invoke({ log: ["two"] }, thread())).toEqual({ log: ["one", "a", "two", "a"] });
    });

    test("MessagesZodState keeps the chat's history", async () => {
      const graph = sequence(
        library,
        { a: () => ({ messages: new AIMessage("hi") }) },
        saved(library),
        MessagesZodState.extend({ n: z3.number() }),
      );
      await graph.invoke({ messages: ["one"] }, thread());
      expect(
        (await graph.invoke({ messages: [{ role: "user", content: "two" }] }, thread())).messages.map(
          ({ content }) => content,
        ),
      ).toEqual(["one", "hi", "two", "hi"]);
    });
  });

  test("a reducer that a schema says it has, and that is out of reach, is a fault", () => {
    const state = z.object({ log: Object.assign(z.array(z.string()), { lg_reducer_schema: z.string() }) });
    expect(() => sequence(library, { a: logs("a") }, {}, state)).toThrow(
      /reducer of state key 'log' is in a copy of LangGraph.js/,
    );
  });

  test.each([
    ["required", z.string()],
    ["optional", z.string().optional()],
    ["defaulted", z.string().default("none")],
    ["coercing", z.coerce.string()],
  ])("a node may write undefined to a %s key of a zod state", async (_title, note) => {
    const values = await onBoth(
      (one) =>
        sequence(one, { a: () => ({ note: undefined, n: 2 }) }, {}, z.object({ note, n: z.number() })).invoke({
          note: "x",
          n: 1,
        }),
      library,
    );
    expect([values.n, values.note]).toEqual([2, _title === "defaulted" ? "none" : undefined]);
  });

  test("a saver reads a tenant from configurable in each of its calls, also for subgraphs", async () => {
    const seen = new Set<string>();
    class TenantSaver extends library.MemorySaver {}
    for (const method of ["getTuple", "list", "put", "putWrites", "acquire"]) {
      TenantSaver.prototype[method] = function (...args) {
        seen.add(`${method} ${args[method === "acquire" ? 1 : 0].configurable.tenant}`);
        return library.MemorySaver.prototype[method].apply(this, args);
      };
    }
    const inner = sequence(library, { ask: () => ({ note: library.interrupt("?") }) });
    const graph = sequence(library, { inner }, { checkpointer: new TenantSaver() });
    const config = { configurable: { thread_id: "t", tenant: "acme" } };
    await graph.invoke({}, config);
    await graph.getState((await graph.getState(config)).tasks[0].state);
    await graph.getState(config, { subgraphs: true });
    await graph.invoke(new library.Command({ resume: "yes" }), config);
    await graph.getState(await graph.updateState(config, { log: ["again"] }));
    await collect(graph.getStateHistory(config));
    expect([...seen].sort()).toEqual(["acquire acme", "getTuple acme", "list acme", "put acme", "putWrites acme"]);
  });

  test("a unique Topic that does not accumulate drops a value that it had in an earlier step or turn", async () => {
    const turns = await onBoth(async (one) => {
      const state = one.Annotation.Root({ ...logOf(one).spec, topic: new one.Topic({ unique: true }) });
      const write = (topic) => (values) => ({ topic, log: [String(values.topic)] });
      const graph = sequence(
        one,
        { a: write("x"), b: write(["x", "y"]), c: write("x"), d: write([]) },
        saved(one),
        state,
      );
      return [await graph.invoke({}, thread()), await graph.invoke({}, thread())];
    }, library);
    expect(turns[1].log).toEqual([
      "undefined",
      "x",
      "y",
      "undefined",
      "undefined",
      "undefined",
      "undefined",
      "undefined",
    ]);
  });

  test.each<[string, (graph, past) => Promise<unknown>]>([
    ["as __copy__", (graph, past) => graph.updateState(past, null, "__copy__")],
    ["as __copy__, with updates", (graph, past) => graph.updateState(past, [[{ log: ["edit"] }, "b"]], "__copy__")],
    ["as __input__", (graph) => graph.updateState(thread(), { log: ["again"] }, "__input__")],
    [
      "in bulk",
      (graph) =>
        graph.bulkUpdateState(thread(), [
          { updates: [{ values: { log: ["1"] }, asNode: "a" }] },
          { updates: [{ values: { log: ["2"] }, asNode: "b" }] },
        ]),
    ],
    [
      "as two nodes at once",
      (graph) =>
        graph.bulkUpdateState(thread(), [
          { updates: ["a", "b"].map((asNode) => ({ values: { log: [asNode] }, asNode })) },
        ]),
    ],
  ])("an update %s gives LangGraph.js's history", async (_title, update) => {
    const { history } = await onBoth(async (one) => {
      const graph = sequence(one, { a: logs("a"), b: logs("b"), c: logs("c") }, saved(one));
      await graph.invoke({ log: ["in"] }, thread());
      await graph.invoke(null, await update(graph, (await collect(graph.getStateHistory(thread())))[2].config));
      const all = await collect(graph.getStateHistory(thread()));
      const ids = all.map(({ config }) => config.configurable.checkpoint_id);
      return {
        history: all.map((state) => [...summary(state), ids.indexOf(state.parentConfig?.configurable.checkpoint_id)]),
      };
    }, library);
    expect(history.length).toBeGreaterThan(6);
  });

  test("an update as a node that has led back to itself asks its router again", async () => {
    const result = await onBoth(async (one) => {
      const graph = new one.StateGraph(logOf(one))
        .addNode("a", logs("a"))
        .addNode("b", logs("b"))
        .addEdge(one.START, "a")
        .addEdge("a", "b");
      const compiled = graph
        .addConditionalEdges("a", ({ log }) => (log.length < 3 ? "a" : one.END))
        .compile(saved(one));
      await compiled.invoke({}, { ...thread(), interruptAfter: ["a"] });
      await compiled.updateState(thread(), { log: ["edit"] });
      return compiled.invoke(null, thread());
    }, library);
    expect(result.log).toEqual(["a", "edit", "a", "b", "b"]);
  });

  test.each(["a breakpoint", "a question"])("a replayed subgraph pauses at %s as LangGraph.js's does", async (kind) => {
    const { chunks } = await onBoth(async (one) => {
      const asks = kind === "a question";
      const inner = sequence(
        one,
        { a: () => ({ note: "a" }), b: () => ({ note: asks ? one.interrupt("?") : "b" }) },
        asks ? {} : { interruptBefore: ["b"] },
      );
      const graph = sequence(one, { inner }, saved(one));
      await graph.invoke({ note: "in" }, thread());
      const { config } = (await collect(graph.getStateHistory((await graph.getState(thread())).tasks[0].state)))[1];
      const chunks = await collect(graph.stream(null, { ...config, subgraphs: true }));
      const result = await graph.invoke(asks ? new one.Command({ resume: "b" }) : null, thread());
      return { config, chunks, result, history: (await collect(graph.getStateHistory(thread()))).map(summary) };
    }, library);
    expect(chunks.at(-1)[0]).toEqual(kind === "a question" ? [] : ["inner:<id>"]);
  });

  test("a store reaches nodes, routers and subgraphs, and a run's takes the graph's place", async () => {
    const [own, other] = [new InMemoryStore(), new InMemoryStore()];
    const remember =
      (key) =>
      async (_state, { store }) =>
        store.put(["keys"], key, { same: library.getStore() === store });
    const graph = sequence(
      library,
      { a: remember("a"), inner: sequence(library, { b: remember("b") }) },
      { store: own },
    );
    await graph.invoke({});
    await collect(graph.stream({}, { store: other }));
    for (const store of [own, other])
      expect((await store.search(["keys"])).map(({ key, value }) => [key, value.same])).toEqual([
        ["a", true],
        ["b", true],
      ]);
    expect(graph.store).toBe(own);
  });

  test("a node has executionInfo, checkpoint_map and getConfig as in LangGraph.js", async () => {
    const [outer, inner] = await onBoth(async (one) => {
      const seen: any[] = [];
      const look = (_state, { executionInfo, configurable }) => {
        const { nodeFirstAttemptTime, ...info } = executionInfo;
        const isOwn =
          one.getConfig().configurable.checkpoint_ns === info.checkpointNs &&
          Object.values(configurable.checkpoint_map).at(-1) === info.checkpointId;
        seen.push({ info, isOwn, map: configurable.checkpoint_map, isNow: Date.now() - nodeFirstAttemptTime < 60_000 });
        return {};
      };
      await sequence(one, { look, inner: sequence(one, { look }) }, saved(one)).invoke({}, thread());
      return seen;
    }, library);
    expect([outer.isOwn, Object.keys(inner.map)]).toEqual([true, ["", "inner:<id>"]]);
  });

  test("an Overwrite goes round the reducer, in a node, an input and an update, and two in a step are refused", async () => {
    const results = await onBoth(async (one) => {
      const { Overwrite, START, StateGraph } = one;
      const fan = (nodes) =>
        Object.keys(nodes).reduce(
          (graph, name) => graph.addEdge(START, name),
          new StateGraph(logOf(one)).addNode(nodes),
        );
      const reset = () => ({ log: new Overwrite(["b"]) });
      const graph = fan({ a: logs("a"), b: reset, c: logs("c") })
        .addConditionalEdges("b", ({ log }) => (log.length === 1 ? one.END : "a"))
        .compile(saved(one));
      const first = await graph.invoke({ log: ["in"] }, thread());
      const updated = await graph.getState(
        await graph.updateState(thread(), { log: { __overwrite__: ["edit"] } }, "c"),
      );
      const input = await graph.invoke({ log: new Overwrite([]) }, { ...thread(), interruptBefore: ["a"] });
      return [first, updated.values, input.log, (await failure(fan({ a: reset, b: reset }).compile().invoke({}))).name];
    }, library);
    expect(results).toEqual([{ log: ["b"] }, { log: ["edit"] }, [], "InvalidUpdateError"]);
  });

  test("a subgraph's Overwrite reaches its parent with the writes after it", async () => {
    const inner = sequence(library, { a: () => ({ log: new library.Overwrite(["a"]) }), b: logs("b") });
    expect(await sequence(library, { inner }).invoke({ log: ["in"] })).toEqual({ log: ["a", "b"] });
  });

  test("a deferred node runs once after branches of different lengths, also across a pause", async () => {
    const { log } = await onBoth(async (one) => {
      const graph = new one.StateGraph(logOf(one))
        .addNode("short", logs("short"))
        .addSequence([
          ["long", logs("long")],
          ["longer", logs("longer")],
        ])
        .addNode("last", logs("last"), { defer: true });
      for (const [from, to] of [
        [one.START, "short"],
        [one.START, "long"],
        ["short", "last"],
        ["longer", "last"],
      ])
        graph.addEdge(from, to);
      const compiled = graph.compile({ ...saved(one), interruptBefore: ["longer"] });
      await compiled.invoke({}, thread());
      return { next: (await compiled.getState(thread())).next, ...(await compiled.invoke(null, thread())) };
    }, library);
    expect(log).toEqual(["long", "short", "longer", "last"]);
  });

  test("withConfig gives defaults that a call adds to, and leaves the graph as it was", async () => {
    const [configured, plain] = await onBoth(async (one) => {
      const graph = sequence(one, {
        a: (_state, { configurable, tags, metadata, recursionLimit }) => ({
          note: [configurable.a, configurable.b, tags, metadata.m, recursionLimit],
        }),
      });
      const withDefaults = graph
        .withConfig({ configurable: { a: 1, b: 1 }, tags: ["base"], recursionLimit: 7 })
        .withConfig({ metadata: { m: 1 } });
      return [await withDefaults.invoke({}, { configurable: { b: 2 }, tags: ["call"] }), await graph.invoke({})];
    }, library);
    expect([configured.note, plain.note[4]]).toEqual([[1, 2, ["base", "call"], 1, 7], 25]);
  });

  test("a graph's settings can be assigned, and outputKeys picks what is shown", async () => {
    const [paused] = await onBoth(async (one) => {
      const graph = sequence(one, { a: () => ({ log: ["a"], note: 1 }), b: logs("b") });
      const picked = [
        await graph.invoke({}, { outputKeys: "log" }),
        await collect(graph.stream({}, { outputKeys: ["note"] })),
      ];
      Object.assign(graph, { ...saved(one), interruptBefore: ["b"], streamMode: ["values"] });
      return [await collect(graph.stream({}, thread())), (await graph.getState(thread())).next, picked];
    }, library);
    expect(paused.at(-1)).toEqual({ __interrupt__: [] });
    expect(() => (sequence(library, { a: logs("a") }).checkpointer = {})).toThrow(/not a saver/);
  });

  test("a node may return a runnable, and a state may hold documents", async () => {
    const graph = sequence(
      library,
      {
        a: () =>
          RunnableLambda.from(() => ({ log: [new Document({ pageContent: "text", metadata: { at: new Date(0) } })] })),
      },
      saved(library),
    );
    await graph.invoke({}, thread());
    expect((await graph.getState(thread())).values.log).toStrictEqual([
      new Document({ pageContent: "text", metadata: { at: new Date(0) } }),
    ]);
  });

  test.each([false, true, 1])("getGraph draws what LangGraph.js draws (xray: %s)", async (xray) => {
    const [diagram] = await onBoth(async (one) => {
      const inner = sequence(one, { x: logs("x"), deep: sequence(one, { y: logs("y"), z: logs("z") }) });
      const graph = new one.StateGraph(logOf(one))
        .addNode("pick one", logs("a"), { metadata: { cost: 1 } })
        .addNode("inner", inner)
        .addNode("jump", logs("jump"), { ends: ["last"] })
        .addNode("free", logs("free"))
        .addNode("last", logs("last"))
        .addEdge(one.START, "pick one")
        .addConditionalEdges("pick one", () => "yes", { yes: "inner", jump: "jump", no: one.END })
        .addConditionalEdges("free", () => one.END)
        .addEdge("inner", "free")
        .addEdge(["inner", "jump"], "last")
        .compile({ interruptBefore: ["last"] });
      const drawn = await graph.getGraphAsync({ xray });
      return [
        drawn.drawMermaid(),
        drawn.drawMermaid({ withStyles: false }),
        drawn.toJSON().edges,
        Object.keys(graph.getGraph().nodes),
      ];
    }, library);
    expect(diagram).toContain("pick_one -. &nbsp;yes&nbsp; .-> inner");
  });

  test("getGraph keeps names from being read as Mermaid's syntax, and from sharing an id", () => {
    const names = ["审核", "批准", "a b", "a_b", 'x");click', "end"];
    const graph = new library.StateGraph(logOf(library)).addNode(names.map((name) => [name, logs(name)]));
    const diagram = graph
      .addConditionalEdges(library.START, () => "", Object.fromEntries(names.map((name) => [`<b>${name} .-> x`, name])))
      .compile()
      .getGraph()
      .drawMermaid();
    expect(new Set([...diagram.matchAll(/^\t__start__ -\. [^<>]* \.-> (\w+);$/gm)].map(([, id]) => id)).size).toBe(
      names.length,
    );
    expect(diagram).toContain('("x#34;#41;#59;click")');
  });
});

test("toolNode gives a LangChain tool's answer the role of every other, so that the manual's agent ends", async () => {
  const model = (messages) =>
    messages.at(-1).role === "tool"
      ? `It is ${messages.at(-1).content}`
      : { tool_calls: [call("add", { a: 2, b: 3 })] };
  const agent = flows.createReactAgent({ model, tools: [add], checkpointer: new flows.MemorySaver() });
  expect((await agent.invoke({ messages: "2 + 3?" }, thread())).messages.at(-1)!.content).toBe("It is 5");
  expect((await agent.getState(thread())).values.messages[2]).toMatchObject({ role: "tool", tool_call_id: "call-add" });
});

describe("/langgraph has LangGraph.js's", () => {
  test("messages: LangChain's classes in the state, and in updates what the node gave", async () => {
    const [result] = await onBoth(async (one) => {
      const nodes = {
        a: () => ({
          messages: [
            ["ai", "tuple"],
            { type: "system", content: "typed", id: "s" },
            new AIMessageChunk({ content: "chunk", id: "c" }),
          ],
        }),
        b: () => ({
          messages: [
            new RemoveMessage({ id: "s" }),
            { role: "assistant", content: "replaced", id: "c" },
            { role: "tool", content: "t", tool_call_id: "1" },
          ],
        }),
      };
      const graph = sequence(one, nodes, saved(one), one.MessagesAnnotation);
      const chunks = await collect(
        graph.stream({ messages: "hi" }, { ...thread(), streamMode: ["values", "updates"] }),
      );
      return [(await graph.getState(thread())).values, chunks, one.addMessages("a", new HumanMessage("b"))];
    });
    expect(result.messages.map((message) => message.class)).toEqual([
      "HumanMessage",
      "AIMessage",
      "AIMessage",
      "ToolMessage",
    ]);
  });

  test("MessageGraph, whose state is a bare list", async () => {
    const [result] = await onBoth(async ({ END, MemorySaver, MessageGraph, START }) => {
      const graph = new MessageGraph()
        .addNode("count", (messages) => new AIMessage(`${messages.length}`))
        .addEdge(START, "count")
        .addConditionalEdges("count", (messages) => (messages.length < 3 ? "count" : END))
        .compile({ checkpointer: new MemorySaver() });
      const result = await graph.invoke([["user", "hi"]], thread());
      await graph.updateState(thread(), [new HumanMessage("edit")]);
      return [
        result,
        await collect(graph.stream("more", { ...thread(), streamMode: ["updates", "values"] })),
        (await graph.getState(thread())).values,
      ];
    });
    expect(result.map(({ content }) => content)).toEqual(["hi", "1", "2"]);
  });

  test("StateSchema, with defaults, reducers and checks", async () => {
    const [result] = await onBoth(async (one) => {
      const steps = new one.ReducedValue(
        z.array(z.string()).default(() => []),
        { inputSchema: z.string(), reducer: concat },
      );
      const state = new one.StateSchema({ messages: one.MessagesValue, steps, count: z.number().default(0) });
      const graph = sequence(
        one,
        { a: ({ count }) => ({ count: count + 1, steps: "a", messages: ["hi"] }) },
        saved(one),
        state,
      );
      await graph.invoke({}, thread());
      return [
        await graph.invoke({ steps: "in" }, thread()),
        Boolean(await failure(graph.invoke({ steps: 1 }, thread()))),
      ];
    });
    expect([result.count, result.steps, result.messages.length]).toEqual([2, ["a", "in", "a"], 2]);
  });

  test("errors, NodeInterrupt and Command", async () => {
    const [thrown, , question] = await onBoth(async (one) => {
      const stop = ({ note }) => {
        if (!note) throw new one.NodeInterrupt("no note");
        return { log: [note] };
      };
      const graph = sequence(one, { a: logs("a"), stop }, saved(one));
      const paused = await graph.invoke({}, thread());
      await graph.updateState(thread(), { note: "here" });
      const limit = await failure(graph.invoke({}, { ...thread("other"), recursionLimit: 1 }));
      return [
        await failure(
          sequence(one, { inner: sequence(one, { a: () => Promise.reject(new RangeError("no")) }) }).invoke({}),
        ),
        [limit instanceof one.GraphRecursionError, limit.lc_error_code],
        paused.__interrupt__[0].value,
        await graph.invoke(null, thread()),
        [new one.Command({ goto: "a" }).goto, one.isCommand(new one.Command({})), one.isCommand({})],
      ];
    });
    expect([thrown.error, question]).toEqual(["RangeError", "no note"]);
  });
});
