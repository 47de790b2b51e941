import { AsyncLocalStorage } from "node:async_hooks";
import { Command } from "model-state-graph/flows";
import { Decision, Thread } from "model-state-graph/threads";
import { DefaultNamingStrategy } from "typeorm";
import type { EntityManager } from "typeorm";
import { expect, onTestFinished, test } from "vitest";
import { eachBackend, onServers } from "../support/each-backend";
import { Order } from "../support/shop";
import { asking, on, openThreads, orderFlow, single, stageNote } from "./fixtures";

class SnakeCase extends DefaultNamingStrategy {
  override columnName(property: string, custom: string | undefined) {
    return custom ?? property.replace(/[A-Z]/g, (letter) => `_${letter.toLowerCase()}`);
  }
}

const flow = orderFlow({ pending: () => (stageNote("charged"), new Decision("paid")) });

/** Goes through every statement that threads send. */
async function exercise({ threads, newOrder, status, manager }: Awaited<ReturnType<typeof openThreads>>) {
  const order = await newOrder();
  const { id } = await threads.run((await threads.start(flow, { subject: order })).id);
  await status.transition(order.id, "shipped");
  await threads.run(id);
  const graph = asking(threads.saver);
  await graph.invoke({}, on("t"));
  await threads.prune({ keep: 1 });
  expect(await graph.invoke(new Command({ resume: 1 }), on("t"))).toEqual({ log: [1] });
  expect([await threads.list({ subject: order }), await threads.abandoned(1)]).toMatchObject([
    [{ id, status: "finished" }],
    [],
  ]);
  await threads.deleteThread("t");
  return manager;
}

eachBackend("threads in a grown application", (lab) => {
  test.each([
    ["as they are", {}],
    [
      "under a naming strategy, a prefix and a schema",
      { namingStrategy: new SnakeCase(), entityPrefix: "app_", ...(lab.kind === "postgres" && { schema: "shop" }) },
    ],
  ])("a migration makes the tables %s, and the next finds no difference", async (_title, naming: any) => {
    const opened = await openThreads(lab, { flows: [flow] }, { source: { ...naming, synchronize: false } });
    const { dataSource, threads } = opened;
    await expect(threads.get("t")).rejects.toMatchObject({
      code: "missing_table",
      message: expect.stringContaining("migration:generate"),
    });
    await expect(asking(threads.saver).invoke({}, on("t"))).rejects.toMatchObject({ code: "missing_table" });
    if (naming.schema) await dataSource.query("CREATE SCHEMA IF NOT EXISTS shop");
    const pending = async () =>
      (await dataSource.driver.createSchemaBuilder().log()).upQueries.map(({ query }) => query);
    const migration = await pending();
    for (const statement of migration) await dataSource.query(statement);
    expect(await pending()).toEqual([]);
    if (naming.entityPrefix) {
      expect(migration.join()).toContain("app_state_graph_checkpoints");
      expect(migration.join()).not.toMatch(/threadId|graphName/);
    }
    const manager = await exercise(opened);
    expect(await manager.find(Thread, { relations: { checkpoints: true } })).toMatchObject([
      { checkpoints: [{ state: "paid" }] },
    ]);
  });

  test("joins an ambient transaction, whose rollback leaves nothing, and keeps nodes out of it", async () => {
    const ambient = new AsyncLocalStorage<EntityManager>();
    const inside: boolean[] = [];
    const note = () => (inside.push(ambient.getStore() !== undefined), stageNote("staged"));
    const joining = orderFlow({ pending: () => (note(), new Decision("paid").addEvent("paid")) });
    const { threads, dataSource, count, newOrder, status } = await openThreads(
      lab,
      { flows: [joining] },
      { currentManager: () => ambient.getStore() },
    );
    const heard: unknown[] = [];
    threads.onEvent((event) => heard.push(event));
    const graph = single(threads.saver, () => (note(), { log: [1] }));
    const order = await newOrder();
    const work = (end) =>
      dataSource.transaction((manager) =>
        ambient.run(manager, async () => {
          const { id } = await threads.start(joining, { subject: order });
          expect((await threads.run(id)).currentState).toBe("paid");
          await status.transition(order.id, "shipped");
          await graph.invoke({}, on("t"));
          expect([(await threads.get(id)).status, await graph.invoke({}, on("t")), heard]).toEqual([
            "ready",
            { log: [1, 1] },
            [],
          ]);
          await end();
        }),
      );
    const counts = () =>
      Promise.all(["state_graph_threads", "notes", "orders WHERE status = 'shipped'"].map((from) => count(from)));
    await expect(work(() => Promise.reject(new Error("undo")))).rejects.toThrow("undo");
    expect([await counts(), heard]).toEqual([[0, 0, 0], []]);
    await work(() => {});
    expect([await counts(), heard]).toEqual([[2, 3, 1], ["paid"]]);
    expect(inside).toEqual(Array(6).fill(lab.kind === "sqlite"));
  });

  test("a hook may start a thread in the transaction that creates its subject", async () => {
    const { threads, status, manager } = await openThreads(lab, { flows: [flow] });
    status.onTransition({ to: "pending" }, async ({ entity }) => {
      await threads.start(flow, { subject: entity });
      if (entity.note) throw new Error("undo");
    });
    await expect(manager.save(manager.create(Order, { note: "bad" }))).rejects.toThrow("undo");
    const order = await manager.save(new Order());
    expect(await threads.list()).toMatchObject([{ threadableId: String(order.id), status: "ready" }]);
  });
});

eachBackend(
  "threads beside replicas and poolers",
  (lab) => {
    test("read only from the primary", async () => {
      const empty = await lab.backend.create();
      onTestFinished(() => empty.drop());
      const replication = { master: { url: lab.options.url }, slaves: [{ url: empty.options.url }] };
      await exercise(await openThreads(lab, { flows: [flow] }, { source: { url: undefined, replication } }));
    });

    test("need one connection at a time, and leave no state on it", async () => {
      const opened = await openThreads(lab, { flows: [flow] });
      const sent: string[] = [];
      const pooled = await openThreads(lab, { flows: [flow] }, { join: true, source: { poolSize: 1 } });
      pooled.dataSource.subscribers.push({ beforeQuery: ({ query }) => void sent.push(query) });
      await exercise(pooled);
      expect(await opened.notes()).toEqual(["charged", "answer 1"]);
      expect(sent.length).toBeGreaterThan(30);
      expect(
        sent.filter(
          (sql) =>
            !/^(SELECT|WITH|INSERT|UPDATE|DELETE|START|COMMIT|SAVEPOINT|RELEASE)\b/.test(sql) ||
            /advisory|GET_LOCK|set_config/i.test(sql),
        ),
      ).toEqual([]);
    });
  },
  onServers,
);
