import assert from "node:assert/strict";
import { Annotation, Command, END, interrupt, reducers, Send, START, StateGraph } from "../flows/index";
import type { BaseSaver, Checkpoint, CheckpointConfig, CheckpointMetadata } from "../flows/index";

/** One thing that every saver must do. `createSaver` gives a saver with no threads. */
export interface SaverCase {
  readonly name: string;
  run(createSaver: () => BaseSaver | Promise<BaseSaver>): Promise<void>;
}

const at = (thread_id: string, checkpoint_id?: string, checkpoint_ns = ""): CheckpointConfig => ({
  configurable: { thread_id, checkpoint_ns, checkpoint_id },
});
const checkpoint = (id: string, values: Record<string, unknown> = {}): Checkpoint => ({
  v: 1,
  id,
  ts: "2030-01-02T03:04:05.678Z",
  channel_values: values,
  tasks: [{ name: "next" }],
  ran: [],
});
const metadata = (step: number, more?: object): CheckpointMetadata => ({ source: "loop", step, parents: {}, ...more });

async function all<Item>(items: AsyncIterable<Item>): Promise<Item[]> {
  const list: Item[] = [];
  for await (const item of items) list.push(item);
  return list;
}

const idsOf = async (saver: BaseSaver, ...query: Parameters<BaseSaver["list"]>) =>
  (await all(saver.list(...query))).map((tuple) => tuple.checkpoint.id);

/** Stores each state as the child of the one before, as the engine does. */
async function putAll(saver: BaseSaver, threadId: string, states: Record<string, unknown>[]): Promise<void> {
  let base: Checkpoint | undefined;
  for (const [step, values] of states.entries()) {
    const next = checkpoint(`c${step}`, values);
    await saver.put(at(threadId, base?.id), next, metadata(step, { even: step % 2 === 0 }), { base });
    base = next;
  }
}

const State = Annotation.Root({ log: Annotation<unknown[]>({ reducer: reducers.append, default: () => [] }) });

