import {
  defineTransitions,
  InvalidModelError,
  isDirty,
  ModelStateGraph,
  RowNotFoundError,
  Transitions,
  withContext,
  WriteConflictError,
} from "model-state-graph";
import {
  BeforeUpdate,
  Column,
  DeleteDateColumn,
  Entity,
  IsNull,
  PrimaryGeneratedColumn,
  UpdateDateColumn,
  VersionColumn,
} from "typeorm";
import { expect, test } from "vitest";
import { z } from "zod";
import { eachBackend, onPostgres } from "../support/each-backend";
import { failure, gate, refusedCodes, rule, tally, times } from "../support/outcomes";
import { Order, orderStatus, seedOrders } from "../support/shop";
import { openShop } from "./open-shop";

const review = defineTransitions({
  initial: "open",
  transitions: { open: ["open", "closed"], closed: ["open"] },
  events: { remind: { from: "open", to: "open" }, reopen: { from: "closed", to: "open" } },
});

@Entity("tickets")
class Ticket {
  @PrimaryGeneratedColumn("uuid") id!: string;
  @Column("varchar", { default: "pending" }) @Transitions(orderStatus) payment!: string;
  @Column("varchar", { default: "open" })
  @Transitions(review, { rules: [{ from: "open", to: "open", rule: rule("nagging", (ticket) => ticket.version > 2) }] })
  review!: string;
  @Column("varchar", { default: "s", select: false }) secret!: string;
  @VersionColumn() version!: number;
  @UpdateDateColumn() updatedAt!: Date;
  @DeleteDateColumn() deletedAt!: Date | null;
}

