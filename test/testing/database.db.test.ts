import { ModelStateGraph, Invariant } from "model-state-graph";
import { coveringPaths, flushAfterCommit, seedRow, withRollback } from "model-state-graph/testing";
import { expect, test, vi } from "vitest";
import { Column, Entity, ManyToOne, OneToMany, PrimaryGeneratedColumn } from "typeorm";
import { eachBackend } from "../support/each-backend";
import { failure, refusedCodes, rule } from "../support/outcomes";
import { Note, Order, orderStatus } from "../support/shop";

@Entity()
@Invariant(rule("too_many", ({ items }) => items.length > 1), { watch: ["items"] })
class Basket {
  @PrimaryGeneratedColumn() id!: number;
  @Column("varchar", { default: "" }) label!: string;
  @OneToMany(() => Item, (item) => item.basket) items!: Item[];
}

@Entity()
class Item {
  @PrimaryGeneratedColumn() id!: number;
  @ManyToOne(() => Basket, (basket) => basket.items) basket!: Basket;
}

eachBackend("seedRow", (lab) => {
  test("stores a row in any state, past the rules, which then hold again", async () => {
    const models = [
      ModelStateGraph.for(Order).addRules(
        "quantity",
        rule("no", () => true),
      ),
    ];
    const { guard, manager } = await lab.open([Order], { models });
    const order = await seedRow(guard, Order, { status: "shipped", quantity: -1 });
    expect(order).toBeInstanceOf(Order);
    expect(await manager.find(Order)).toMatchObject([{ id: order.id, status: "shipped", quantity: -1 }]);
    expect(await guard.machine(Order, "status").history(order)).toMatchObject([
      { from: null, to: "shipped", forced: true },
    ]);
    expect(await refusedCodes(manager.save(Object.assign(order, { status: "paid" })))).toEqual(["invalid_transition"]);
  });

  test("refuses a misspelt state, field or entity, and stores nothing", async () => {
    const { guard, dataSource, count } = await lab.open([Order]);
    await expect(seedRow<any>(guard, Order, { status: "shiped" })).rejects.toThrow("Did you mean 'shipped'?");
    await expect(seedRow<any>(guard, Order, { staus: "shipped" })).rejects.toThrow("Did you mean 'status'?");
    await expect(seedRow(guard, Note, {})).rejects.toThrow("not among the DataSource's entities");
    await expect(seedRow(dataSource as any, Order, {})).rejects.toThrow("what createGuard gave");
    expect(await count("orders")).toBe(0);
  });

  test("with coveringPaths, walks a real row along every edge", async () => {
    const { guard, column } = await lab.open([Order]);
    for (const [status, ...rest] of coveringPaths(orderStatus)) {
      const order = await seedRow(guard, Order, { status });
      for (const to of rest) await guard.machine(Order, "status").transition(order, to);
    }
    expect(await column("SELECT status FROM orders ORDER BY id")).toEqual(["shipped", "cancelled", "cancelled"]);
  });
});

eachBackend("a test that rolls back", (lab) => {
  test("takes in what the application writes through its own repositories and transactions", async () => {
    const { guard, dataSource, count } = await lab.open([Order, Note]);
    const notes = dataSource.getRepository(Note);
    const mail = vi.fn();
    guard.machine(Order, "status").afterCommit({}, mail);
    const seen = await withRollback(dataSource, async (manager) => {
      await guard.machine(Order, "status").fire(await seedRow(guard, Order, {}), "pay");
      await Promise.all([
        notes.save({ text: "a" }),
        dataSource.transaction((inner) => inner.save(Note, { text: "b" })),
      ]);
      return [await manager.countBy(Order, { status: "paid" }), await notes.count()];
    });
    const failing = withRollback(dataSource, () => notes.insert({ text: "c" }).then(() => JSON.parse("{")));
    expect(await failure(failing)).toBeInstanceOf(SyntaxError);
    expect([seen, await count("orders"), await count("notes"), mail.mock.calls]).toEqual([[1, 2], 0, 0, []]);
  });

  const byHand = async (dataSource, work) => {
    const runner = dataSource.createQueryRunner();
    await runner.startTransaction();
    await work(runner.manager).finally(() => runner.rollbackTransaction().finally(() => runner.release()));
  };

  test.each([
    ["withRollback", withRollback],
    ["a transaction started by hand", byHand],
  ])("flushes handlers once, in order and inside %s", async (_name, rollingBack: any) => {
    const onError = vi.fn();
    const { guard, dataSource, count } = await lab.open([Order, Note], { onError });
    const status = guard.machine(Order, "status");
    const heard: unknown[] = [];
    status.afterCommit({}, async ({ entity, to }) => {
      heard.push([to, await dataSource.manager.countBy(Order, { id: entity.id })]);
      await dataSource.manager.insert(Note, { text: to });
      if (to === "paid") await status.transition(entity.id, "shipped");
      if (to === "shipped") throw new Error("No mail today");
    });
    await rollingBack(dataSource, async (manager) => {
      const order = await seedRow(guard, Order, {}, { manager });
      await failure(
        manager.transaction((inner) => status.fire(order.id, "cancel", { manager: inner }).then(() => JSON.parse("{"))),
      );
      await status.fire(order, "pay", { manager });
      expect(heard).toEqual([]);
      await flushAfterCommit(manager);
      await flushAfterCommit(manager);
      expect(await manager.count(Note)).toBe(3);
    });
    expect(heard).toEqual(["pending", "paid", "shipped"].map((to) => [to, 1]));
    expect([onError.mock.calls.length, await count("orders"), await count("notes")]).toEqual([1, 0, 0]);
  });

  test("a commit after a flush runs only what came since", async () => {
    const { guard, dataSource } = await lab.open([Order]);
    const heard: string[] = [];
    guard.machine(Order, "status").afterCommit({}, ({ to }) => heard.push(to));
    await dataSource.transaction(async (manager) => {
      await manager.insert(Order, {});
      await flushAfterCommit(manager);
      await manager.update(Order, 1, { status: "paid" });
    });
    expect(heard).toEqual(["pending", "paid"]);
  });

  test("each flush checks the invariants, as the commit would", async () => {
    const { dataSource } = await lab.open([Basket, Item]);
    await withRollback(dataSource, async (manager) => {
      const basket = await manager.save(Basket, { label: "one" });
      await manager.insert(Item, { basket });
      await flushAfterCommit(manager);
      await manager.insert(Item, { basket });
      expect(await refusedCodes(flushAfterCommit(manager))).toEqual(["too_many"]);
    });
  });

  test("needs an open transaction and a guard", async () => {
    const { manager } = await lab.open([Order]);
    await expect(flushAfterCommit(manager)).rejects.toThrow("a transaction that is open");
    const bare = await lab.source({ entities: [Note] }).initialize();
    expect(await failure(withRollback(bare, () => {}))).toMatchObject({ code: "not_guarded" });
    expect(await failure(bare.transaction(flushAfterCommit))).toMatchObject({ code: "not_guarded" });
  });
});