const cases: Record<string, (saver: BaseSaver) => Promise<void>> = {
  async "has nothing for an unknown thread or checkpoint"(saver) {
    assert.equal(await saver.getTuple(at("t")), undefined);
    assert.deepEqual(await idsOf(saver, at("t")), []);
    await putAll(saver, "t", [{}]);
    assert.equal(await saver.getTuple(at("t", "other")), undefined);
  },

  async "gives back a checkpoint with its metadata and its parent"(saver) {
    const first = await saver.put(at("t"), checkpoint("b"), metadata(0));
    const second = { ...checkpoint("a", { n: 1 }), joins: [{ to: "j", from: ["x", "y"], met: ["x"] }], caller: "up" };
    assert.deepEqual(await saver.put(first, second, metadata(1)), at("t", "a"));
    const tuple = await saver.getTuple(at("t"));
    assert.deepEqual(tuple?.checkpoint, second, "the latest is the one stored last, whatever its id");
    assert.deepEqual([tuple.config, tuple.parentConfig, tuple.metadata], [at("t", "a"), at("t", "b"), metadata(1)]);
    assert.equal((await saver.getTuple(first))?.parentConfig, undefined);
  },

  async "lists newest first, by filter, before and limit"(saver) {
    await putAll(saver, "t", [{}, {}, {}, {}, {}]);
    assert.deepEqual(await idsOf(saver, at("t")), ["c4", "c3", "c2", "c1", "c0"]);
    assert.deepEqual(await idsOf(saver, at("t"), { limit: 2 }), ["c4", "c3"]);
    assert.deepEqual(await idsOf(saver, at("t"), { limit: 0 }), []);
    assert.deepEqual(await idsOf(saver, at("t"), { before: at("t", "c2") }), ["c1", "c0"]);
    assert.deepEqual(await idsOf(saver, at("t"), { filter: { even: true }, before: at("t", "c4"), limit: 1 }), ["c2"]);
    assert.deepEqual(await idsOf(saver, at("t"), { filter: { source: "input" } }), []);
    assert.deepEqual(await idsOf(saver, at("t", "c3")), ["c3"]);
  },

  async "keeps each task's latest record, under its checkpoint"(saver) {
    await putAll(saver, "t", [{}, {}]);
    await saver.putWrites(at("t", "c0"), Object.entries({ x: "old", y: "old" }), "one");
    const twice = [1, 2].map((n): [string, number] => ["x", n]);
    await saver.putWrites(at("t", "c0"), twice, "one");
    await saver.putWrites(at("t", "c1"), [["x", 3]], "two");
    assert.deepEqual((await saver.getTuple(at("t", "c0")))?.pendingWrites, [
      ["one", "x", 1],
      ["one", "x", 2],
    ]);
    assert.deepEqual((await saver.getTuple(at("t")))?.pendingWrites, [["two", "x", 3]]);
  },

  async "stores the task that ended a step under the step's first checkpoint"(saver) {
    const base = checkpoint("a", { list: [1, 2] });
    await saver.put(at("t"), base, metadata(0));
    await saver.putWrites(at("t", "a"), [["__error__", "first try"]], "task", { base });
    await saver.put(at("t", "a"), checkpoint("b"), metadata(1), {
      base,
      finished: { taskId: "task", writes: [["list", [1, 2, 3]]] },
    });
    assert.deepEqual((await saver.getTuple(at("t", "a")))?.pendingWrites, [["task", "list", [1, 2, 3]]]);
    assert.deepEqual((await saver.getTuple(at("t", "b")))?.pendingWrites ?? [], []);
  },

  async "takes many records at once"(saver) {
    await putAll(saver, "t", [{}]);
    await Promise.all(Array.from({ length: 20 }, (_, n) => saver.putWrites(at("t", "c0"), [["n", n]], `task${n}`)));
    assert.equal(new Set((await saver.getTuple(at("t")))?.pendingWrites?.map(([, , n]) => n)).size, 20);
  },

  async "keeps namespaces apart, and deletes them with their thread"(saver) {
    await saver.put(at("t"), checkpoint("root"), metadata(0));
    await saver.put(at("t", undefined, "sub:1|inner:2"), checkpoint("inner"), metadata(0));
    await putAll(saver, "other", [{}]);
    assert.deepEqual(await idsOf(saver, at("t")), ["root"]);
    assert.deepEqual(await idsOf(saver, at("t", undefined, "sub:1|inner:2")), ["inner"]);
    await saver.deleteThread("t");
    await saver.deleteThread("never");
    assert.equal(await saver.getTuple(at("t")), undefined);
    assert.equal(await saver.getTuple(at("t", undefined, "sub:1|inner:2")), undefined);
    assert.deepEqual(await idsOf(saver, at("other")), ["c0"]);
  },

  async "tells any two thread ids apart"(saver) {
    const ids = [
      "a",
      "A",
      "a ",
      "á",
      "a\u0301",
      "a/b",
      "a_b",
      "..",
      "../a",
      "CON",
      "__proto__",
      "😀",
      "😁",
      "%",
      "x".repeat(190),
      `${"x".repeat(189)}y`,
    ];
    for (const id of ids) await putAll(saver, id, [{ id }]);
    for (const id of ids) assert.deepEqual((await saver.getTuple(at(id)))?.checkpoint.channel_values, { id });
  },

  async "brings every storable value back equal"(saver) {
    const values = {
      kinds: [
        new Date(0),
        2n ** 80n,
        new Map([[{ k: 1 }, new Set([1, "1"])]]),
        new Uint8Array([0, 255]),
        Buffer.from("hi"),
      ],
      numbers: [NaN, Infinity, -Infinity, -0, 1e21, 5e-324],
      missing: undefined,
      holes: [undefined, null, { inner: undefined }],
      texts: ["\0", "\ud800", "😀", "", " a\r\n b\n", "null", "1e3", "\u2028\u0085\ufeff", "x".repeat(70_000)],
      keys: JSON.parse(
        '{"__proto__": {"a": 1}, "$": "Date", "$$": 1, "v": 2, "constructor": 3, "": 4, "<<": 5}',
      ) as unknown,
    };
    await putAll(saver, "t", [values, {}, values]);
    await saver.putWrites(at("t", "c1"), Object.entries(values), "task");
    for (const id of ["c0", "c2"])
      assert.deepEqual((await saver.getTuple(at("t", id)))?.checkpoint.channel_values, values);
    assert.deepEqual(
      (await saver.getTuple(at("t", "c1")))?.pendingWrites,
      Object.entries(values).map((entry) => ["task", ...entry]),
    );
  },

  async "refuses a value that cannot be stored, and keeps the thread as it was"(saver) {
    await putAll(saver, "t", [{ n: 1 }]);
    const refusal = { name: "SerializationError", path: ["a", 0] };
    await assert.rejects(saver.put(at("t", "c0"), checkpoint("bad", { a: [() => 1] }), metadata(1)), refusal);
    await assert.rejects(saver.putWrites(at("t", "c0"), [["a", [Symbol()]]], "task"), refusal);
    assert.deepEqual(await idsOf(saver, at("t")), ["c0"]);
    assert.deepEqual((await saver.getTuple(at("t")))?.pendingWrites ?? [], []);
  },

  async "reads every checkpoint of a long thread, and of a fork from its middle"(saver) {
    const states = Array.from({ length: 80 }, (_, n) => ({
      list: Array.from({ length: n }, (_item, id) => ({ id })).slice(-30),
      ...(n % 7 > 0 && { n }),
    }));
    await putAll(saver, "t", states);
    const base = (await saver.getTuple(at("t", "c40")))!.checkpoint;
    const forked = { list: [...states[40]!.list, "forked"] };
    await saver.put(at("t", "c40"), checkpoint("fork", forked), metadata(41), { base });
    assert.deepEqual((await all(saver.list(at("t")))).map((tuple) => tuple.checkpoint.channel_values).reverse(), [
      ...states,
      forked,
    ]);
  },

  async "locks a thread for one holder at a time"(saver) {
    const lock = await saver.acquire("t");
    await assert.rejects(saver.acquire("t"), { name: "ThreadBusyError" });
    await (await saver.acquire("other")).release({ status: "unchanged" });
    const impatient = new AbortController();
    const abandoned = saver.acquire("t", { onBusy: "wait", signal: impatient.signal });
    let released = false;
    const waiting = saver.acquire("t", { onBusy: "wait" }).then((next) => ({ next, early: !released }));
    impatient.abort();
    await assert.rejects(abandoned, { name: "AbortError" });
    released = true;
    await lock.release({ status: "finished" });
    const { next, early } = await waiting;
    assert.equal(early, false);
    await next.release({ status: "finished" });
  },

  async "carries a run through Sends, a failure, a subgraph and an interrupt"(saver) {
    const runs: number[] = [];
    const ask = new StateGraph(State).addNode("ask", () => ({ log: [interrupt("go on?")] })).addEdge(START, "ask");
    const graph = new StateGraph(State)
      .addNode("work", ({ n }: { n: number }) => {
        if (runs.push(n) === 3) throw new Error("once");
        return { log: [n] };
      })
      .addNode("sub", ask.compile())
      .addConditionalEdges(START, () => [0, 1, 2].map((n) => new Send("work", { n })))
      .addEdge("work", "sub")
      .addEdge("sub", END)
      .compile({ checkpointer: saver, name: "suite" });
    const config = { configurable: { thread_id: "t" } };
    await assert.rejects(graph.invoke({}, config), { name: "NodeExecutionError" });
    assert.equal((await graph.invoke(null, config)).__interrupt__?.[0]?.value, "go on?");
    assert.deepEqual(await graph.invoke(new Command({ resume: "yes" }), config), { log: [0, 1, 2, "yes"] });
    assert.deepEqual(runs, [0, 1, 2, 2]);
  },
};

/**
 * The saver contract, as cases that any test runner can run. They assert with `node:assert`.
 *
 * @example
 * ```ts
 * import { test } from "node:test";
 *
 * for (const { name, run } of saverSuite) test(name, () => run(() => new MemorySaver()));
 * ```
 */
export const saverSuite: readonly SaverCase[] = Object.entries(cases).map(([name, check]) => ({
  name,
  run: async (createSaver) => check(await createSaver()),
}));
