import { setTimeout as sleep } from "node:timers/promises";
import { defineTransitions, ModelStateGraph } from "model-state-graph";
import { EntitySchema } from "typeorm";
import { expect, test } from "vitest";
import { startChild } from "../support/child";
import { eachBackend, onSqlite } from "../support/each-backend";
import { gate, outcomes, rule, tally, times } from "../support/outcomes";
import { Order, seedOrders } from "../support/shop";

const ROWS = process.env.CI ? 200 : 40;

const Ticket = new EntitySchema<any>({
  name: "Ticket",
  tableName: "tickets",
  columns: { id: { type: "int", primary: true }, status: { type: "varchar" }, holder: { type: "int", default: -1 } },
});
const either = defineTransitions({
  initial: "pending",
  transitions: { pending: ["paid", "cancelled"], paid: [], cancelled: [] },
});
const tickets = () =>
  ModelStateGraph.for(Ticket)
    .addTransitions("status", either)
    .addRules(
      "holder",
      rule("taken", (_ticket, change) => change.getOriginal("holder") >= 0),
    );

eachBackend("races", (lab) => {
  const WRITERS: [string, (repository, values, copy) => Promise<unknown>][] = [
    ["save of a copy", (repository, values, copy) => repository.save(Object.assign(copy, values))],
    ["save of a part", (repository, values) => repository.save(values)],
    ["update", (repository, { id, ...values }) => repository.update(id, values)],
    ["upsert", (repository, values) => repository.upsert(values, ["id"])],
  ];

  test.each(WRITERS)(
    `8 connections paying or cancelling ${ROWS} rows by %s leave one winner on each`,
    async (_name, write) => {
      const db = await lab.open([Ticket], { models: [tickets()], source: { poolSize: 8 } });
      const repository = db.dataSource.getRepository(Ticket);
      await repository.insert(times(ROWS, (id) => ({ id, status: "pending" })));
      const copies = await Promise.all(times(8, () => repository.find({ order: { id: "ASC" } })));
      const winners: unknown[] = [];
      for (let id = 0; id < ROWS; id++) {
        const values = (holder) => ({ id, holder, status: holder % 2 ? "paid" : "cancelled" });
        const racers = times(8, (at) => (at + id) % 8);
        const results = await Promise.allSettled(
          racers.map((holder) => write(repository, values(holder), copies[holder]![id])),
        );
        winners.push(...racers.filter((_holder, at) => results[at]!.status === "fulfilled").map(values));
        for (const lost of results)
          if (lost.status === "rejected") expect(lost.reason.name).toMatch(/^(InvalidModel|WriteConflict)Error$/);
      }
      expect(await db.sql("SELECT id, holder, status FROM tickets ORDER BY id")).toEqual(winners);
      expect(await db.count("state_graph_transitions")).toBe(2 * ROWS);
    },
  );

  test.each([false, true])("racing upserts of an absent row create it once (in transactions: %s)", async (wrapped) => {
    const db = await lab.open([Ticket], { models: [ModelStateGraph.for(Ticket).addTransitions("status", either)] });
    for (let id = 0; id < 25; id++) {
      const upsert = (manager, holder) => manager.upsert(Ticket, { id, holder, status: "pending" }, ["id"]);
      const racing = times(8, (holder) =>
        wrapped ? db.dataSource.transaction((manager) => upsert(manager, holder)) : upsert(db.manager, holder),
      );
      expect(await outcomes(racing)).toEqual({ ok: 8 });
    }
    expect([await db.count("tickets"), await db.count("state_graph_transitions")]).toEqual([25, 25]);
  });

  test("200 saves of new rows with assigned keys do not deadlock", async () => {
    const db = await lab.open([Ticket], { models: [tickets()] });
    expect(await outcomes(times(200, (id) => db.manager.save(Ticket, { id, status: "pending" })))).toEqual({ ok: 200 });
  });

  test("batches that name the same rows in opposite orders do not deadlock", async () => {
    const db = await lab.open([Order]);
    await seedOrders(db, 20);
    const batch = (at) => times(20, (row) => ({ id: at % 2 ? row + 1 : 20 - row, note: `by ${at}` }));
    expect(await outcomes(times(16, (at) => db.manager.save(Order, batch(at))))).toEqual({ ok: 16 });
    expect(await db.column("SELECT DISTINCT note FROM orders")).toHaveLength(1);
  });

  test("a row cannot change while its rules run", async () => {
    const [running, finish] = [gate(), gate()];
    const slow = rule("slow", () => (running.open(), finish.opened));
    const db = await lab.open([Order], { models: [ModelStateGraph.for(Order).addRules("status", slow)] });
    await seedOrders(db, 1);
    const saving = db.manager.save(Order, { id: 1, status: "paid" });
    await running.opened;
    const rival = db.sql("UPDATE orders SET note = status");
    await sleep(50);
    finish.open();
    await Promise.all([saving, rival]);
    expect(await db.column("SELECT note FROM orders")).toEqual(["paid"]);
  });

  test("rules that query through the DataSource's repositories do not hang the pool, and see the transaction", async () => {
    const seen: number[] = [];
    const counting = rule("count", async () => {
      seen.push(await db.dataSource.getRepository(Order).countBy({ note: "mine" }));
      await db.dataSource.query("SELECT 1");
    });
    const db = await lab.open([Order], {
      models: [ModelStateGraph.for(Order).addRules("status", counting)],
      source: { poolSize: 2 },
    });
    await seedOrders(db, 12);
    const pay = (id) =>
      db.dataSource.transaction(async (manager) => {
        await manager.update(Order, id, { note: "mine" });
        await manager.save(Order, { id, status: "paid" });
        await manager.update(Order, id, { note: null });
      });
    expect(await outcomes(times(12, (at) => pay(at + 1)))).toEqual({ ok: 12 });
    expect(tally(seen)).toEqual({ 1: 12 });
  });
});

