import { Command, interrupt, START, StateGraph } from "model-state-graph/flows";
import { Checkpoint } from "model-state-graph/threads";
import { expect, test } from "vitest";
import { eachBackend } from "../support/each-backend";
import { byText, all, asking, counting, gate, Log, on, openThreads, reviewFlow, single } from "./fixtures";

const soon = () => new Date(Date.now() + 60_000);
const range = (length: number) => Array.from({ length }, (_, n) => n);

eachBackend("pruning", (lab) => {
  test("by count keeps exactly the latest checkpoints as they were, forks included", async () => {
    const { threads, count } = await openThreads(lab);
    const graph = counting(threads.saver, 20);
    const history = async () =>
      (await all(graph.getStateHistory(on("t")))).map(({ parentConfig: _parent, ...rest }) => rest);
    await graph.invoke({}, on("t"));
    await graph.invoke(null, await graph.updateState((await history())[15].config, { log: ["fork"] }));
    await graph.updateState((await history())[20].config, { log: ["another"] });
    const before = await history();
    for (const keep of [30, 17, 3, 1]) {
      const stored = await count("state_graph_checkpoints");
      expect(await threads.prune({ keep })).toEqual({ checkpoints: stored - keep, threads: 0 });
      expect([await history(), await count("state_graph_checkpoints")]).toEqual([before.slice(0, keep), keep]);
    }
    expect((await graph.invoke(null, on("t"))).log).toEqual([...range(15), "another", 16, 17, 18, 19]);
  });

  test("by age never takes a thread's latest checkpoint, and removes ended threads only if told to", async () => {
    const flow = reviewFlow();
    const { threads, manager, count } = await openThreads(lab, { flows: [flow] });
    await counting(threads.saver, 8).invoke({}, on("t"));
    const { id } = await threads.run((await threads.start(flow)).id);
    await manager
      .createQueryBuilder()
      .update(Checkpoint)
      .set({ createdAt: new Date(0) })
      .where({ threadId: "t", sequence: 1 })
      .execute();
    expect(await threads.prune({ before: new Date(1000) })).toEqual({ checkpoints: 1, threads: 0 });
    expect(await threads.prune({ before: soon(), keep: 4 })).toEqual({ checkpoints: 5, threads: 0 });
    expect(await threads.prune({ before: soon() })).toEqual({ checkpoints: 4, threads: 0 });
    expect(await threads.prune({ before: new Date(1000), removeEnded: true })).toEqual({ checkpoints: 0, threads: 0 });
    expect(await threads.prune({ before: soon(), removeEnded: true })).toEqual({ checkpoints: 1, threads: 1 });
    expect([(await threads.run(id, { data: true })).status, await count("state_graph_checkpoints")]).toEqual([
      "finished",
      2,
    ]);
    for (const options of [{}, { keep: 0 }, { before: "yesterday" }, { keep: 1, removeEnded: true }, undefined]) {
      await expect(threads.prune(options as any)).rejects.toMatchObject({ code: "invalid_argument" });
    }
  });

  test("keeps subgraphs that wait or remember, and drops the calls of pruned steps", async () => {
    const { threads, manager } = await openThreads(lab);
    let firsts = 0;
    const inner = new StateGraph(Log)
      .addNode("first", () => ({ log: [`first ${++firsts}`] }))
      .addNode("ask", () => ({ log: [interrupt("?")] }))
      .addEdge(START, "first")
      .addEdge("first", "ask");
    const memory = single(true, () => ({ log: ["seen"] }));
    const graph = new StateGraph(Log)
      .addNode(
        "early",
        single(undefined, () => ({ log: ["early"] })),
      )
      .addNode("remember", async () => ({ log: [(await memory.invoke({})).log.length] }))
      .addNode("waits", inner.compile())
      .addSequence(["early", "remember", "waits"])
      .addEdge(START, "early")
      .compile({ checkpointer: threads.saver });
    await graph.invoke({}, on("t"));
    await graph.updateState(on("t"), { log: ["edited"] });
    await threads.prune({ keep: 1 });
    expect((await manager.find(Checkpoint)).map(({ namespace }) => namespace.split(":")[0]).sort(byText)).toEqual([
      "",
      "remember",
      "waits",
    ]);
    expect((await graph.invoke(new Command({ resume: "yes" }), on("t"))).log).toEqual([
      "early",
      1,
      "edited",
      "first 1",
      "yes",
    ]);
    expect((await graph.invoke({}, on("t"))).log.at(-1)).toBe(2);
  });

  test("waiting and running threads all go on while it works", async () => {
    const { threads, count } = await openThreads(lab);
    const held = gate();
    const question = asking(threads.saver);
    const slow = counting(threads.saver, 10, async (n) => (n === 5 && (await held.pass()), n));
    const chat = single(threads.saver, ({ log }) => ({ log: [log.length] }));
    await question.invoke({}, on("waiting"));
    const running = slow.invoke({}, on("running"));
    await held.reached;
    const chatting = range(3).map(async (id) => {
      for (const turn of range(8)) {
        await chat.invoke({}, on(`chat${id}`));
        expect((await chat.getState(on(`chat${id}`))).values.log).toEqual(range(turn + 1));
      }
    });
    const progress = { done: false };
    const finished = Promise.all(chatting).finally(() => (progress.done = true));
    while (!progress.done) await threads.prune({ keep: 1 }).then(() => new Promise(setImmediate));
    await finished;
    held.open();
    expect([(await running).log, await question.invoke(new Command({ resume: "yes" }), on("waiting"))]).toEqual([
      range(10),
      { log: ["yes"] },
    ]);
    await threads.prune({ keep: 1 });
    expect([await count("state_graph_checkpoints"), await count("state_graph_tasks")]).toEqual([5, 0]);
  });

  test("leaves a damaged thread as it is, names it, and prunes the others", async () => {
    const { threads, sql, count } = await openThreads(lab);
    for (const id of ["a", "b"]) await counting(threads.saver, 3).invoke({}, on(id));
    await sql(`UPDATE state_graph_checkpoints SET record = '[' WHERE "threadId" = 'a' AND "sequence" = 2`);
    await expect(threads.prune({ keep: 1 })).rejects.toThrow("of thread 'a'");
    expect(await count("state_graph_checkpoints")).toBe(6);
  });
});
