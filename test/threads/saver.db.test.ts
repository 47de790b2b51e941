import { withContext } from "model-state-graph";
import { Annotation, Command, END, interrupt, MemorySaver, Send, START, StateGraph } from "model-state-graph/flows";
import { saverSuite } from "model-state-graph/testing";
import { Checkpoint, stageWrite, Thread } from "model-state-graph/threads";
import { expect, test } from "vitest";
import { eachBackend } from "../support/each-backend";
import { failure } from "../support/outcomes";
import { Note } from "../support/shop";
import { byText, all, asking, counting, gate, Log, on, openThreads, single, stageNote } from "./fixtures";

const AWKWARD = ["\0", "a\ud800", "\udc00b", "😀", "a ", "\ufeffa", "\u241b0020", "'\"\\?$1"];

eachBackend("threads.saver", (lab) => {
  test.each(saverSuite)("$name", (item) => item.run(async () => (await openThreads(lab)).threads.saver));

  test("keeps a thread's row in step with its runs", async () => {
    const { threads, manager } = await openThreads(lab);
    const graph = asking(threads.saver);
    await withContext({ tenant: 7 }, () => graph.invoke({}, on("t")));
    expect(await threads.get("t")).toMatchObject({
      graphName: "asking",
      status: "waiting",
      tenant: "7",
      currentState: null,
      finishedAt: null,
    });
    await graph.invoke(new Command({ resume: "yes" }), on("t"));
    const thread = await manager.findOneOrFail(Thread, {
      where: { id: "t" },
      relations: { checkpoints: true },
      order: { checkpoints: { sequence: "ASC" } },
    });
    expect(thread).toMatchObject({ status: "finished", finishedAt: expect.any(Date), metadata: {} });
    expect(thread.checkpoints!.map(({ sequence, state, metadata }) => [sequence, state, metadata.source])).toEqual([
      [1, null, "input"],
      [2, null, "loop"],
      [3, null, "loop"],
    ]);
    expect(thread.checkpoints![1].parentId).toBe(thread.checkpoints![0].id);
    await graph.invoke({}, on("t"));
    expect(await threads.get("t")).toMatchObject({ status: "waiting", finishedAt: null });
  });

  test("brings awkward thread ids back equal, and refuses one that is too long", async () => {
    const { threads, manager } = await openThreads(lab);
    const graph = single(threads.saver, () => ({}));
    for (const id of [...AWKWARD, "a"]) await graph.invoke({ log: [id] }, on(id));
    for (const id of [...AWKWARD, "a"]) {
      expect((await graph.getState(on(id))).values.log).toEqual([id]);
      const thread = await manager.findOneOrFail(Thread, { where: { id }, relations: { checkpoints: true } });
      expect([thread.id, ...thread.checkpoints!.map(({ threadId }) => threadId)]).toEqual([id, id, id, id]);
    }
    await expect(graph.invoke({}, on("x".repeat(256)))).rejects.toThrow("at most 255 characters");
  });

  test("a refused call changes nothing", async () => {
    const { threads, count } = await openThreads(lab);
    const graph = asking(threads.saver);
    await expect(graph.invoke(new Command({ resume: 1 }), on("t"))).rejects.toMatchObject({ code: "invalid_resume" });
    await expect(graph.invoke({ log: [() => 1] }, on("t"))).rejects.toMatchObject({ code: "serialization" });
    expect(await count("state_graph_threads")).toBe(0);
    await graph.invoke({}, on("t"));
    const before = await threads.get("t");
    await expect(graph.invoke(new Command({ resume: { unknown: 1 }, goto: "nowhere" }), on("t"))).rejects.toThrow(
      "nowhere",
    );
    expect(await threads.get("t")).toEqual(before);
  });

  test("refuses another graph's thread, a soft-deleted one, and an answer to a cancelled one", async () => {
    const { threads, manager } = await openThreads(lab);
    const [graph, other] = [asking(threads.saver), asking(threads.saver, "other")];
    await graph.invoke({}, on("t"));
    for (const call of [
      () => other.invoke({}, on("t")),
      () => other.getState(on("t")),
      () => all(other.getStateHistory(on("t"))),
    ]) {
      await expect(call()).rejects.toMatchObject({ code: "wrong_flow", flowName: "asking" });
    }
    await threads.cancel("t");
    await expect(graph.invoke(new Command({ resume: 1 }), on("t"))).rejects.toThrow("was cancelled");
    expect(await graph.invoke({}, on("t"))).toHaveProperty("__interrupt__");
    await manager.softDelete(Thread, "t");
    for (const call of [() => graph.invoke({}, on("t")), () => graph.getState(on("t")), () => threads.get("t")]) {
      await expect(call()).rejects.toMatchObject({
        code: "thread_not_found",
        message: expect.stringContaining("deleted"),
      });
    }
    expect(await threads.list()).toEqual([]);
    await manager.restore(Thread, "t");
    expect(await graph.invoke(new Command({ resume: 1 }), on("t"))).toEqual({ log: [1] });
  });

  test("hides a soft-deleted checkpoint, and still reads those that build on it", async () => {
    const { threads, manager } = await openThreads(lab);
    const graph = counting(threads.saver, 4);
    await graph.invoke({}, on("t"));
    await manager.softDelete(Checkpoint, { sequence: 4 });
    expect((await all(graph.getStateHistory(on("t")))).map(({ values }) => values.log.length)).toEqual([4, 3, 1, 0, 0]);
  });

  test("commits staged writes once, through retries, an interrupt and a failed sibling", async () => {
    const { threads, notes } = await openThreads(lab);
    const tries = { flaky: 0, broken: 0 };
    const graph = new StateGraph(Log)
      .addNode(
        "flaky",
        () => {
          stageNote(`flaky ${++tries.flaky}`);
          if (tries.flaky === 1) throw new Error("once");
        },
        { retryPolicy: { initialInterval: 0 } },
      )
      .addNode("ask", () => (stageNote("asked"), { log: [interrupt("?")] }))
      .addNode("part", ({ n }: any) => {
        stageNote(`part ${n}`);
        if (n === 2 && ++tries.broken === 1) throw new Error("no paper");
      })
      .addEdge(START, "flaky")
      .addEdge("flaky", "ask")
      .addConditionalEdges("ask", () => [0, 1, 2].map((n) => new Send("part", { n })))
      .compile({ checkpointer: threads.saver });
    await graph.invoke({}, on("t"));
    expect(await notes()).toEqual(["flaky 2"]);
    await expect(graph.invoke(new Command({ resume: 1 }), on("t"))).rejects.toThrow("no paper");
    expect(await threads.get("t")).toMatchObject({
      status: "failed",
      error: { name: "NodeExecutionError", nodeName: "part" },
    });
    await graph.invoke(null, on("t"));
    expect((await notes()).sort(byText)).toEqual(["asked", "flaky 2", "part 0", "part 1", "part 2"]);
    expect(await threads.get("t")).toMatchObject({ status: "finished", error: null });
  });

  test("a staged write that throws undoes its step, and the DataSource's repositories join it", async () => {
    const { threads, notes, dataSource } = await openThreads(lab);
    let broken = true;
    const graph = single(threads.saver, () => {
      stageWrite(() => dataSource.getRepository(Note).insert({ text: "first" }));
      stageWrite(() => broken && Promise.reject(new Error("second")));
      return { log: ["ran"] };
    });
    await expect(graph.invoke({}, on("t"))).rejects.toMatchObject({ nodeName: "node", cause: { message: "second" } });
    expect([await notes(), (await graph.getState(on("t"))).next]).toEqual([[], ["node"]]);
    broken = false;
    expect([await graph.invoke(null, on("t")), await notes()]).toEqual([{ log: ["ran"] }, ["first"]]);
  });

  test("stageWrite throws where nothing could commit it", async () => {
    const { threads, notes } = await openThreads(lab);
    const node = () => stageNote("never");
    expect(node).toThrow("while a node");
    await expect(single(new MemorySaver(), node).invoke({}, on("t"))).rejects.toThrow(
      "no checkpointer that can commit",
    );
    await expect(single(threads.saver, node).invoke({}, { ...on("t"), durability: "exit" })).rejects.toThrow("exit");
    await expect(single(threads.saver, () => stageWrite(1 as any)).invoke({}, on("u"))).rejects.toThrow(
      "needs a function",
    );
    expect(await notes()).toEqual([]);
  });

  test("a renamed node stops 100 waiting threads without loss, and with `formerly` they all go on", async () => {
    const { threads } = await openThreads(lab);
    const ids = Array.from({ length: process.env.CI ? 100 : 10 }, (_, n) => `t${n}`);
    const build = (name, options = {}) =>
      new StateGraph(Log)
        .addNode(name, () => ({ log: [interrupt("?")] }), options)
        .addEdge(START, name)
        .compile({ checkpointer: threads.saver, name: "renamed" });
    const answer = (graph) => Promise.allSettled(ids.map((id) => graph.invoke(new Command({ resume: id }), on(id))));
    await Promise.all(ids.map((id) => build("old").invoke({}, on(id))));
    const before = await threads.list({ status: "waiting" });
    expect(await answer(build("new"))).toMatchObject(ids.map(() => ({ reason: { name: "TaskNotFoundError" } })));
    expect([before.length, await threads.list()]).toEqual([ids.length, before]);
    expect(await answer(build("new", { formerly: ["old"] }))).toMatchObject(
      ids.map((id) => ({ value: { log: [id] } })),
    );
  });

  test.each([
    ["a new list", (list, more) => list.concat(more)],
    ["its list in place", (list, more) => (list.push(...more), list)],
  ])("stores 1,000 messages of 200 bytes in 1.5 MB when the reducer gives %s", async (_title, reducer) => {
    const { threads, sql } = await openThreads(lab);
    const message = (n) => ({ role: "user", content: `${n} `.repeat(200).slice(0, 200) });
    const graph = new StateGraph(
      Annotation.Root({ messages: Annotation<object[]>({ reducer, default: () => [] }), count: Annotation<number>() }),
    )
      .addNode("say", ({ count }) => ({ messages: [message(count)], count: count + 1 }))
      .addEdge(START, "say")
      .addConditionalEdges("say", ({ count }) => (count < 1000 ? "say" : END))
      .compile({ checkpointer: threads.saver });
    await graph.invoke({ count: 0 }, { ...on("t"), recursionLimit: 1001 });
    const rows = [
      ...(await sql("SELECT * FROM state_graph_checkpoints")),
      ...(await sql("SELECT * FROM state_graph_tasks")),
    ];
    expect(Buffer.byteLength(rows.flatMap(Object.values).join(""))).toBeLessThan(1_500_000);

    const messages = Array.from({ length: 1000 }, (_, n) => message(n));
    const middle = rows.find(({ sequence }) => sequence === 992).id;
    const past = { configurable: { thread_id: "t", checkpoint_id: middle } };
    const fork = await graph.updateState(past, { messages: [{ forked: true }], count: 999 }, "say");
    expect((await graph.invoke(null, fork)).messages).toEqual([
      ...messages.slice(0, 990),
      { forked: true },
      message(999),
    ]);
    let expected = 989;
    for await (const { checkpoint, metadata } of threads.saver.list(on("t"), {
      before: past,
      limit: process.env.CI ? 990 : 120,
    })) {
      const stored = checkpoint.channel_values.messages as object[];
      expect([metadata.step, stored.length, stored.at(-1)]).toEqual([expected, expected, messages[--expected]]);
    }
    expect(expected).toBe(process.env.CI ? -1 : 869);
  });

  test("a step is one statement, and the latest state of an old thread takes few rows", async () => {
    const sent: string[] = [];
    let rows = 0;
    const { threads, dataSource } = await openThreads(lab);
    const graph = new StateGraph(Annotation.Root({ count: Annotation<number>() }))
      .addNode("step", ({ count }) => ({ count: count + 1 }))
      .addEdge(START, "step")
      .addConditionalEdges("step", ({ count }) => (count < 300 ? "step" : END))
      .compile({ checkpointer: threads.saver });
    dataSource.subscribers.push({
      afterQuery: ({ query, rawResults }) =>
        void (sent.push(query), (rows += (rawResults?.rows ?? rawResults)?.length ?? 0)),
    } as any);
    await graph.invoke({ count: 0 }, { ...on("t"), recursionLimit: 301 });
    expect(sent.length).toBeLessThan(310);
    rows = 0;
    expect((await graph.getState(on("t"))).values.count).toBe(300);
    expect(rows).toBeLessThan(60);
  });

  test.each([
    ["record", "{oops", "record is damaged"],
    ["record", '{"v":2}', "format version 2"],
    ["record", '{"v":1,"id":"x","ts":"","parent":"gone"}', "which is missing"],
    ["metadata", '{"v":2}', "format version 2"],
  ])("a checkpoint whose %s is %s is named, and nothing changes", async (column, text, cause) => {
    const { threads, sql, count } = await openThreads(lab);
    const graph = asking(threads.saver);
    await graph.invoke({}, on("t"));
    await sql(`UPDATE state_graph_checkpoints SET ${column} = ? WHERE "sequence" = 2`, text);
    const before = await threads.get("t");
    const error = await failure(graph.invoke(new Command({ resume: 1 }), on("t")));
    expect(error).toMatchObject({
      code: "serialization",
      message: expect.stringMatching(`checkpoint .* of thread 't'.*${cause}`),
    });
    expect([await threads.get("t"), await count("state_graph_checkpoints")]).toEqual([before, 2]);
  });

  test("runs a registered graph by its thread's id, from an input that start has stored", async () => {
    const { threads, notes } = await openThreads(lab, { flows: [counting(undefined, 3)] });
    const graph = threads.register(asking(threads.saver));
    const { id, status } = await threads.start(graph, { input: { log: [new Date(0)] }, metadata: { by: "api" } });
    expect([status, (await graph.getState(on(id))).values]).toEqual(["ready", {}]);
    await expect(threads.start(graph, { id })).rejects.toMatchObject({ code: "thread_busy" });
    expect(await threads.run(id)).toMatchObject({ status: "waiting", metadata: { by: "api" } });
    await threads.start("asking", { id, input: new Command({ resume: "later" }) });
    expect((await threads.run(id)).status).toBe("finished");
    expect([(await graph.getState(on(id))).values.log, await notes()]).toEqual([
      [new Date(0), "later"],
      ["answer later"],
    ]);
    await expect(threads.run(id, { data: 1 })).rejects.toMatchObject({ code: "invalid_resume" });

    await threads.start(graph, { id, input: new Command({ resume: "unasked" }) });
    await expect(threads.run(id)).rejects.toMatchObject({ code: "invalid_resume" });
    expect(await threads.get(id)).toMatchObject({ status: "failed", error: { code: "invalid_resume" } });
    await threads.start(graph, { id });
    await threads.run(id);
    expect((await threads.run(id, { data: "now" })).status).toBe("finished");

    await threads.start("counting", { id: "c" });
    const statuses = [await threads.step("c"), await threads.step("c"), await threads.step("c")].map(
      (thread) => thread.status,
    );
    expect(statuses).toEqual(["ready", "ready", "finished"]);
    await expect(threads.start(graph, { input: { log: [Symbol()] } })).rejects.toMatchObject({ code: "serialization" });
  });

  test("an aborted run leaves its thread ready, and cancel stops one that is under way", async () => {
    const { threads, notes } = await openThreads(lab);
    let held = gate();
    const graph = single(threads.saver, () => (stageNote("never"), held.pass()));
    const controller = new AbortController();
    const aborted = failure(graph.invoke({}, { ...on("t"), signal: controller.signal }));
    await held.reached;
    await expect(threads.deleteThread("t")).rejects.toMatchObject({ code: "thread_busy" });
    controller.abort();
    expect([(await aborted).name, (await threads.get("t")).status]).toEqual(["AbortError", "ready"]);

    held = gate();
    const cancelled = failure(graph.invoke(null, on("t")));
    await held.reached;
    await threads.cancel("t");
    expect([(await cancelled).code, (await threads.get("t")).status, await notes()]).toEqual([
      "lease_lost",
      "cancelled",
      [],
    ]);
  });
});
