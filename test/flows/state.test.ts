import { inspect } from "node:util";
import { AIMessage, HumanMessage, RemoveMessage } from "@langchain/core/messages";
import {
  Annotation,
  BaseChannel,
  BinaryOperatorAggregate,
  EmptyChannelError,
  EphemeralValue,
  LastValue,
  MessagesAnnotation,
  reducers,
  registerClass,
  REMOVE_ALL_MESSAGES,
  Send,
  START,
  StateGraph,
  Topic,
} from "model-state-graph/flows";
import { describe, expect, test } from "vitest";
import { z } from "zod";
import { chain, collect, failure, Log, logs, NO_SAVER, parallel, thread, withNodes } from "./graphs";

describe("definitions", () => {
  const add = (a, b) => a + b;
  const keys = { sum: { reducer: add, default: () => 10 }, name: { default: () => "nobody" }, free: null };
  const annotation = Annotation.Root({
    sum: Annotation<number>(keys.sum),
    name: Annotation<string>(keys.name),
    free: Annotation<any>,
  });

  test.each([
    ["Annotation.Root", annotation],
    ["stateSchema", { stateSchema: annotation }],
    ["a plain object", keys],
    ["channels of options", { channels: keys }],
    [
      "channels",
      {
        channels: {
          sum: new BinaryOperatorAggregate(add, () => 10),
          name: new LastValue(() => "nobody"),
          free: new LastValue(),
        },
      },
    ],
    [
      "zod",
      z.object({
        sum: z.number().meta({ reducer: add }).default(10),
        name: z.string().default("nobody"),
        free: z.coerce.string(),
      }),
    ],
    [
      "zod with LangGraph's metadata",
      z.object({
        sum: z.number().meta({ reducer: { fn: add }, default: () => 10 }),
        name: z.string().default("nobody"),
      }),
    ],
  ])("%s gives defaults and reducers", async (_form, state) => {
    const graph = chain({ a: () => ({ sum: 1 }) }, {}, state);
    expect(await graph.invoke({ sum: 2 }, thread())).toStrictEqual({ sum: 13, name: "nobody" });
    await graph.invoke({ name: "Ann" }, thread());
    expect(await graph.invoke({}, thread())).toStrictEqual({ sum: 15, name: "Ann" });
  });

  test("keys called input, output, state or channels are only keys", async () => {
    for (const state of [
      { input: {}, output: null },
      { state: { default: () => 0 }, input: Annotation },
      { channels: { reducer: add }, input: null },
    ]) {
      expect((await chain({ a: () => ({}) }, NO_SAVER, state).invoke({ input: "x" })).input).toBe("x");
    }
  });

  test("zod checks the input and each write, by the reducer's own schema if it has one", async () => {
    const state = z.object({
      age: z.number().min(0),
      tags: z
        .array(z.string())
        .default([])
        .meta({ reducer: { fn: reducers.append, schema: z.string() } }),
    });
    const graph = chain({ a: ({ age }) => (age === 1 ? { age: "one" } : { tags: "t" }) }, {}, state);
    expect(await graph.invoke({ age: 2 }, thread())).toEqual({ age: 2, tags: ["t"] });
    expect((await failure(graph.invoke({ age: -1 }, thread()))).message).toMatch(
      /^The input is invalid. age: Too small/,
    );
    expect(await collect(graph.getStateHistory(thread()))).toHaveLength(3);
    expect((await failure(graph.invoke({ age: 1 }, thread()))).message).toMatch(
      /^The update of node 'a' is invalid. age:/,
    );
  });

  test("input and output schemas narrow what goes in and comes out", async () => {
    const graph = new StateGraph({
      state: z.object({ question: z.string(), scratch: z.string(), answer: z.string() }),
      input: z.object({ question: z.string() }),
      output: z.object({ answer: z.string() }),
    })
      .addNode("a", ({ question, scratch }) => ({ scratch: "private", answer: `${question} ${scratch}` }))
      .addEdge(START, "a")
      .compile();
    expect(await graph.invoke({ question: "q", scratch: "smuggled" } as any)).toEqual({ answer: "q undefined" });
    expect((await failure(graph.invoke({}))).message).toContain("question:");
  });

  test("a stored key that the graph has lost is kept for a release that has it", async () => {
    const full = chain({ a: logs("a") });
    await full.invoke({ value: "kept" }, thread());
    expect(
      await chain({ a: logs("b") }, { checkpointer: full.checkpointer }, { log: Log.spec.log }).invoke({}, thread()),
    ).toEqual({ log: ["a", "b"] });
    expect((await full.getState(thread())).values.value).toBe("kept");
  });
});