eachBackend(
  "one SQLite file",
  (lab) => {
    test("two processes paying or cancelling 200 rows leave one winner on each", async () => {
      const db = await lab.open([Order]);
      await seedOrders(db, 200);
      const racers = ["paid", "cancelled"].map((status) =>
        startChild("test/guard/race-process.ts", { options: lab.options, status, rows: 200 }),
      );
      await Promise.all(racers.map((racer) => racer.next()));
      for (const { child } of racers) child.send("go");
      const [paid, cancelled] = await Promise.all(racers.map((racer) => racer.next()));
      expect(tally([...paid, ...cancelled])).toEqual({ ok: 200, WriteConflictError: 200 });
      expect(await db.column("SELECT status FROM orders ORDER BY id")).toEqual(
        paid.map((result) => (result === "ok" ? "paid" : "cancelled")),
      );
      expect(await db.count("state_graph_transitions")).toBe(200);
    });

    test("two DataSources in one process take turns", async () => {
      const models = [
        ModelStateGraph.for(Order).addRules(
          "status",
          rule("slow", () => sleep(2)),
        ),
      ];
      const both = [await lab.open([Order], { models }), await lab.open([Order], { models, join: true })];
      await seedOrders(both[0]!, 20);
      expect(
        await outcomes(times(20, (at) => both[at % 2]!.manager.update(Order, at + 1, { status: "paid" }))),
      ).toEqual({ ok: 20 });
    });

    test("a BEGIN that fails leaves the connection usable", async () => {
      const db = await lab.open([Order], { source: { timeout: 20, busyTimeout: 20 } });
      const other = await lab.source({}).initialize();
      await other.query("BEGIN IMMEDIATE");
      await expect(db.manager.save(Order, {})).rejects.toMatchObject({ name: "WriteConflictError" });
      await other.query("COMMIT");
      await db.manager.save(Order, {});
      expect(await other.query("SELECT id FROM orders")).toEqual([{ id: 1 }]);
    });
  },
  { ...onSqlite, shared: true },
);
