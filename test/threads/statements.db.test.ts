import { defineTransitions } from "model-state-graph";
import { Checkpoint, Decision, defineFlow } from "model-state-graph/threads";
import { In } from "typeorm";
import { expect, test } from "vitest";
import { eachBackend } from "../support/each-backend";
import { all, asking, counting, gate, on, openThreads, stageNote } from "./fixtures";

const graph = defineTransitions({ initial: "a", transitions: { a: ["b"], b: ["c"], c: ["d"], d: [] } });
const to = (state) => () => new Decision(state);
const threeSteps = (nodes = {}) =>
  defineFlow({ name: "steps", graph, nodes: { a: to("b"), b: to("c"), c: to("d"), ...nodes } });

eachBackend("The statements of a thread", (lab) => {
  async function open(nodes = {}) {
    const opened = await openThreads(lab, { flows: [threeSteps(nodes)] });
    let [verbs, rows] = [[] as string[], 0];
    opened.dataSource.subscribers.push({
      afterQuery({ query, rawResults }) {
        verbs.push(query.split(" ")[0].replace("START", "BEGIN"));
        rows += (rawResults?.rows ?? rawResults)?.length ?? 0;
      },
    } as any);
    async function sentBy<Result>(work: () => Promise<Result>) {
      [verbs, rows] = [[], 0];
      return { result: await work(), verbs: verbs.join(" "), rows };
    }
    // MariaDB is asked about its settings before the first transaction.
    await opened.threads.cancel((await opened.threads.start("steps")).id);
    const startAndRun = async () => opened.threads.run((await opened.threads.start("steps")).id);
    return { ...opened, sentBy, startAndRun };
  }
  const step = lab.kind === "postgres" ? "WITH" : "BEGIN INSERT UPDATE COMMIT";
  const start = lab.kind === "sqlite" ? "BEGIN INSERT COMMIT" : "INSERT";

  test("start and run three Decisions: six on PostgreSQL", async () => {
    const { sentBy, startAndRun, threads, manager } = await open();
    const { result, verbs } = await sentBy(startAndRun);
    expect(verbs).toBe(`${start} SELECT UPDATE ${step} ${step} ${step}`);
    expect(result).toMatchObject({ status: "finished", currentState: "d", metadata: { c: { state: "c" } } });
    expect(await threads.get(result.id)).toEqual(result);
    const [first, ...later] = await manager.find(Checkpoint, { order: { sequence: "ASC" } });
    expect([first, ...later]).toMatchObject([
      { sequence: 1, state: "b", parentId: null },
      { sequence: 2, state: "c", parentId: first!.id },
      { sequence: 3, state: "d", parentId: later[0]!.id },
    ]);
  });

  test("a thread that has run before reads its last checkpoint, and a staged write takes a transaction", async () => {
    const { sentBy, threads, notes } = await open({ b: () => (stageNote("b"), new Decision("c")) });
    const { id } = await threads.start("steps");
    await threads.step(id);
    const { verbs } = await sentBy(() => threads.run(id));
    expect(verbs).toMatch(new RegExp(`^SELECT UPDATE SELECT BEGIN INSERT (SELECT )?INSERT UPDATE COMMIT ${step}$`));
    expect(await notes()).toEqual(["b"]);
  });

  test("a subscriber that hears of transactions hears of the start and of each step", async () => {
    const { startAndRun, dataSource } = await open();
    let commits = 0;
    dataSource.subscribers.push({ afterTransactionCommit: () => void (commits += 1) });
    await startAndRun();
    expect(commits).toBe(4);
  });

  test.each([
    ["has run out", `"leaseExpiresAt" = 1`],
    ["is another runner's", `"leaseToken" = 'other'`],
  ])("a step whose lease %s stores nothing", async (_title, change) => {
    const node = gate();
    const { threads, sql, count } = await open({ a: () => node.pass().then(to("b")) });
    const { id } = await threads.start("steps");
    const run = threads.run(id);
    await node.reached;
    await sql(`UPDATE state_graph_threads SET ${change} WHERE id = ?`, id);
    node.open();
    await expect(run).rejects.toMatchObject({ code: "lease_lost" });
    expect([(await threads.get(id)).currentState, await count("state_graph_checkpoints")]).toEqual(["a", 0]);
  });

  test("three steps of a new graph's thread: one for each checkpoint, and three for the lease", async () => {
    const { sentBy, threads } = await open();
    const { result, verbs } = await sentBy(() => counting(threads.saver, 3).invoke({}, on("t")));
    expect([result, verbs]).toEqual([{ log: [0, 1, 2] }, `SELECT INSERT ${"INSERT ".repeat(5)}UPDATE`]);
  });

  test("the latest state is one, and one more for an open question, except on MariaDB", async () => {
    const { sentBy, threads } = await open();
    const [counter, asker] = [counting(threads.saver, 3), asking(threads.saver)];
    await counter.invoke({}, on("done"));
    await asker.invoke({}, on("asked"));
    const done = await sentBy(() => counter.getState(on("done")));
    const asked = await sentBy(() => asker.getState(on("asked")));
    expect(done.result.values).toEqual({ log: [0, 1, 2] });
    expect(asked.result.tasks).toMatchObject([{ interrupts: [{ value: "Go on?" }] }]);
    expect([done, asked].map(({ verbs }) => verbs.split(" ").length)).toEqual(lab.kind === "mariadb" ? [4, 4] : [1, 2]);
  });

  test("the latest state of a fork from long ago reads only its own chain, and skips what is soft-deleted", async () => {
    const { sentBy, threads, manager } = await open();
    const counter = counting(threads.saver, 120);
    await counter.invoke({}, { ...on("t"), recursionLimit: 200 });
    const history = await all(counter.getStateHistory(on("t")));
    const fork = await counter.updateState(history.at(-4)!.config, { log: ["fork"] });
    const { result, rows } = await sentBy(() => counter.getState(on("t")));
    expect(result.values).toEqual({ log: [0, 1, "fork"] });
    expect(rows).toBeLessThan(60);
    await manager.softDelete(Checkpoint, {
      id: In([fork.configurable.checkpoint_id, history[0]!.config.configurable.checkpoint_id]),
    });
    expect((await counter.getState(on("t"))).values).toEqual(history[1]!.values);
  });
});