describe("channels", () => {
  async function seenBy(channel, first) {
    const seen: unknown[] = [];
    const look = (write?) => (state) => (seen.push(state.key), write && { key: write });
    const graph = chain(
      { a: look(first), b: look("b"), c: look(), d: look() },
      { interruptBefore: "*" },
      { key: channel },
    );
    for (const input of [{}, null, null, null, null]) await graph.invoke(input, thread());
    return seen;
  }

  test("Topic holds one step's values, or with accumulate all", async () => {
    expect(await seenBy(new Topic(), ["a", "a"])).toEqual([undefined, ["a", "a"], ["b"], undefined]);
    expect(await seenBy(new Topic({ accumulate: true, unique: true }), ["a", "a"])).toEqual([
      undefined,
      ["a"],
      ["a", "b"],
      ["a", "b"],
    ]);
  });

  test("EphemeralValue lasts one step, and its guard refuses two writes", async () => {
    expect(await seenBy(new EphemeralValue(), "a")).toEqual([undefined, "a", "b", undefined]);
    const both = (channel) =>
      parallel({ a: () => ({ key: "a" }), b: () => ({ key: "b" }) }, NO_SAVER, { key: channel }).invoke({});
    expect(await failure(both(new EphemeralValue()))).toMatchObject({ code: "invalid_update", key: "key" });
    expect(await both(new EphemeralValue(false))).toEqual({ key: "b" });
  });

  test("a user's channel hears every step, and is stored in its own form", async () => {
    class Tally extends BaseChannel<string, string, number[]> {
      counts: number[] = [];
      fromCheckpoint(counts: number[] = []) {
        return Object.assign(new Tally(), { counts });
      }
      update(values) {
        return this.counts.push(values.length) > 0;
      }
      get() {
        if (!this.counts.includes(1)) throw new EmptyChannelError();
        return this.counts.join("");
      }
      checkpoint() {
        return this.counts;
      }
    }
    expect(await seenBy(new Tally(), "a")).toEqual([undefined, "01", "011", "0110"]);
    expect(() => new LastValue().get()).toThrow(EmptyChannelError);
  });
});