eachBackend("machines", (lab) => {
  test("a transition stores the state, the other fields and its record, and updates the entity", async () => {
    const { machine, load, sql } = await openShop(lab);
    const order = await load();
    const result = await withContext({ actor: { id: 7 }, tenant: "acme", metadata: { ip: "::1" } }, () =>
      machine.fire(order, "pay", { set: { note: "card" }, reason: "webhook", metadata: { at: new Date(0) } }),
    );
    expect(result).toEqual({ outcome: "applied", from: "pending", to: "paid", entity: order });
    expect([result.entity === order, order.status, order.note, isDirty(order)]).toEqual([true, "paid", "card", false]);
    expect(await sql("SELECT status, note FROM orders")).toEqual([{ status: "paid", note: "card" }]);
    const metadata = { ip: "::1", at: "1970-01-01T00:00:00.000Z" };
    expect(await machine.history(order)).toEqual([
      {
        from: "pending",
        to: "paid",
        event: "pay",
        actorId: "7",
        tenant: "acme",
        reason: "webhook",
        metadata,
        forced: false,
        createdAt: expect.any(Date),
      },
    ]);
    const { entity } = await machine.transition(1, "shipped");
    expect([entity instanceof Order, entity.note, isDirty(entity)]).toEqual([true, "card", false]);
  });

  test("50 racing calls for one edge give one applied, one record and one afterCommit", async () => {
    const { machine, committed, count } = await openShop(lab);
    const results = await Promise.all(times(50, () => machine.transition(1, "paid")));
    expect(tally(results.map(({ outcome }) => outcome))).toEqual({ applied: 1, already: 49 });
    expect([await count("state_graph_transitions"), committed]).toEqual([1, ["1 pending paid"]]);
  });

  test("a webhook that comes three times at once, and again after shipping, is applied once", async () => {
    const { machine, committed } = await openShop(lab, 2);
    const webhook = (id) => machine.tryFire(id, "pay", { idempotencyKey: "evt_1" }).then(({ outcome }) => outcome);
    expect(tally(await Promise.all(times(3, () => webhook(1))))).toEqual({ applied: 1, already: 2 });
    await machine.transition(2, "paid");
    expect(await webhook(2)).toBe("already");
    await machine.transitionMany({ status: "paid" }, "shipped");
    expect([await webhook(1), await webhook(2), (await machine.tryFire(1, "pay")).outcome]).toEqual([
      "already",
      "already",
      "refused",
    ]);
    expect(committed.filter((move) => move.startsWith("1 "))).toEqual(["1 pending paid", "1 paid shipped"]);
  });

  test("a refused call does not use up its idempotency key", async () => {
    const { machine } = await openShop(lab);
    const ship = () => machine.tryTransition(1, "shipped", { idempotencyKey: "k" }).then(({ outcome }) => outcome);
    expect([await ship(), (await machine.transition(1, "paid")).outcome, await ship()]).toEqual([
      "refused",
      "applied",
      "applied",
    ]);
  });

  test("the stored state is judged, not a copy's, and a refused copy is left as it was", async () => {
    const { machine, load, committed } = await openShop(lab);
    const [one, other] = [await load(), await load()];
    await machine.fire(one, "cancel");
    expect(await machine.tryTransition(other, "paid", { set: { note: "x" } })).toMatchObject({
      outcome: "refused",
      from: "cancelled",
      to: "paid",
      violations: [{ code: "invalid_transition", entityId: 1 }],
    });
    await expect(machine.transition(other, "paid")).rejects.toThrow(InvalidModelError);
    expect([other.status, other.note, committed]).toEqual(["pending", null, ["1 pending cancelled"]]);
  });

  test("an entity's unsaved edits stay dirty, and its other fields are refreshed", async () => {
    const { machine, load, sql, manager } = await openShop(lab);
    const order = Object.assign(await load(), { note: "unsaved" });
    await sql("UPDATE orders SET quantity = 9");
    await machine.transition(order, "paid");
    expect([order.quantity, isDirty(order, "note"), await sql("SELECT note FROM orders")]).toEqual([
      9,
      true,
      [{ note: null }],
    ]);
    await manager.save(order);
    expect(await sql("SELECT status, note FROM orders")).toEqual([{ status: "paid", note: "unsaved" }]);
  });

  test("from, where and a missing row", async () => {
    const { machine, column } = await openShop(lab);
    expect(await machine.tryTransition(1, "cancelled", { from: "paid" })).toEqual({
      outcome: "conflict",
      from: "pending",
      to: "cancelled",
    });
    await expect(machine.transition(1, "cancelled", { from: "paid" })).rejects.toThrow(WriteConflictError);
    expect(await machine.tryTransition(1, "paid", { where: { customer: 2 } })).toEqual({
      outcome: "not_found",
      to: "paid",
    });
    for (const id of [99, "1abc", "", 1e20, 1.5]) {
      expect(await failure(machine.transition(id, "paid"))).toMatchObject({
        name: RowNotFoundError.name,
        entityName: "Order",
        entityId: id,
      });
    }
    expect(await column("SELECT status FROM orders")).toEqual(["pending"]);
    expect(
      (await machine.transition("1", "paid", { from: "pending", where: [{ customer: 2 }, { note: IsNull() }] }))
        .outcome,
    ).toBe("applied");
  });

  test("an event is taken only from its own states", async () => {
    const { machine } = await openShop(lab);
    expect(await machine.tryFire(1, "refund")).toMatchObject({
      violations: [
        { code: "invalid_transition", message: "Cannot fire 'refund' in 'pending'. Allowed events: pay, cancel" },
      ],
    });
  });

  test("`set` is validated like any other change, SQL expressions too, and rules see the event", async () => {
    const events: unknown[] = [];
    const spy = rule("spy", (_order, change) => void events.push(change.event));
    const { machine, sql } = await openShop(
      lab,
      1,
      ModelStateGraph.for(Order).addRules("quantity", z.number().min(0), spy),
    );
    expect(await refusedCodes(machine.transition(1, "paid", { set: { quantity: -1 } }))).toEqual(["too_small"]);
    expect(await refusedCodes(machine.transition(1, "paid", { set: { quantity: () => "quantity - 6" } }))).toEqual([
      "too_small",
    ]);
    expect((await machine.fire(1, "pay", { set: { quantity: () => "quantity - 5" } })).entity.quantity).toBe(0);
    expect([events.at(-1), await sql("SELECT status, quantity FROM orders")]).toEqual([
      "pay",
      [{ status: "paid", quantity: 0 }],
    ]);
  });

  test("bad input is named, and nothing is written", async () => {
    const { machine, guard, count } = await openShop(lab);
    const cyclic: any = {};
    cyclic.self = cyclic;
    const calls: [Promise<unknown>, string][] = [
      [machine.tryTransition(1, "payd" as never), "Order.status has no state 'payd'. Did you mean 'paid'?"],
      [machine.tryFire(1, "toString" as never), "has no event 'toString'. It has: 'pay', 'cancel', 'refund'."],
      [machine.transition(undefined as never, "paid"), "Expected a saved Order or its id, not undefined"],
      [machine.transition(new Order(), "paid"), "Expected a saved Order"],
      [machine.transition({ id: IsNull() } as never, "paid"), "Expected a saved Order"],
      [machine.transition(1, "paid", { set: { notes: "x" } as never }), "Did you mean 'note'?"],
      [machine.transition(1, "paid", { set: { status: "shipped" } }), "cannot change Order.status"],
      [machine.transition(1, "paid", { where: {} }), "is empty"],
      [machine.transition(1, "paid", { where: undefined }), "must be an object"],
      [machine.transition(1, "paid", { where: { customer: undefined } }), "`where.customer` is undefined"],
      [machine.transition(1, "paid", { idempotencykey: "k" } as never), "Did you mean 'idempotencyKey'?"],
      [machine.transitionMany({}, "paid"), "is empty"],
      [machine.transitionMany([], "paid"), "is empty"],
      [machine.transitionMany([{ id: 1 }, {}], "paid"), "is empty"],
      [machine.transitionMany({ id: undefined }, "paid"), "is undefined"],
      [machine.transitionMany({ custmer: 1 } as never, "paid"), "custmer"],
      [machine.transition(1, "paid", { metadata: { text: "é".repeat(33_000) } }), "the limit is 64 KB"],
      [machine.transition(1, "paid", { metadata: cyclic }), "cannot be stored as JSON"],
      [machine.transition(1, "paid", { metadata: { big: 1n } }), "'big' holds a BigInt"],
      [machine.transition(1, "paid", { metadata: { call: () => 1 } }), "'call' holds a Function"],
      [withContext({ metadata: cyclic }, () => machine.transition(1, "paid")), "cannot be stored as JSON"],
      [withContext({ actor: {} as never }, () => machine.transition(1, "paid")), "`actor.id` must be"],
    ];
    const errors = await Promise.all(calls.map(([call]) => failure(call)));
    expect(errors.map(({ message }) => message)).toEqual(calls.map(([, text]) => expect.stringContaining(text)));
    expect(() => guard.machine<any, string>(Order, "staus")).toThrow(
      "no status graph on 'staus'. Did you mean 'status'?",
    );
    expect(() => guard.machine(Order, "status", review)).toThrow("not the graph of Order.status");
    expect(() => machine.afterCommit({ to: "payd" as never }, () => {})).toThrow("has no state 'payd'");
    expect([await count("orders WHERE status = 'pending'"), await count("state_graph_transitions")]).toEqual([1, 0]);
  });

  test("an entity may have several machines, and a self-edge is taken with its rules and record", async () => {
    const { guard, manager } = await lab.open([Ticket]);
    const [payment, reviews] = [guard.machine(Ticket, "payment"), guard.machine(Ticket, "review", review)];
    const ticket = await manager.save(new Ticket());
    expect((await reviews.fire(ticket, "reopen")).outcome).toBe("already");
    expect(await reviews.fire(ticket, "remind")).toMatchObject({
      outcome: "applied",
      from: "open",
      to: "open",
      entity: { version: 2 },
    });
    const { entity } = await payment.transition(ticket.id, "paid", { set: { review: "open" } });
    expect([entity.version, "secret" in entity]).toEqual([3, false]);
    expect(await refusedCodes(reviews.transition(ticket, "open"))).toEqual(["nagging"]);
    await payment.transition(ticket, "shipped", { set: { review: "closed" } });
    expect((await reviews.history(ticket)).map(({ to, event }) => [to, event])).toEqual([
      ["open", null],
      ["open", "remind"],
      ["closed", null],
    ]);

    await manager.softRemove(ticket);
    expect([
      (await reviews.tryFire(ticket, "reopen")).outcome,
      (await reviews.tryFire("no uuid", "reopen")).outcome,
    ]).toEqual(["not_found", "not_found"]);
  });

  test("update listeners hear of transitions, and what they change is judged and stored", async () => {
    @Entity("parcels")
    class Parcel {
      @PrimaryGeneratedColumn() id!: number;
      @Column("varchar", { default: "pending" }) @Transitions(orderStatus) status!: string;
      @Column("varchar", { default: "" }) label!: string;
      @BeforeUpdate() stamp() {
        this.label = `${this.id} ${this.status}`;
      }
    }
    const models = [
      ModelStateGraph.for(Parcel).addRules(
        "label",
        rule("label", ({ label }) => label === "2 paid"),
      ),
    ];
    const { guard, manager, dataSource, column } = await lab.open([Parcel], { models });
    const heard: string[] = [];
    dataSource.subscribers.push({
      afterUpdate: ({ entity, databaseEntity, updatedColumns }) =>
        void heard.push(`${databaseEntity.status} ${entity!.status} ${updatedColumns.length}`),
    });
    await manager.save(times(3, () => new Parcel()));
    const machine = guard.machine(Parcel, "status");
    await machine.transition(1, "paid");
    expect(await machine.transitionMany({ status: "pending" }, "paid")).toMatchObject({
      applied: 1,
      refused: [{ entityId: 2 }],
    });
    expect([heard, await column("SELECT label FROM parcels ORDER BY id")]).toEqual([
      ["pending paid 2", "pending paid 2"],
      ["1 paid", "", "3 paid"],
    ]);
  });

  test("choices lists each edge and event with the rules' answer", async () => {
    const needsNote = rule("no_note", (order, change) => change.event === "refund" && !order.note);
    const { machine, load } = await openShop(lab, 1, ModelStateGraph.for(Order).addRules("status", needsNote));
    const stale = await load();
    await machine.transition(1, "paid");
    expect(await machine.choices(stale)).toEqual([
      { to: "shipped", event: null, allowed: true, violations: [] },
      { to: "cancelled", event: "cancel", allowed: true, violations: [] },
      { to: "cancelled", event: "refund", allowed: false, violations: [expect.objectContaining({ code: "no_note" })] },
    ]);
    expect((await machine.choices(1, { set: { note: "why" } })).every(({ allowed }) => allowed)).toBe(true);
    await expect(machine.choices(1, { where: { customer: 2 } })).rejects.toThrow(RowNotFoundError);
  });

  test("an owner-only rule, and history, see the right actor in 100 interleaved requests", async () => {
    const owner = rule(
      "not_owner",
      async (order, { context }) => (
        await new Promise((done) => setTimeout(done, order.id % 3)),
        context.actor.id !== order.customer
      ),
    );
    const { machine, sql } = await openShop(lab, 100, ModelStateGraph.for(Order).addRules("status", owner));
    await sql("UPDATE orders SET customer = id");
    const cancel = (id) => withContext({ actor: { id: id % 2 ? id : 0 } }, () => machine.tryFire(id, "cancel"));
    const results = await Promise.all(times(100, (at) => cancel(at + 1)));
    expect(results.map(({ outcome }) => outcome)).toEqual(times(100, (at) => (at % 2 ? "refused" : "applied")));
    const records = await sql(`SELECT "rowKey", "actorId" FROM state_graph_transitions`);
    expect(records.filter(({ rowKey, actorId }) => rowKey === `["${actorId}"]`)).toHaveLength(50);
  });

  test("a nightly job cancels many orders, and the 3 that a rule refuses are listed", async () => {
    const rows = process.env.CI ? 50_000 : 5000;
    const db = await openShop(
      lab,
      0,
      ModelStateGraph.for(Order).addRules(
        "status",
        rule("vip", ({ id }) => [1, 501, rows].includes(id)),
      ),
    );
    await seedOrders(db, rows);
    const { applied, already, refused } = await db.machine.transitionMany({ status: "pending" }, "cancelled", {
      reason: "expired",
    });
    expect([applied, already, refused.map(({ entityId, violations }) => [entityId, violations[0]!.code])]).toEqual([
      rows - 3,
      0,
      [
        [1, "vip"],
        [501, "vip"],
        [rows, "vip"],
      ],
    ]);
    expect([await db.count("orders WHERE status = 'cancelled'"), db.committed.length]).toEqual([rows - 3, rows - 3]);
    expect(await db.count("state_graph_transitions WHERE reason = 'expired'")).toBe(rows - 3);
  });

  test("transitionMany sorts rows into applied, already and refused, also by values that only the database knows", async () => {
    const db = await openShop(lab, 3, ModelStateGraph.for(Order).addRules("quantity", z.number().min(0)));
    await seedOrders(db, 1, "paid");
    await seedOrders(db, 1, "shipped");
    const result = await db.machine.transitionMany({ customer: 1 }, "paid", { set: { quantity: () => "2 - id" } });
    expect(result).toMatchObject({ applied: 2, already: 1, refused: [{ entityId: 5 }, { entityId: 3 }] });
    expect(await db.column("SELECT quantity FROM orders ORDER BY id")).toEqual([1, 0, 5, 5, 5]);
    expect(await db.machine.transitionMany({ customer: 1 }, "cancelled", { from: "pending" })).toEqual({
      applied: 1,
      already: 0,
      refused: [],
    });
  });

  test("a rule that uses the database does so inside the transaction", async () => {
    const states: boolean[] = [];
    const writing = rule("no", async (_order, { manager }) => {
      states.push(manager.queryRunner.isTransactionActive);
      await manager.query("UPDATE orders SET note = 'side effect'");
      return true;
    });
    const { machine, column } = await openShop(lab, 1, ModelStateGraph.for(Order).addRules("status", writing));
    expect(await refusedCodes(machine.transition(1, "paid"))).toEqual(["no"]);
    expect([new Set(states), await column("SELECT note FROM orders")]).toEqual([new Set([true]), [null]]);
  });
});

eachBackend(
  "machines under PostgreSQL's isolation",
  (lab) => {
    test("a row that changes while the rules run is judged again", async () => {
      const [running, finish] = [gate(), gate()];
      const slow = rule("no_stock", async ({ quantity }) => (running.open(), await finish.opened, quantity === 0));
      const { machine, sql } = await openShop(lab, 1, ModelStateGraph.for(Order).addRules("status", slow));
      const paying = machine.tryTransition(1, "paid");
      await running.opened;
      await sql("UPDATE orders SET quantity = 0");
      finish.open();
      expect(await paying).toMatchObject({ outcome: "refused", violations: [{ code: "no_stock" }] });
    });

    test("a serialization failure is thrown inside a caller's transaction, even from tryTransition", async () => {
      const { machine, dataSource, sql } = await openShop(lab);
      const late = dataSource.transaction("REPEATABLE READ", async (manager) => {
        await manager.count(Order);
        await sql("UPDATE orders SET note = 'rival'");
        return machine.tryTransition(1, "paid", { manager });
      });
      expect(await failure(late)).toMatchObject({ name: "WriteConflictError", cause: { code: "40001" } });
    });
  },
  onPostgres,
);
