import { defineTransitions, ModelStateGraph, TransitionDepthError, withContext } from "model-state-graph";
import { EntitySchema } from "typeorm";
import { expect, test } from "vitest";
import { isTypeorm03 } from "../support/databases";
import { eachBackend } from "../support/each-backend";
import { failure, outcomes, times } from "../support/outcomes";
import { Note, Order } from "../support/shop";
import { openShop } from "./open-shop";

eachBackend("hooks", (lab) => {
  test("run for every write path, with the row as it was left", async () => {
    const { machine, manager, committed, load } = await openShop(lab, 6);
    const inside: unknown[] = [];
    machine.onTransition(
      { from: "pending", to: ["paid"] },
      ({ entity, event, context }) =>
        void inside.push([entity.id, entity.status, entity.quantity, event, context.reason]),
    );
    await withContext({ reason: "why" }, async () => {
      await manager.save(Object.assign(await load(1), { status: "paid" }));
      await manager.update(Order, 2, { status: "paid" });
      await manager.update(Order, 3, { status: () => "'paid'" });
      await manager
        .createQueryBuilder()
        .insert()
        .into(Order, ["id", "status"])
        .values({ id: 4, status: "paid" })
        .orUpdate(["status"], ["id"])
        .execute();
      await machine.fire(5, "pay");
      await machine.transitionMany({ id: 6 }, "paid");
      await manager.insert(Order, {});
    });
    expect(inside).toEqual(times(6, (at) => [at + 1, "paid", 5, at === 4 ? "pay" : undefined, "why"]));
    expect(committed).toEqual([...times(6, (at) => `${at + 1} pending paid`), "7 null pending"]);
  });

  test("`from: null` takes in creations alone", async () => {
    const { machine, manager } = await openShop(lab);
    const created: number[] = [];
    machine.afterCommit({ from: null }, ({ entity }) => created.push(entity.id));
    await manager.save(Order, [{ id: 1, status: "paid" }, {}]);
    expect(created).toEqual([2]);
  });

  test("an onTransition handler that throws undoes everything", async () => {
    const { machine, manager, dataSource, committed, count, load } = await openShop(lab);
    const remove = machine.onTransition({ to: "paid" }, async (transition) => {
      await transition.manager.insert(Note, { text: "invoice" });
      await dataSource.getRepository(Note).save({ text: "through a repository" });
      throw new Error("no paper");
    });
    const order = await load();
    await expect(machine.tryTransition(order, "paid")).rejects.toThrow("no paper");
    await dataSource.transaction((inner) =>
      expect(inner.update(Order, 1, { status: "paid" })).rejects.toThrow("no paper"),
    );
    expect([
      order.status,
      await count("orders WHERE status = 'paid'"),
      await count("notes"),
      await count("state_graph_transitions"),
      committed,
    ]).toEqual(["pending", 0, 0, 0, []]);
    remove();
    await manager.save(Object.assign(order, { status: "paid" }));
    expect(committed).toEqual(["1 pending paid"]);
  });

  test("a handler's own query runner ends only the transactions that it began", async () => {
    const { machine, dataSource, manager, column, count } = await openShop(lab, 2);
    const withRunner = async (text: string, end: (runner) => unknown) => {
      const runner = dataSource.createQueryRunner();
      await runner.startTransaction();
      await runner.manager.insert(Note, { text });
      await end(runner);
      await runner.release();
    };
    machine.onTransition({ to: "paid" }, async () => {
      await withRunner("committed", async (runner) => {
        await runner.commitTransaction();
        if (runner.isTransactionActive) await runner.rollbackTransaction();
      });
      // What `await using` does, on TypeORM 1.
      await withRunner("disposed", (runner) => (runner[Symbol.asyncDispose] ?? runner.commitTransaction).call(runner));
      await dataSource.createQueryRunner()[Symbol.asyncDispose]?.();
      await withRunner("left open", () => undefined);
    });

    await manager.update(Order, 1, { status: "paid" });
    const undone = dataSource.transaction((inner) =>
      inner.update(Order, 2, { status: "paid" }).then(() => Promise.reject(new Error("undo"))),
    );
    await expect(undone).rejects.toThrow("undo");
    expect(await column("SELECT status FROM orders ORDER BY id")).toEqual(["paid", "pending"]);
    expect(await column("SELECT text FROM notes ORDER BY id")).toEqual(["committed", "disposed"]);
    expect(await count("state_graph_transitions")).toBe(1);
  });

  test.skipIf(isTypeorm03)("afterCommit runs when `await using` commits past an open savepoint", async () => {
    const { dataSource, committed } = await openShop(lab);
    const runner = dataSource.createQueryRunner();
    await runner.startTransaction();
    await runner.startTransaction();
    await runner.manager.update(Order, 1, { status: "paid" });
    await runner[Symbol.asyncDispose]();
    expect(committed).toEqual(["1 pending paid"]);
  });

  test("afterCommit waits for the outermost commit, and never runs after a rollback", async () => {
    const { machine, dataSource, committed, load } = await openShop(lab, 2);
    const order = await load();
    const nested = (fail) =>
      dataSource.transaction(async (outer) => {
        await outer.transaction((manager) => machine.transition(order, "paid", { manager }));
        await outer
          .transaction((manager) =>
            machine.transition(2, "paid", { manager }).then(() => Promise.reject(new Error("inner"))),
          )
          .catch(() => {});
        expect(committed).toEqual([]);
        if (fail) throw new Error("outer");
      });
    await expect(nested(true)).rejects.toThrow("outer");
    expect([committed, order.status]).toEqual([[], "pending"]);
    await nested(false);
    expect(committed).toEqual(["1 pending paid"]);
  });

  test("an afterCommit handler that throws reaches onError, and stops neither the others nor the writer", async () => {
    const errors: unknown[] = [];
    const { machine, count } = await openShop(lab, 1, undefined, {
      onError: (error: any) => errors.push(error.message),
    });
    const ran: string[] = [];
    machine.afterCommit({}, () => Promise.reject(new Error("async")));
    machine.afterCommit({}, () => {
      throw new Error("sync");
    });
    machine.afterCommit({}, async () => ran.push(`last sees ${await count("orders WHERE status = 'paid'")}`));
    expect((await machine.transition(1, "paid")).outcome).toBe("applied");
    expect([errors, ran]).toEqual([["async", "sync"], ["last sees 1"]]);
  });

  test("afterCommit handlers may write, also when every connection is in use", async () => {
    const { machine, dataSource, manager, count } = await openShop(lab, 12, undefined, { source: { poolSize: 2 } });
    machine.afterCommit({ to: "paid" }, ({ entity }) => machine.transition(entity, "shipped"));
    const byHand = async (id) => {
      const runner = dataSource.createQueryRunner();
      await runner.connect();
      await runner.startTransaction();
      await runner.manager.update(Order, id, { status: "paid" });
      await runner.commitTransaction();
      await runner.release();
    };
    const ways = [
      byHand,
      (id) => manager.save(Order, { id, status: "paid" }),
      (id) => dataSource.transaction((inner) => inner.update(Order, id, { status: "paid" })),
    ];
    expect(await outcomes(times(12, (at) => ways[at % 3]!(at + 1)))).toEqual({ ok: 12 });
    expect(await count("orders WHERE status = 'shipped'")).toBe(12);
  });

  test("a handler's own transition gets its record and hooks, in order", async () => {
    const { machine, manager, committed } = await openShop(lab, 2);
    machine.onTransition({ to: "paid" }, ({ entity, manager: inner }) =>
      entity.id === 1
        ? machine.transition(entity, "shipped")
        : inner.save(Object.assign(entity, { status: "cancelled" })),
    );
    await manager.update(Order, { customer: 1 }, { status: "paid" });
    expect(committed).toEqual(["1 pending paid", "2 pending paid", "1 paid shipped", "2 paid cancelled"]);
    expect((await machine.history(1)).map(({ to }) => to)).toEqual(["paid", "shipped"]);
  });

  test("a cycle of handlers stops at 16 with a clear error", async () => {
    const Lamp = new EntitySchema<any>({
      name: "Lamp",
      tableName: "lamps",
      columns: { id: { type: "int", primary: true }, state: { type: "varchar" } },
    });
    const graph = defineTransitions({ initial: "off", transitions: { off: ["on"], on: ["off"] } });
    let calls = 0;
    const { manager, guard, count } = await lab.open([Lamp], {
      models: [ModelStateGraph.for(Lamp).addTransitions("state", graph)],
      prepare(_dataSource, early) {
        const machine = early.machine(Lamp, "state");
        machine.onTransition(
          { from: ["on", "off"] },
          ({ entity, from }) => (calls++, machine.transition(entity, from!)),
        );
      },
    });
    await manager.insert(Lamp, { id: 1, state: "off" });
    const error = await failure(guard.machine(Lamp, "state").transition(1, "on"));
    expect(error).toBeInstanceOf(TransitionDepthError);
    expect([error.message, calls, await count("state_graph_transitions")]).toEqual([
      expect.stringContaining("16 deep, last at Lamp.state"),
      16,
      1,
    ]);
  });
});