describe("reducers", () => {
  test.each([
    ["add", 1, 2, 3],
    ["append", [1], 2, [1, 2]],
    ["append", [1], [2, 3], [1, 2, 3]],
    ["merge", { a: 1, b: 1 }, { b: 2 }, { a: 1, b: 2 }],
    ["replace", 1, 2, 2],
  ])("%s folds %j and %j, by hand and in a step", async (name, first, second, folded) => {
    expect(reducers[name](Object.freeze(first), second)).toEqual(folded);
    const graph = parallel({ a: () => ({ key: first }), b: () => ({ key: second }) }, NO_SAVER, {
      key: { reducer: reducers[name] },
    });
    expect(await graph.invoke({})).toEqual({ key: folded });
  });

  test("addMessages replaces by id and removes on request", () => {
    const say = (id, content = id) => ({ role: "user", content, id });
    const list = [say("1"), say("2"), say("3")];
    expect(reducers.addMessages(list, [say("2", "new"), say("4"), { role: "remove", id: "1" }])).toEqual([
      say("2", "new"),
      say("3"),
      say("4"),
    ]);
    expect(reducers.addMessages(list, new RemoveMessage({ id: "3" }))).toEqual(list.slice(0, 2));
    expect(
      reducers.addMessages(list, [new RemoveMessage({ id: REMOVE_ALL_MESSAGES }), "hi", ["system", "x"]]),
    ).toMatchObject([{ role: "user", content: "hi" }, { role: "system" }]);
    expect(() => reducers.addMessages(list, { role: "remove", id: "9" })).toThrow("No message has the id '9'");
    expect(() => reducers.addMessages(list, [7] as any)).toThrow("7 is not a message");
  });

  test("LangChain messages are stored and come back equal", async () => {
    const graph = chain(
      { a: () => ({ messages: new AIMessage({ content: "", tool_calls: [{ id: "c", name: "t", args: { n: 1 } }] }) }) },
      {},
      MessagesAnnotation,
    );
    const { messages } = await graph.invoke({ messages: [new HumanMessage("hi")] }, thread());
    expect(messages.map(({ id }) => typeof id)).toEqual(["string", "string"]);
    const stored = (await graph.getState(thread())).values.messages;
    expect(stored).toEqual(messages);
    expect(stored.map(({ constructor }) => constructor)).toEqual([HumanMessage, AIMessage]);
  });

  test("so do a field that was added to one, and a subclass once it is registered", async () => {
    class Cited extends AIMessage {}
    const messages = [Object.assign(new AIMessage({ id: "1", content: "a" }), { score: 1 }), new Cited("b")];
    const graph = chain({ a: () => ({}) });
    expect((await failure(graph.invoke({ value: messages }, thread()))).message).toContain("instance of Cited");
    registerClass(Cited);
    await graph.invoke({ value: messages }, thread());
    const stored = (await graph.getState(thread())).values.value;
    expect(stored).toEqual(messages);
    expect(stored.map(({ constructor }) => constructor)).toEqual([AIMessage, Cited]);
  });

  test("a cached reply is appended on each hit, unless it has an id of its own", async () => {
    let calls = 0;
    const reply = () => (calls++, { messages: [{ role: "system", content: "note", id: "note" }, new AIMessage("a")] });
    const graph = chain({ reply: [reply, { cachePolicy: { keyFunc: () => "same" } }] }, {}, MessagesAnnotation);
    await graph.invoke({ messages: "q" }, thread());
    const { messages } = await graph.invoke({ messages: "q" }, thread());
    expect([calls, ...messages.map(({ content }) => content)]).toEqual([1, "q", "note", "a", "q", "a"]);
  });

  test("one that refuses the input leaves the thread as it was", async () => {
    const graph = chain({ a: () => ({}) }, {}, MessagesAnnotation);
    expect(await failure(graph.invoke({ messages: [{ role: "remove", id: "9" }] }, thread()))).toMatchObject({
      code: "invalid_update",
      key: "messages",
    });
    expect(await collect(graph.getStateHistory(thread()))).toEqual([]);
  });
});

describe("isolation", () => {
  test.each([2, 5000])("a node that changes a list of %i in place changes nothing for others", async (length) => {
    const input = { value: Array.from({ length }, () => ({ marks: new Set() })) };
    const marks = ({ value }) => value[0].marks.size + value.length - length;
    const vandal = (state) => (state.value[0].marks.add(1), state.value.push(1), { log: [marks(state)] });
    const graph = parallel({
      a: vandal,
      b: vandal,
      c: async (state) => (await Promise.resolve(), { log: [marks(state), inspect(state).includes("Getter")] }),
    });
    const result = await graph.invoke(input, thread());
    expect(result.log).toEqual([2, 2, 0, false]);
    expect([input, result, (await graph.getState(thread())).values].map(marks)).toEqual([0, 0, 0]);
  });

  test("Sends that share an object each get their own", async () => {
    const shared = Array.from({ length: 1000 }, () => ({ n: 0 }));
    const graph = withNodes({ bump: ({ list }) => ({ log: [++list[0].n] }) })
      .addConditionalEdges(START, () => [1, 2, 3].map(() => new Send("bump", { list: shared })))
      .compile();
    expect((await graph.invoke({})).log).toEqual([1, 1, 1]);
  });

  test("a reducer that works in place spoils no default, input, chunk or checkpoint", async () => {
    const initial = [{ n: 0 }];
    const state = { list: { reducer: (list, n) => ((list[0].n += n), list), default: () => initial } };
    const graph = chain({ a: () => ({ list: 1 }), b: () => ({ list: 1 }) }, {}, state);
    const chunks = await collect(graph.stream({ list: 1 }, { ...thread(), streamMode: "values" }));
    expect(chunks.map(({ list }) => list[0].n)).toEqual([1, 2, 3]);
    expect((await collect(graph.getStateHistory(thread()))).map(({ values }) => values.list[0].n)).toEqual([
      3, 2, 1, 0,
    ]);
    expect(initial).toEqual([{ n: 0 }]);
  });

  test("without a saver, cycles are copied and other instances are passed as they are", async () => {
    const cycle: any = { client: new (class Client {})() };
    cycle.self = cycle;
    const { value } = await chain({ a: logs("a") }, NO_SAVER).invoke({ value: cycle });
    expect([value === cycle, value.self === value, value.client === cycle.client]).toEqual([false, true, true]);
  });
});

