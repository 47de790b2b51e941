import { InvalidModelError, ModelStateGraph, WriteConflictError } from "model-state-graph";
import { expect, test } from "vitest";
import { eachBackend } from "../support/each-backend";
import { failure, outcomes, refusal, refusedCodes, rule, times } from "../support/outcomes";
import { Order, orderStatus, seedOrders } from "../support/shop";
import { Column, Entity, PrimaryGeneratedColumn, VersionColumn } from "typeorm";

@Entity("products")
class Product {
  @PrimaryGeneratedColumn() id!: number;
  @Column("int") quantity!: number;
  @Column("int") most!: number;
  @Column("varchar", { default: "pending" }) status!: string;
  @VersionColumn() version!: number;
}

eachBackend("everyday cases", (lab) => {
  const shop = async (model = ModelStateGraph.for(Order)) => {
    const db = await lab.open([Order], { models: [model] });
    await seedOrders(db, 1);
    const orders = db.dataSource.getRepository(Order);
    const stored = async () => (await db.sql("SELECT status, note, quantity FROM orders WHERE id = 1"))[0];
    return { ...db, orders, stored, load: () => orders.findOneByOrFail({ id: 1 }) };
  };

  test("a stale copy that edits the note leaves the order paid", async () => {
    const { orders, load, stored } = await shop();
    const copy = await load();
    await orders.update(1, { status: "paid" });
    copy.note = "ring twice";
    await orders.save(copy);
    expect(await stored()).toMatchObject({ status: "paid", note: "ring twice" });
    expect(copy.status).toBe("paid");
  });

  test("a stale copy is judged by a limit that was lowered meanwhile, and the limit stays", async () => {
    const limit = rule(
      "daily_limit",
      (product, change) => product.quantity - change.getOriginal("quantity") > product.most,
    );
    const { manager, sql } = await lab.open([Product], {
      models: [ModelStateGraph.for(Product).addRules("quantity", limit)],
    });
    await manager.insert(Product, { quantity: 10, most: 100 });
    const copy = await manager.findOneByOrFail(Product, { id: 1 });
    await manager.update(Product, 1, { most: 5 });
    copy.quantity = 60;
    expect(await refusedCodes(manager.save(copy))).toEqual(["daily_limit"]);
    expect(await sql("SELECT quantity, most, version FROM products")).toEqual([{ quantity: 10, most: 5, version: 2 }]);

    copy.quantity = 15;
    await manager.save(copy);
    expect(await sql("SELECT quantity, most, version FROM products")).toEqual([{ quantity: 15, most: 5, version: 3 }]);
    expect(copy).toMatchObject({ most: 5, version: 3 });
  });

  test.each(["cancelled", "paid"] as const)(
    "a stale copy that sets %s on an order paid meanwhile conflicts",
    async (status) => {
      const { orders, load, stored } = await shop();
      const copy = await load();
      await orders.update(1, { status: "paid" });
      copy.status = status;
      const error = await failure(orders.save(copy));
      expect(error).toBeInstanceOf(WriteConflictError);
      expect(error).toMatchObject({ code: "write_conflict", entityName: "Order", entityId: 1, fields: ["status"] });
      expect(await stored()).toMatchObject({ status: "paid" });
    },
  );

  test("a stale copy overwrites a field without rules that it did edit", async () => {
    const { orders, load, stored } = await shop();
    const copy = await load();
    await orders.update(1, { note: "theirs" });
    await orders.save(Object.assign(copy, { note: "mine" }));
    expect(await stored()).toMatchObject({ note: "mine" });
  });

  test("a partial save along no edge is refused", async () => {
    const { orders, stored } = await shop();
    await orders.update(1, { note: "kept" });
    expect(await refusal(orders.save({ id: 1, status: "shipped" }))).toEqual([
      {
        entityName: "Order",
        entityId: 1,
        field: "status",
        path: ["status"],
        code: "invalid_transition",
        message: "Cannot transition from 'pending' to 'shipped'. Allowed transitions: paid, cancelled",
        params: { from: "pending", to: "shipped", allowed: ["paid", "cancelled"] },
        rule: "Transitions",
      },
    ]);
    expect(await stored()).toEqual({ status: "pending", note: "kept", quantity: 5 });
  });

  test("a bulk update with one bad row is refused whole", async () => {
    const db = await shop();
    await seedOrders(db, 3, "paid");
    expect(await refusal(db.orders.update({ customer: 1 }, { status: "shipped" }))).toMatchObject([{ entityId: 1 }]);
    expect(await db.count("orders WHERE status = 'shipped'")).toBe(0);
  });

  test("an import cannot create a shipped order", async () => {
    const { orders, count } = await shop();
    expect(await refusal(orders.save({ status: "shipped" }))).toMatchObject([
      { code: "invalid_initial_state", entityId: null },
    ]);
    expect(await count("orders")).toBe(1);
  });

  test("rules see a column's default", async () => {
    const seen: unknown[] = [];
    const { orders } = await shop(
      ModelStateGraph.for(Order).addRules(
        "status",
        rule("spy", (order) => void seen.push(order.status)),
      ),
    );
    expect(await orders.save(orders.create())).toMatchObject({ id: 2, status: "pending" });
    expect(seen).toEqual(["pending"]);
  });

  test("two rules that refuse one transition both come back, in declared order", async () => {
    const slow = rule("first", () => new Promise((done) => setTimeout(done, 10, true)));
    const rules = [
      { to: "paid" as const, rule: slow },
      { from: "pending" as const, rule: rule("second", () => true) },
    ];
    const { manager } = await lab.open([Product], {
      models: [ModelStateGraph.for(Product).addTransitions("status", orderStatus, { rules })],
    });
    await manager.insert(Product, { quantity: 1, most: 1 });
    expect(await refusedCodes(manager.update(Product, 1, { status: "paid" }))).toEqual(["first", "second"]);
  });

  test("20 decrements at once of a quantity of 5 stop at 0", async () => {
    const { orders, stored } = await shop(
      ModelStateGraph.for(Order).addRules(
        "quantity",
        rule("negative", (order) => order.quantity < 0),
      ),
    );
    expect(await outcomes(times(20, () => orders.decrement({ id: 1 }, "quantity", 1)))).toEqual({
      ok: 5,
      InvalidModelError: 15,
    });
    expect(await stored()).toMatchObject({ quantity: 0 });
  });

  test("a state from an older release blocks only changes of the status", async () => {
    const { orders, load, stored, sql } = await shop();
    await sql("UPDATE orders SET status = 'on_hold'");
    const order = Object.assign(await load(), { note: "edited" });
    await orders.save(order);
    order.status = "paid";
    expect(await refusal(orders.save(order))).toMatchObject([{ code: "unknown_state", params: { from: "on_hold" } }]);
    expect(await stored()).toMatchObject({ status: "on_hold", note: "edited" });
  });

  test("a refused entity can be corrected and saved again", async () => {
    const { orders, load, stored } = await shop();
    const order = Object.assign(await load(), { status: "shipped", note: "both" });
    await expect(orders.save(order)).rejects.toThrow(InvalidModelError);
    expect(order).toMatchObject({ status: "shipped", note: "both" });
    await orders.save(Object.assign(order, { status: "paid" }));
    await orders.save(Object.assign(order, { status: "shipped" }));
    expect(await stored()).toMatchObject({ status: "shipped", note: "both" });
  });

  test("a refused batch gives all its violations, and its new entities no keys", async () => {
    const { orders, load, count } = await shop();
    const batch = [
      orders.create(),
      Object.assign(await load(), { status: "shipped" }),
      orders.create({ status: "paid" }),
    ];
    expect(await refusal(orders.save(batch))).toMatchObject([
      { path: [1, "status"], entityId: 1, code: "invalid_transition" },
      { path: [2, "status"], entityId: null, code: "invalid_initial_state" },
    ]);
    expect(batch[0]).toEqual(orders.create());
    await orders.save(batch.slice(0, 1));
    expect(await count("orders")).toBe(2);
  });

  test("a write over many rows lists 1,000 violations with the total, and a legal one is stored", async () => {
    const rows = process.env.CI ? 70_000 : 7000;
    const db = await shop();
    await seedOrders(db, rows - 1);
    const error = await failure(db.orders.update({ customer: 1 }, { status: "shipped" }));
    expect([error.violations.length, error.total]).toEqual([1000, rows]);
    expect(error.message).toMatch(new RegExp(`^${rows} violations:\n- Order 1, status: Cannot`));
    expect((await db.orders.update({ status: "pending" }, { status: "paid" })).affected).toBe(rows);
    expect(await db.count("orders WHERE status = 'paid'")).toBe(rows);
    expect(await db.count("state_graph_transitions")).toBe(rows);
  });

  test("a large write evaluates its condition and its expressions once", async () => {
    const db = await shop(
      ModelStateGraph.for(Order).addRules(
        "quantity",
        rule("too_many", (order) => order.quantity > 1200),
      ),
    );
    await seedOrders(db, 1199);
    const count = "(SELECT n FROM (SELECT COUNT(*) AS n FROM orders WHERE quantity = 5) counted)";
    const update = (sql: string) =>
      db.orders
        .createQueryBuilder()
        .update()
        .set({ quantity: () => sql })
        .where(`${count} = 1200`)
        .execute();
    expect((await failure(update(`${count} + id - 1199`))).total).toBe(1);
    await update(count);
    expect(await db.column("SELECT DISTINCT quantity FROM orders")).toEqual([1200]);
  });

  test("a large insert is checked and stored whole", async () => {
    const { orders, count } = await shop();
    const rows = (last) => [...times(1200, (quantity) => ({ quantity })), { status: last }];
    expect(await refusal(orders.insert(rows("paid")))).toMatchObject([{ path: [1200, "status"] }]);
    expect(await count("orders")).toBe(1);
    expect(new Set((await orders.insert(rows("pending"))).identifiers.map(({ id }) => id)).size).toBe(1201);
    expect(await count("state_graph_transitions")).toBe(1201);
  });
});
