import { ModelStateGraph, withContext } from "model-state-graph";
import { SelectQueryBuilder } from "typeorm";
import { expect, test } from "vitest";
import { z } from "zod";
import { eachBackend } from "../support/each-backend";
import { refusedCodes, rule } from "../support/outcomes";
import { Order } from "../support/shop";
import { openShop } from "../machines/open-shop";

eachBackend("report mode", (lab) => {
  const watch = async (orders, model = ModelStateGraph.for(Order), mode: any = "report") => {
    const [heard, errors]: [string[], any[]] = [[], []];
    const onViolation = ({ entityId, code }) => heard.push(`${entityId} ${code}`);
    return {
      ...(await openShop(lab, orders, model, { mode, onViolation, onError: (error) => errors.push(error) })),
      heard,
      errors,
    };
  };

  test("refuses nothing on any path, tells each violation once, and keeps history", async () => {
    const db = await watch(6, ModelStateGraph.for(Order).addRules("quantity", z.number().min(0)));
    const { manager, machine } = db;
    await manager.save(Order, { id: 1, status: "shipped" });
    await manager.update(Order, 2, { status: "shipped" });
    await manager.update(Order, 3, { status: () => "'shipped'" });
    expect((await machine.transition(4, "shipped")).outcome).toBe("applied");
    expect(await machine.transitionMany({ id: 5 }, "shipped")).toEqual({ applied: 1, already: 0, refused: [] });
    await manager.decrement(Order, { id: 6 }, "quantity", 6);
    await manager.insert(Order, { status: "shipped" });
    expect(db.heard).toEqual([
      ...[1, 2, 3, 4, 5].map((id) => `${id} invalid_transition`),
      "6 too_small",
      "null invalid_initial_state",
    ]);
    expect([await db.count("orders WHERE status = 'shipped'"), await db.count("state_graph_transitions")]).toEqual([
      6, 6,
    ]);
    expect(await machine.history(1)).toMatchObject([{ from: "pending", to: "shipped", forced: false }]);
  });

  test("changes no write: a stale copy is saved as TypeORM would save it", async () => {
    const db = await watch(2);
    const [untouched, touched] = [await db.load(1), await db.load(2)];
    await db.sql("UPDATE orders SET status = 'paid'");
    await db.manager.save([Object.assign(untouched, { note: "n" }), Object.assign(touched, { status: "cancelled" })]);
    await new SelectQueryBuilder(db.dataSource).update(Order).set({ note: "unseen" }).execute();
    expect(await db.sql("SELECT status, note FROM orders ORDER BY id")).toEqual([
      { status: "pending", note: "unseen" },
      { status: "cancelled", note: "unseen" },
    ]);
    expect(db.heard).toEqual(["2 write_conflict", "1 invalid_transition", "null unguarded_write"]);
  });

  test("lets a write pass whatever a rule throws, an SQL error included", async () => {
    const broken = rule("broken", (order, { manager }) =>
      order.id === 1 ? manager.query("SELECT 1 FROM nowhere") : Promise.reject(new Error("bug")),
    );
    const db = await watch(2, ModelStateGraph.for(Order).addModelRules(broken));
    await withContext({ metadata: { big: 1n } }, () =>
      db.dataSource.transaction((manager) => manager.update(Order, { customer: 1 }, { status: "paid" })),
    );
    expect(db.errors.map(({ message }) => message)).toEqual(
      ["nowhere", "bug", "BigInt"].map((text) => expect.stringContaining(text)),
    );
    expect(await db.count("orders WHERE status = 'paid'")).toBe(2);
  });

  test("may be chosen by entity and context", async () => {
    const db = await watch(1, undefined, (entityName, { tenant }) =>
      entityName === "Order" && tenant === "old" ? "report" : "enforce",
    );
    const ship = (tenant) => withContext({ tenant }, () => db.manager.update(Order, 1, { status: "shipped" }));
    expect(await refusedCodes(ship("new"))).toEqual(["invalid_transition"]);
    await ship("old");
    expect(db.heard).toEqual(["1 invalid_transition"]);
  });
});
