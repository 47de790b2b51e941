import { subscribe, unsubscribe } from "node:diagnostics_channel";
import { getEventListeners, once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import {
  Command,
  END,
  getWriter,
  GraphInterrupt,
  interrupt,
  isInterrupted,
  MemorySaver,
  Send,
  START,
  StateGraph,
} from "model-state-graph/flows";
import { afterEach, describe, expect, test, vi } from "vitest";
import { z } from "zod";
import { asked, chain, collect, failure, gate, Log, logs, NO_SAVER, parallel, thread, withNodes } from "./graphs";

const resume = (value) => new Command({ resume: value });
afterEach(() => void vi.useRealTimers().restoreAllMocks());

describe("steps", () => {
  test("tasks run at once, and their writes are applied by name and then as sent", async () => {
    const [first, second] = [gate(), gate()];
    const graph = withNodes({
      z: async () => (first.open(), await second.opened, { log: ["z"] }),
      a: async () => (await first.opened, second.open(), await sleep(3), { log: ["a"] }),
      sent: async (n) => (await sleep(n), { log: [n] }),
    }).addConditionalEdges(START, () => [new Send("sent", 4), "z", new Send("sent", 0), "a"]);
    expect((await graph.compile().invoke({})).log).toEqual(["a", "z", 4, 0]);
  });

  test("a node may return Sends, and a list of updates and Commands", async () => {
    const fan = () => [
      { log: [1] },
      new Command({ update: [["log", [2]]], goto: [END, new Send("echo", 3)] }),
      new Send("echo", 4),
    ];
    const graph = withNodes({
      fan: [fan, { ends: ["echo"] }],
      echo: (n) => (n === 4 ? new Send("echo", 5) : { log: [n] }),
    }).addEdge(START, "fan");
    expect((await graph.compile().invoke({})).log).toEqual([1, 2, 3, 5]);
  });

  test("maxConcurrency limits a step's tasks and a batch's runs", async () => {
    let [now, most] = [0, 0];
    const work = async (n) => ((most = Math.max(most, ++now)), await sleep(1), now--, { log: [n] });
    const graph = withNodes({ work })
      .addConditionalEdges(START, ({ value }) => value.map((n) => new Send("work", n)))
      .compile();
    expect((await graph.invoke({ value: [1, 2, 3, 4, 5] }, { maxConcurrency: 2 })).log).toEqual([1, 2, 3, 4, 5]);
    expect(
      (
        await graph.batch(
          [1, 2, 3, 4].map((n) => ({ value: [n] })),
          { maxConcurrency: 2 },
        )
      ).map(({ log }) => log[0]),
    ).toEqual([1, 2, 3, 4]);
    expect(most).toBe(2);
    expect((await graph.batch([{ value: [] }, {}], {}, { returnExceptions: true }))[1].name).toBe("NodeExecutionError");
    expect((await failure(graph.batch([{ value: [] }, {}]))).nodeName).toBe(START);
  });

  test("config carries the context, the metadata and the caller's keys", async () => {
    const graph = new StateGraph(Log, z.object({ user: z.string(), tier: z.string().default("free") }))
      .addNode(
        "a",
        (_state, { context, metadata, configurable }) => ({ value: { context, metadata, model: configurable.model } }),
        { metadata: { team: "x" } },
      )
      .addEdge(START, "a")
      .compile();
    const { value } = await graph.invoke({}, { context: { user: "ann" } as any, configurable: { model: "m" } });
    expect(value).toMatchObject({
      context: { user: "ann", tier: "free" },
      metadata: { team: "x", langgraph_node: "a", langgraph_step: 1 },
      model: "m",
    });
    expect((await failure(graph.invoke({}, { context: {} as any }))).argument).toBe("context");
  });

  test("when one task fails its siblings are signalled, and those that finished do not run again", async () => {
    const ran: string[] = [];
    let broken = true;
    const graph = parallel({
      done: () => (ran.push("done"), { log: ["done"] }),
      fails: async () => (await sleep(2), broken ? Promise.reject(new RangeError("boom")) : { log: ["fails"] }),
      waits: async (_state, { signal }) => (await sleep(broken ? 60_000 : 0, null, { signal }), { log: ["waits"] }),
    });
    expect((await failure(graph.invoke({}, thread()))).nodeName).toBe("fails");
    const { next, tasks } = await graph.getState(thread());
    expect([next, tasks.map(({ error }) => error)]).toEqual([
      ["fails", "waits"],
      [undefined, { name: "RangeError", message: "boom" }, undefined],
    ]);
    broken = false;
    expect([(await graph.invoke(null, thread())).log, ran]).toEqual([["done", "fails", "waits"], ["done"]]);
  });

  test("a signal that has fired runs nothing, and one that has not is let go of", async () => {
    const graph = chain({ a: logs("a") });
    expect(await failure(graph.invoke({}, { ...thread(), signal: AbortSignal.abort("why") }))).toBe("why");
    const { signal } = new AbortController();
    expect((await graph.invoke({}, { ...thread(), signal })).log).toEqual(["a"]);
    expect(getEventListeners(signal, "abort")).toEqual([]);
  });

  test("one node runs alone", async () => {
    const graph = chain({ a: ({ value }) => ({ value: value + 1 }), sub: chain({ x: logs("x") }, NO_SAVER) });
    expect(await graph.nodes.a.invoke({ value: 1 })).toEqual({ value: 2 });
    expect(await graph.nodes.sub.invoke({ log: ["in"] })).toEqual({ log: ["in", "x"] });
  });

  test("debug logs each step as plain text", async () => {
    const log = vi.spyOn(console, "log").mockImplementation(() => {});
    await chain({ "a\u001b": logs("x\n") }, { debug: true, name: "g" }).invoke({}, thread());
    expect(log.mock.calls.flat()).toEqual([
      "[g step 1] runs 'a\\u001b'",
      `[g step 1] 'a\\u001b' wrote {"log":["x\\n"]}`,
    ]);
  });

  test("steps are published on a diagnostics channel", async () => {
    const events: any[] = [];
    const listener = (event) => events.push(event);
    subscribe("model-state-graph:step", listener);
    const error = await failure(
      chain({ a: logs("a"), b: () => Promise.reject(new Error("boom")) }, { name: "g" }).invoke({}, thread()),
    );
    unsubscribe("model-state-graph:step", listener);
    const common = { graph: "g", threadId: "thread", namespace: "", durationMs: expect.any(Number) };
    expect(events).toEqual([
      { ...common, step: 1, nodes: ["a"], status: "finished" },
      { ...common, step: 2, nodes: ["b"], status: "failed", error },
    ]);
  });
});

describe("retries", () => {
  async function attemptTimes(retryPolicy, error: any = new Error("boom")) {
    vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout", "Date"] });
    const times: number[] = [];
    let ended = false;
    const run = failure(
      chain({ a: [() => (times.push(Date.now()), Promise.reject(error)), { retryPolicy }] }, NO_SAVER).invoke({}),
    ).finally(() => (ended = true));
    while (!ended) await vi.advanceTimersToNextTimerAsync();
    await run;
    return times.map((time) => time - times[0]!);
  }

  test("wait longer each time, up to maxInterval", async () => {
    expect(await attemptTimes({ jitter: false })).toEqual([0, 500, 1500]);
    expect(
      await attemptTimes({ jitter: false, maxAttempts: 5, initialInterval: 10, backoffFactor: 3, maxInterval: 50 }),
    ).toEqual([0, 10, 40, 90, 140]);
    vi.spyOn(Math, "random").mockReturnValue(0.5);
    expect(await attemptTimes({ maxAttempts: 2, initialInterval: 100 })).toEqual([0, 150]);
  });

  test.each([
    [[TypeError], new TypeError("x"), 3],
    [[TypeError], new RangeError("x"), 1],
    [(error) => error.message === "again", new Error("again"), 3],
    [(error) => error.message === "again", new Error("no"), 1],
    [undefined, { status: 503 }, 3],
    [undefined, { status: 404 }, 1],
  ])("retryOn %o and the error %o give %i attempts", async (retryOn, error, attempts) => {
    expect(await attemptTimes({ retryOn }, error)).toHaveLength(attempts);
  });

  test("start from a clean state under the same taskId, and an abort ends the wait", async () => {
    const seen: any[] = [];
    const flaky = (state, { taskId }) =>
      seen.push([state.log.push(1), taskId]) < 2 ? Promise.reject(new Error("boom")) : {};
    await chain({ a: [flaky, { retryPolicy: { initialInterval: 0 } }] }).invoke({}, thread());
    expect(seen[1]).toEqual(seen[0]);
    const stuck = chain(
      { a: [() => Promise.reject(new Error("boom")), { retryPolicy: { initialInterval: 1e9, maxInterval: 1e9 } }] },
      NO_SAVER,
    );
    expect((await failure(stuck.invoke({}, { signal: AbortSignal.timeout(5) }))).name).toBe("TimeoutError");
  });
});

describe("caching", () => {
  function cached(cachePolicy) {
    let runs = 0;
    const graph = chain({ a: [() => ({ log: [++runs] }), { cachePolicy }] }, NO_SAVER);
    return { graph, run: async (value) => (await graph.invoke({ value })).log[0] };
  }

  test("reuses a result for an equal input until its ttl in seconds is over", async () => {
    vi.useFakeTimers({ toFake: ["Date"] });
    const { graph, run } = cached({ ttl: 2 });
    expect([await run(new Set([1])), await run(new Set([2])), await run(new Set([1]))]).toEqual([1, 2, 1]);
    vi.advanceTimersByTime(1999);
    expect(await collect(graph.stream({ value: new Set([1]) }))).toEqual([
      { a: { log: [1] }, __metadata__: { cached: true } },
    ]);
    vi.advanceTimersByTime(1);
    expect(await run(new Set([1]))).toBe(3);
    await graph.clearCache();
    expect(await run(new Set([1]))).toBe(4);
  });

  test("keys by keyFunc, and drops the least recently used", async () => {
    const { run } = cached({ keyFunc: ([state]) => state.value[0], maxEntries: 2 });
    const results: number[] = [];
    for (const value of ["a1", "b1", "a2", "c1", "a3", "b2"]) results.push(await run(value));
    expect(results).toEqual([1, 2, 1, 3, 1, 4]);
    expect((await failure(cached({ keyFunc: (state) => state.value }).run(1))).argument).toBe("keyFunc");
  });

  test.each(["its own", "its subgraph's"])("never gives one thread another's answer to %s question", async (whose) => {
    const ask = () => ({ log: [interrupt("?")] });
    const graph = chain({ a: [whose === "its own" ? ask : chain({ ask }, NO_SAVER), { cachePolicy: true }] });
    await graph.invoke({}, { ...thread("one"), onInterrupt: () => "yes" });
    expect(asked(await graph.invoke({}, thread("two")))).toEqual(["?"]);
  });
});

describe("interrupts", () => {
  test("breakpoints come from compile or from the call", async () => {
    const graph = chain({ a: logs("a"), b: logs("b"), c: logs("c") }, { interruptBefore: ["b"] });
    const paused = await graph.invoke({}, thread());
    expect([paused, isInterrupted(paused)]).toEqual([{ log: ["a"], __interrupt__: [] }, true]);
    expect((await graph.invoke(null, { ...thread(), interruptAfter: "*" })).log).toEqual(["a", "b"]);
    expect(isInterrupted(await graph.invoke({}, { ...thread("other"), interruptBefore: [] }))).toBe(false);
  });

  test.each([[false], [0], [""], [null], [{}], [{ approved: true }]])("%j is an answer", async (answer) => {
    const graph = chain({ a: () => ({ value: interrupt("?") }) });
    await graph.invoke({}, thread());
    expect((await graph.invoke(resume(answer), thread())).value).toEqual(answer);
  });

  test.each(["at once", "after an await"])(
    "a question asked %s keeps its answer though its value changes",
    async (when) => {
      let clock = 0;
      const ask = () => [1, 2].map((n) => interrupt({ n, at: clock++ }));
      const graph = chain({
        a: when === "at once" ? () => ({ log: ask() }) : async () => (await sleep(1), { log: ask() }),
      });
      const [{ id }] = (await graph.invoke({}, thread())).__interrupt__;
      await graph.invoke(null, thread());
      await graph.invoke(resume({ [id]: "one" }), thread());
      expect(await graph.invoke(resume("two"), thread())).toEqual({ log: ["one", "two"] });
    },
  );

  test("the same question in a loop is asked anew each time", async () => {
    const answers = [-1, -2, 3];
    const validate = () => {
      for (;;) if ((interrupt("age?") as number) > 0) return { value: "valid" };
    };
    expect((await chain({ validate }).invoke({}, { ...thread(), onInterrupt: () => answers.shift() })).value).toBe(
      "valid",
    );
    expect(answers).toEqual([]);
  });

  test("an answer outlives a failure of its node", async () => {
    let fails = true;
    const graph = chain({ a: () => ({ log: [interrupt("?")], value: fails ? JSON.parse("{") : 1 }) });
    await graph.invoke({}, thread());
    await failure(graph.invoke(new Command({ resume: "yes", update: { log: ["note"] } }), thread()));
    fails = false;
    expect((await graph.invoke(null, thread())).log).toEqual(["note", "yes"]);
  });

  test("onInterrupt answers in place, also in a subgraph and with no saver", async () => {
    let early = 0;
    const graph = chain(
      {
        sub: chain(
          {
            early: () => {
              early++;
            },
            ask: () => ({ log: [interrupt("a"), interrupt("b")] }),
          },
          NO_SAVER,
        ),
      },
      NO_SAVER,
    );
    expect(await graph.invoke({}, { onInterrupt: async ({ value }) => value.toUpperCase() })).toEqual({
      log: ["A", "B"],
    });
    expect(early).toBe(1);
    expect(asked(await graph.invoke({}, { onInterrupt: ({ value }) => (value === "a" ? 1 : undefined) }))).toEqual([
      "b",
    ]);
    expect((await failure(graph.invoke({}))).message).toContain("needs a graph compiled with a checkpointer");
  });

  test("throwOnInterrupt rejects, and the thread still waits", async () => {
    const graph = chain({ a: () => ({ log: [interrupt("?")] }) });
    const error = await failure(graph.invoke({}, { ...thread(), throwOnInterrupt: true }));
    expect(error).toBeInstanceOf(GraphInterrupt);
    expect((await graph.invoke(resume({ [error.interrupts[0].id]: 1 }), thread())).log).toEqual([1]);
    expect(() => interrupt("?")).toThrow("only be called while a node");
  });
});

describe("subgraphs", () => {
  test("an interrupt passes through any depth, and getState shows each level", async () => {
    let early = 0;
    const leaf = chain(
      { early: () => ({ n: ++early }), ask: ({ n }) => ({ n: n + (interrupt("?") as number) }) },
      NO_SAVER,
      { n: null },
    );
    const graph = chain({ middle: chain({ calls: async () => ({ value: (await leaf.invoke({})).n }) }, NO_SAVER) });
    expect(asked(await graph.invoke({}, thread()))).toEqual(["?"]);
    const { tasks } = await graph.getState(thread(), { subgraphs: true });
    expect(tasks[0].state).toMatchObject({ next: ["calls"], tasks: [{ state: { values: { n: 1 }, next: ["ask"] } }] });
    expect((await graph.invoke(resume(10), thread())).value).toBe(11);
  });

  test("calls side by side in one node all get to ask", async () => {
    const leaf = chain({ ask: async ({ value }) => (await sleep(value), { log: [interrupt(value)] }) }, NO_SAVER);
    const graph = chain({
      both: async () => ({
        log: (await Promise.all([5, 0].map((value) => leaf.invoke({ value })))).map(({ log }) => log[0]),
      }),
    });
    const { __interrupt__: open } = await graph.invoke({}, thread());
    expect(
      (await graph.invoke(resume(Object.fromEntries(open.map(({ id, value }) => [id, `to ${value}`]))), thread())).log,
    ).toEqual(["to 5", "to 0"]);
  });

  test.each([
    [undefined, 1],
    [false, 1],
    [true, 3],
  ])("with checkpointer %s the third call counts %i", async (checkpointer, count) => {
    const state = { calls: { reducer: (a, b) => a + b, default: () => 0 }, value: null };
    const graph = chain({
      sub: chain(
        { count: () => ({ calls: 1 }), tell: ({ calls }) => ({ value: [calls, interrupt("?")] }) },
        { checkpointer },
        state,
      ),
    });
    let result;
    for (const call of [1, 2, 3]) {
      await graph.invoke({}, thread());
      result = await graph.invoke(resume(call), thread());
    }
    expect(result.value).toEqual([count, 3]);
  });

  test("a replay takes a subgraph's own memory back too", async () => {
    const sub = chain(
      { count: ({ calls = 0 }) => ({ calls: calls + 1, value: calls + 1 }) },
      { checkpointer: true },
      { calls: null, value: null },
    );
    const graph = chain({ sub });
    for (let call = 0; call < 3; call++) await graph.invoke({}, thread());
    const second = (await collect(graph.getStateHistory(thread()))).filter(({ next }) => next[0] === "sub")[1];
    expect((await graph.invoke(null, second.config)).value).toBe(2);
  });

  test("a paused subgraph can be edited", async () => {
    const graph = chain({
      sub: chain({ a: logs("a"), b: ({ value }) => ({ log: [value] }) }, { ...NO_SAVER, interruptBefore: ["b"] }),
    });
    await graph.invoke({}, thread());
    await graph.updateState((await graph.getState(thread())).tasks[0].state, { value: "edited", log: ["note"] });
    expect(await graph.invoke(null, thread())).toEqual({ log: ["a", "note", "edited"], value: "edited" });
  });

  test.each(["as a node", "in a node"])("Command.PARENT leaves a subgraph %s", async (how) => {
    const sub = chain(
      {
        leave: () => new Command({ graph: Command.PARENT, goto: "there", update: { log: ["left"] } }),
        never: logs("never"),
      },
      NO_SAVER,
    );
    const graph = withNodes({
      sub: [how === "as a node" ? sub : () => sub.invoke({}), { ends: ["there"] }],
      there: logs("there"),
    }).addEdge(START, "sub");
    expect((await graph.compile().invoke({})).log).toEqual(["left", "there"]);
    expect((await failure(sub.invoke({}))).message).toContain("there is none");
  });

  test("a retry goes on from the subgraph's node that failed", async () => {
    const ran: string[] = [];
    const sub = chain(
      { a: () => void ran.push("a"), b: () => (ran.push("b") < 3 ? Promise.reject(new Error("boom")) : {}) },
      NO_SAVER,
    );
    await chain({ sub: [sub, { retryPolicy: { initialInterval: 0 } }] }).invoke({}, thread());
    expect(ran).toEqual(["a", "b", "b"]);
  });

  test("a graph that a node's timer calls after the node has ended runs apart", async () => {
    const later = gate();
    const other = chain({ a: logs("a") }, NO_SAVER);
    const starts = () => (setTimeout(() => later.open(other.invoke({}))), interrupt("?"));
    const busy = chain({ waits: () => later.opened }, NO_SAVER).invoke({});
    await chain({ starts }).invoke({}, thread());
    expect(await busy).toEqual({ log: ["a"] });
  });

  test("a graph with its own saver and thread runs apart", async () => {
    const other = chain({ a: logs("a") });
    await chain({
      calls: async () => {
        await other.invoke({}, thread("own"));
      },
    }).invoke({}, thread());
    expect((await other.getState(thread("own"))).values.log).toEqual(["a"]);
  });
});

describe("streams", () => {
  test("chunks arrive while their node runs", async () => {
    const heard = gate();
    const graph = chain({ a: async () => (getWriter()("early"), await heard.opened, { log: ["a"] }) }, NO_SAVER);
    const chunks: any[] = [];
    for await (const chunk of await graph.stream({}, { streamMode: ["custom", "updates"] }))
      heard.open(chunks.push(chunk));
    expect(chunks).toEqual([
      ["custom", "early"],
      ["updates", { a: { log: ["a"] } }],
    ]);
  });

  test("debug shows checkpoints, tasks and their results", async () => {
    const events = await chain({ a: logs("a") }).invoke({}, { ...thread(), streamMode: "debug" });
    expect(events.map(({ step, type }) => `${step} ${type}`)).toEqual([
      "-1 checkpoint",
      "0 checkpoint",
      "1 task",
      "1 task_result",
      "1 checkpoint",
    ]);
    expect(events.slice(2).map(({ payload }) => payload)).toMatchObject([
      { name: "a", input: { log: [] } },
      { result: { log: ["a"] } },
      { values: { log: ["a"] }, next: [] },
    ]);
  });

  test("a failure comes after the chunks before it", async () => {
    const stream = await chain({ a: logs("a"), b: () => Promise.reject(new Error("boom")) }).stream({}, thread());
    expect((await stream.next()).value).toEqual({ a: { log: ["a"] } });
    expect((await failure(stream.next())).nodeName).toBe("b");
  });

  test("leaving keeps the step that was read and frees the thread, even with a read pending", async () => {
    const entered = gate();
    const graph = chain({ a: logs("a"), b: (_state, { signal }) => (entered.open(), once(signal, "abort")) });
    await graph.stream({}, thread());
    for await (const _chunk of await graph.stream({}, thread())) break;
    expect(await graph.getState(thread())).toMatchObject({ values: { log: ["a"] }, next: ["b"] });
    const stream = await graph.stream(null, thread());
    const pending = stream.next();
    await entered.opened;
    await stream.return();
    expect((await pending).done).toBe(true);
    await graph.updateState(thread(), { value: 1 });
  });

  test("a node may leave a subgraph's stream half read", async () => {
    const sub = chain({ a: logs("a"), b: logs("b") }, NO_SAVER);
    const graph = chain(
      { peek: async () => ({ value: (await (await sub.stream({ value: 1 })).next()).value }) },
      { checkpointer: new MemorySaver() },
    );
    expect((await graph.invoke({}, thread())).value).toEqual({ log: [], value: 1 });
  });
});
