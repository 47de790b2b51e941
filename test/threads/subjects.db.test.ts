import { BusinessRuleViolationError, defineTransitions, ModelStateGraph, withContext } from "model-state-graph";
import { Decision, defineFlow, stageWrite } from "model-state-graph/threads";
import { EntitySchema } from "typeorm";
import { expect, test } from "vitest";
import { eachBackend } from "../support/each-backend";
import { failure } from "../support/outcomes";
import { Note, Order, orderStatus } from "../support/shop";
import { gate, openThreads, orderFlow, reviewFlow, stageNote } from "./fixtures";

const approval = ({ data }) => (data ? (stageNote("approved"), new Decision("paid")) : new Decision());

eachBackend("subjects", (lab) => {
  async function started(nodes, options = {}) {
    const flow = orderFlow(nodes);
    const opened = await openThreads(lab, { flows: [flow] }, options);
    const order = await opened.newOrder();
    const stored = () => opened.manager.findOneByOrFail(Order, { id: order.id });
    return { ...opened, flow, order, stored, id: (await opened.threads.start(flow, { subject: order })).id };
  }

  test("each Decision is a guarded transition, with its fields and its history", async () => {
    const { threads, flow, status, stored, newOrder } = await started({
      pending: ({ subject }) => new Decision("paid").set({ note: `for ${subject.quantity}`, quantity: 6 }),
      paid: ({ subject }) =>
        new Decision("shipped").addMetadata("saw", [subject instanceof Order, subject.status, subject.quantity]),
    });
    const order = await newOrder();
    const { id } = await withContext({ tenant: "acme" }, () => threads.start(flow, { subject: order.id }));
    const thread = await withContext({ actor: { id: "bot" } }, () => threads.run(id));
    expect(thread).toMatchObject({
      threadableType: "Order",
      threadableId: "2",
      status: "finished",
      metadata: { paid: { saw: [true, "paid", 6] } },
    });
    expect((await status.history(order)).slice(1)).toMatchObject([
      { to: "paid", actorId: "bot", tenant: "acme" },
      { to: "shipped" },
    ]);
    expect((await stored()).status).toBe("pending");
  });

  test("a flow has one unfinished thread for each subject", async () => {
    const { threads, flow, order, id, newOrder } = await started({ pending: approval });
    expect((await threads.start(flow, { subject: { id: `0${order.id}` } as any })).id).toBe(id);
    const fresh = await newOrder();
    const racing = await Promise.all(Array.from({ length: 8 }, () => threads.start(flow, { subject: fresh })));
    expect(new Set(racing.map((thread) => thread.id)).size).toBe(1);
    await threads.cancel(id);
    const next = await threads.start(flow, { subject: order });
    expect((await threads.list({ subject: order })).map((thread) => thread.id)).toEqual([next.id, id]);
  });

  test("a Decision that the rules refuse stores none of its writes, and the thread shows the violations", async () => {
    const validate = (order) =>
      order.quantity <= 10 ||
      Promise.reject(
        new BusinessRuleViolationError("Too many", { code: "limit", params: { limit: 10, odd: () => 1 } }),
      );
    let quantity = 11;
    const heard: unknown[] = [];
    const { threads, id, notes, stored, count } = await started(
      { pending: () => (stageNote("charged"), new Decision("paid").set({ quantity }).addEvent("paid")) },
      { models: [ModelStateGraph.for(Order).addRules("quantity", { validate })] },
    );
    threads.onEvent((event) => heard.push(event));
    await expect(threads.run(id)).rejects.toMatchObject({ name: "InvalidModelError" });
    expect(await threads.get(id)).toMatchObject({
      status: "failed",
      currentState: "pending",
      error: { violations: [{ field: "quantity", code: "limit", entityId: 1 }] },
    });
    expect([await notes(), heard, (await stored()).status, await count("state_graph_checkpoints")]).toEqual([
      [],
      [],
      "pending",
      0,
    ]);
    quantity = 10;
    expect(await threads.run(id)).toMatchObject({ status: "waiting", currentState: "paid", error: null });
    expect([await notes(), heard]).toEqual([["charged"], ["paid"]]);
  });

  test("an invariant that fails at the commit fails the thread, and frees it", async () => {
    const Line = new EntitySchema<any>({
      name: "Line",
      columns: { id: { type: "int", primary: true } },
      relations: { cart: { type: "many-to-one", target: "Cart", inverseSide: "lines" } },
    });
    const Cart = new EntitySchema<any>({
      name: "Cart",
      columns: { id: { type: "int", primary: true }, status: { type: "varchar" } },
      relations: { lines: { type: "one-to-many", target: "Line", inverseSide: "cart" } },
    });
    const validate = (cart) =>
      cart.status === "pending" || cart.lines.length > 0 || Promise.reject(new BusinessRuleViolationError("Empty"));
    const models = [
      ModelStateGraph.for(Cart)
        .addTransitions("status", orderStatus)
        .addInvariant({ validate }, { watch: ["lines"] }),
    ];
    const flow = orderFlow({ pending: () => new Decision("paid") }, { subject: { target: Cart, field: "status" } });
    const { threads, manager } = await openThreads(lab, { flows: [flow] }, { models, entities: [Cart, Line] });
    const { id } = await threads.start(flow, { subject: await manager.save(Cart, { id: 1, status: "pending" }) });
    await expect(threads.run(id)).rejects.toMatchObject({ name: "InvalidModelError" });
    expect(await threads.get(id)).toMatchObject({ status: "failed", currentState: "pending" });
  });

  test("a Decision that stays may set fields, but not the status", async () => {
    const { threads, id, stored } = await started({ pending: ({ data }) => new Decision().set(data) });
    expect((await threads.run(id, { data: { note: "asked" } })).status).toBe("waiting");
    await expect(threads.run(id, { data: { status: "paid" } })).rejects.toThrow("cannot change Order.status");
    expect(await stored()).toMatchObject({ note: "asked", status: "pending" });
  });

  test.each([
    ["a machine", ({ status, order }) => status.transition(order.id, "paid")],
    ["transitionMany", ({ status }) => status.transitionMany({ customer: 1 }, "paid")],
    ["save", ({ manager, order }) => manager.save(Object.assign(order, { status: "paid" }))],
    ["update", ({ manager, order }) => manager.update(Order, order.id, { status: "paid" })],
  ])("a transition by %s marks the thread ready", async (_title, move) => {
    const opened = await started({ paid: () => new Decision("shipped") });
    const { threads, id } = opened;
    expect((await threads.run(id)).status).toBe("waiting");
    const told: unknown[] = [];
    threads.store.listeners.push({ due: async (_connection, dues) => void told.push(...dues) });
    await move(opened);
    expect([await threads.get(id), told]).toMatchObject([
      { status: "ready", currentState: "paid" },
      [{ threadId: id, at: null }],
    ]);
    expect(await threads.run(id)).toMatchObject({ status: "finished", currentState: "shipped" });
  });

  test("follows raw SQL at its next run, and a rolled-back transition not at all", async () => {
    const { threads, id, sql, dataSource } = await started({ paid: () => new Decision("shipped") });
    const waiting = await threads.run(id);
    const undone = dataSource.transaction((manager) =>
      manager.update(Order, 1, { status: "paid" }).then(() => Promise.reject(new Error("no"))),
    );
    await expect(undone).rejects.toThrow("no");
    expect(await threads.get(id)).toEqual(waiting);
    await sql("UPDATE orders SET status = 'lost'");
    await expect(threads.run(id)).rejects.toMatchObject({ code: "unknown_state", state: "lost" });
    expect(await threads.get(id)).toEqual(waiting);
    await sql("UPDATE orders SET status = 'paid'");
    expect((await threads.run(id)).currentState).toBe("shipped");
  });

  test("an order cancelled by hand takes its waiting thread along, and a late approval is rejected", async () => {
    const { threads, id, status, order, notes } = await started({ pending: approval });
    await threads.run(id);
    await status.fire(order, "cancel");
    await expect(threads.run(id, { data: true })).rejects.toMatchObject({ code: "invalid_resume" });
    expect([await threads.get(id), await notes()]).toMatchObject([
      { currentState: "cancelled", status: "finished" },
      [],
    ]);
  });

  test("a late approval does not reach the node of the state that the subject was moved to", async () => {
    const given: unknown[] = [];
    const { threads, id, status, order } = await started({
      pending: approval,
      paid: ({ data }) => (given.push(data), new Decision()),
    });
    await threads.run(id);
    await status.transition(order, "paid");
    for (const _resent of [1, 2]) await expect(threads.run(id, { data: true })).rejects.toThrow("was moved");
    await threads.run(id);
    await threads.run(id, { data: "its own" });
    expect(given).toEqual([undefined, "its own"]);
  });

  test.each([
    ["its result", () => new Decision("paid")],
    ["its wish to wait", () => new Decision()],
    ["its failure", () => Promise.reject(new Error("moot"))],
  ])("a node whose subject is moved meanwhile has %s dropped, and the thread follows", async (_title, decide) => {
    const held = gate();
    const { threads, id, status, order, notes } = await started({
      pending: async () => (stageNote("dropped"), await held.pass(), decide()),
      cancelled: () => (stageNote("refunded"), new Decision()),
    });
    const running = threads.run(id);
    await held.reached;
    await status.transition(order, "cancelled");
    held.open();
    expect([await running, await notes()]).toMatchObject([
      { currentState: "cancelled", status: "finished" },
      ["refunded"],
    ]);
  });

  test("follows a hook or a staged write that takes the subject further than the Decision", async () => {
    const { threads, id, status, flow, newOrder } = await started({
      pending: ({ data, subject }) =>
        data
          ? (stageWrite((manager) => manager.update(Order, subject.id, { status: "cancelled" })), new Decision())
          : new Decision("paid"),
      paid: () => Promise.reject(new Error("skipped")),
    });
    status.onTransition({ to: "paid" }, ({ entity, manager }) => status.transition(entity.id, "shipped", { manager }));
    expect(await threads.run(id)).toMatchObject({ currentState: "shipped", status: "finished" });
    const other = await threads.start(flow, { subject: await newOrder() });
    expect(await threads.run(other.id, { data: true })).toMatchObject({
      currentState: "cancelled",
      status: "finished",
    });
  });

  test("another row that is missing is the step's own failure", async () => {
    const { threads, id, status } = await started({ pending: () => status.transition(99, "paid") });
    await expect(threads.run(id)).rejects.toMatchObject({ code: "row_not_found" });
    expect((await threads.get(id)).status).toBe("failed");
  });

  test("a deleted or wrong subject is named, and nothing changes", async () => {
    const { threads, id, manager, flow, notes, newOrder } = await started({
      pending: async ({ subject }) => (
        stageNote("never"),
        await manager.delete(Order, subject.id),
        new Decision("paid")
      ),
    });
    const before = await threads.get(id);
    for (const _time of ["while its node runs", "before"]) {
      expect(await failure(threads.run(id))).toMatchObject({ code: "row_not_found", entityName: "Order" });
      expect([await threads.get(id), await notes()]).toEqual([before, []]);
    }
    await newOrder();
    for (const subject of [1, "2abc", 2 ** 40])
      await expect(threads.start(flow, { subject })).rejects.toMatchObject({ code: "row_not_found" });
    for (const subject of [undefined, null, new Order(), await manager.save(manager.create(Note, { text: "" }))]) {
      await expect(threads.start(flow, { subject } as any)).rejects.toMatchObject({ argument: "subject" });
    }
    expect(await threads.list({ subject: { target: Order, id: 1 } })).toEqual([before]);
  });

  test("a thread may belong to any entity, whatever its key", async () => {
    const Seat = new EntitySchema<any>({
      name: "Seat",
      columns: {
        hall: { type: "varchar", primary: true },
        place: { type: "int", primary: true },
        holder: { type: "varchar", nullable: true },
        goneAt: { type: Date, nullable: true, deleteDate: true },
      },
    });
    const flow = reviewFlow({
      draft: ({ subject }) =>
        new Decision("review", { saw: { ...subject } }).set(subject.hall ? { holder: "ann" } : {}),
    });
    const { threads, manager } = await openThreads(lab, { flows: [flow] }, { entities: [Seat] });
    const seat = await manager.save(Seat, { hall: 'A"1', place: 1 });
    const note = await manager.save(manager.create(Note, { text: "hello" }));
    const [first, second] = [
      await threads.start(flow, { subject: { target: Seat, id: seat } }),
      await threads.start(flow, { subject: note }),
    ];
    expect(await threads.run(first.id)).toMatchObject({
      threadableType: "Seat",
      threadableId: '["A\\"1","1"]',
      metadata: { draft: { saw: { place: 1, holder: null } } },
    });
    expect(await threads.run(second.id)).toMatchObject({
      threadableType: "Note",
      threadableId: "1",
      metadata: { draft: { saw: { text: "hello" } } },
    });
    expect([await manager.find(Seat), await threads.list({ subject: note })]).toMatchObject([
      [{ holder: "ann" }],
      [{ id: second.id }],
    ]);
    await manager.softDelete(Seat, { place: 1 });
    await expect(threads.run(first.id)).rejects.toMatchObject({ code: "row_not_found" });
  });

  test("a column that holds an alias counts as its state", async () => {
    const graph = defineTransitions({
      initial: "open",
      transitions: { open: ["closed"], closed: [] },
      aliases: { OPEN: "open" },
    });
    const flow = defineFlow({
      name: "notes",
      graph,
      subject: { target: Note, field: "text" },
      nodes: { open: () => new Decision("closed") },
    });
    const { threads, sql, notes } = await openThreads(
      lab,
      { flows: [flow] },
      { models: [ModelStateGraph.for(Note).addTransitions("text", graph)] },
    );
    await sql("INSERT INTO notes (text) VALUES ('OPEN')");
    const { id, currentState } = await threads.start(flow, { subject: 1 });
    expect([currentState, (await threads.run(id)).status, await notes()]).toEqual(["open", "finished", ["closed"]]);
  });

  test("a flow that does not fit its column fails at start-up", async () => {
    const graph = defineTransitions({
      initial: "pending",
      transitions: { pending: ["shipped"], shipped: ["lost"], lost: [] },
    });
    await expect(openThreads(lab, { flows: [orderFlow({}, { graph })] })).rejects.toMatchObject({
      faults: [
        expect.stringContaining("the state 'lost'"),
        expect.stringContaining("an edge from 'pending' to 'shipped'"),
      ],
    });
  });
});