describe("bad input", () => {
  test("__proto__ and its like are only data", async () => {
    const hostile = JSON.parse('{"__proto__": {"polluted": 1}, "constructor": {"prototype": {"polluted": 1}}}');
    const state = { merged: { reducer: reducers.merge }, ["__proto__"]: null };
    const graph = chain({ ["__proto__"]: () => ({ merged: hostile }) }, {}, state);
    const updates = await collect(graph.stream({ ...hostile, merged: hostile }, thread("__proto__")));
    expect(Object.keys(updates[0])).toEqual(["__proto__"]);
    expect(JSON.stringify((await graph.getState(thread("__proto__"))).values)).toBe(
      `{"merged":${JSON.stringify(hostile)},"__proto__":{"polluted":1}}`,
    );
    expect(({} as any).polluted).toBeUndefined();
  });

  test.each([[NO_SAVER], [{}]])("state may be nested 500 deep and no more", async (options) => {
    const nested = (depth) => JSON.parse("[".repeat(depth) + "]".repeat(depth));
    const graph = chain({ a: ({ value }) => (value === "write" ? { value: nested(501) } : {}) }, options);
    expect(JSON.stringify((await graph.invoke({ value: nested(500) }, thread())).value)).toHaveLength(1000);
    for (const value of [nested(501), nested(100_000), "write"]) {
      expect((await failure(graph.invoke({ value }, thread()))).message).toBe(
        "Cannot store the value at value: it is nested more than 500 deep",
      );
    }
  });

  test.each([[42], ["text"], [false], [[1]], [new Map()], [new AIMessage("bare")]])(
    "%j is neither an input nor a node's result",
    async (value) => {
      const graph = chain({ a: logs("a"), b: () => value });
      expect((await failure(graph.invoke(value, thread()))).message).toContain(
        "The input must be an object of state keys",
      );
      expect(await failure(graph.invoke({}, thread()))).toMatchObject({
        code: "invalid_update",
        message: expect.stringContaining("Node 'b' returned"),
      });
      expect(await graph.getState(thread())).toMatchObject({ values: { log: ["a"] }, next: ["b"] });
    },
  );

  test.each([
    [{ configurable: {} }, "thread_id"],
    [{ configurable: { thread_id: "" } }, "thread_id"],
    [{ configurable: { thread_id: "thread", checkpoint_id: "gone" } }, "checkpoint_id"],
    [{ streamMode: "value" }, "streamMode"],
    [{ recursionLimit: 0 }, "recursionLimit"],
    [{ maxConcurrency: NaN }, "maxConcurrency"],
    [{ onBusy: "queue" }, "onBusy"],
    [{ durability: true }, "durability"],
    [{ signal: {} }, "signal"],
    [{ interruptAfter: "a" }, "interruptAfter"],
  ])("the options %j are refused", async (options, argument) => {
    const graph = chain({ a: logs("a") });
    for (const call of [
      () => graph.invoke({}, { ...thread(), ...options }),
      () => collect(graph.stream({}, { ...thread(), ...options })),
    ]) {
      expect(await failure(call())).toMatchObject({ name: "InvalidArgumentError", argument });
    }
    expect(await collect(graph.getStateHistory(thread()))).toEqual([]);
  });

  test("there is nothing to go on from without a checkpoint", async () => {
    for (const options of [NO_SAVER, {}])
      expect((await failure(chain({ a: logs("a") }, options).invoke(null, thread()))).name).toBe("EmptyInputError");
  });

  test("a step of over a million tasks, or over maxTasks, is refused before any runs", async () => {
    let ran = 0;
    const builder = withNodes({
      a: () => {
        ran++;
      },
    }).addConditionalEdges(START, ({ value }) => Array(value).fill(new Send("a", 0)));
    expect(await failure(builder.compile().invoke({ value: 1_000_001 }))).toMatchObject({
      name: "TaskLimitError",
      limit: 1_000_000,
    });
    expect((await failure(builder.compile({ maxTasks: 2 }).invoke({ value: 3 }))).limit).toBe(2);
    expect(ran).toBe(0);
    await builder.compile({ maxTasks: 2 }).invoke({ value: 3 }, { maxTasks: 3 });
    expect(ran).toBe(3);
  });
});
