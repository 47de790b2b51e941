import { setTimeout as sleep } from "node:timers/promises";
import { defineTransitions, ModelStateGraph, UnguardedWriteError, withContext } from "model-state-graph";
import { EntitySchema } from "typeorm";
import { expect, test } from "vitest";
import { eachBackend } from "../support/each-backend";
import { failure, times } from "../support/outcomes";
import { Order, orderStatus, seedOrders } from "../support/shop";
import { openShop } from "./open-shop";

/** Each kind of key: its columns, and the keys of rows that must not share records. */
function keyKinds(kind): [string, object, object[]][] {
  const collation = process.env.TEST_MYSQL_TYPE === "mysql" ? "utf8mb4_0900_bin" : "utf8mb4_nopad_bin";
  const exact = kind === "mariadb" ? { collation } : {};
  const text = { type: "varchar", length: 300, primary: true, ...exact };
  const bytes = { postgres: { type: "bytea" }, mariadb: { type: "varbinary", length: 8 }, sqlite: { type: "blob" } }[
    kind
  ];
  const instant = {
    postgres: { type: "timestamptz" },
    mariadb: { type: "datetime", precision: 3 },
    sqlite: { type: "datetime" },
  }[kind];
  const one = (column, values: unknown[]): [object, object[]] => [
    { id: { ...column, primary: true } },
    values.map((id) => ({ id })),
  ];
  return [
    ["text", ...one(text, ["a", "A", "a ", '"]', "😀"])],
    ["bigint", ...one({ type: "bigint" }, ["9007199254740992", "9007199254740993"])],
    ["bytes", ...one(bytes, [Buffer.from([0xfe]), Buffer.from([0xff])])],
    ["timestamp", ...one(instant, [new Date(1e12), new Date(1e12 + 1)])],
    [
      "composite",
      { a: text, b: text },
      [
        { a: "x_y", b: "z" },
        { a: "x", b: "y_z" },
      ],
    ],
    ["very long", { a: text, b: text }, ["1", "2"].map((end) => ({ a: "a".repeat(299), b: "b".repeat(298) + end }))],
  ];
}

const nextMillisecond = async () => (await sleep(3), new Date());

eachBackend("history", (lab) => {
  test.each(keyKinds(lab.kind))("keeps the rows of a %s key apart", async (_name, columns, keys) => {
    const Thing = new EntitySchema<any>({ name: "Thing", columns: { ...columns, status: { type: "varchar" } } } as any);
    const { manager, guard } = await lab.open([Thing], {
      models: [ModelStateGraph.for(Thing).addTransitions("status", orderStatus)],
    });
    const machine = guard.machine(Thing, "status");
    await manager.insert(
      Thing,
      keys.map((key) => ({ ...key, status: "pending" })),
    );
    await machine.transition(keys[1]!, "paid");
    await manager.update(Thing, keys[1]!, { status: "shipped" });
    const walks = () => Promise.all(keys.map(async (key) => (await machine.history(key)).map(({ to }) => to).join()));
    expect(await walks()).toEqual(keys.map((_key, at) => (at === 1 ? "pending,paid,shipped" : "pending")));
    expect(await machine.pruneHistory(await nextMillisecond())).toBe(2);
    expect(await walks()).toEqual(keys.map((_key, at) => (at === 1 ? "shipped" : "pending")));
  });

  test("goes by the stored key, however the caller spells it", async () => {
    const columns = {
      id: { type: "uuid", primary: true },
      number: { type: "bigint", primary: true },
      status: { type: "varchar" },
    };
    const Thing = new EntitySchema<any>({ name: "Thing", columns } as any);
    const { manager, guard } = await lab.open([Thing], {
      models: [ModelStateGraph.for(Thing).addTransitions("status", orderStatus)],
    });
    const id = "0e3b0c44-298f-4c14-9afb-f4c8996fb924";
    const respelt = { id: lab.kind === "sqlite" ? id : id.toUpperCase(), number: "007" };
    await manager.insert(Thing, { ...respelt, status: "pending" });
    const machine = guard.machine(Thing, "status");
    await machine.transition({ id, number: 7 }, "paid");
    expect(await machine.history(respelt)).toHaveLength(2);
  });

  test("is in true order under races", async () => {
    const Lamp = new EntitySchema<any>({
      name: "Lamp",
      columns: { id: { type: "int", primary: true }, state: { type: "varchar" } },
    });
    const graph = defineTransitions({ initial: "a", transitions: { a: ["b", "c"], b: ["a", "c"], c: ["a", "b"] } });
    const { manager, guard } = await lab.open([Lamp], {
      models: [ModelStateGraph.for(Lamp).addTransitions("state", graph)],
    });
    const machine = guard.machine(Lamp, "state");
    await manager.insert(Lamp, { id: 1, state: "a" });
    await Promise.all(
      times(200, (at) =>
        at % 2
          ? machine.transition(1, graph.states[at % 3]!)
          : manager.update(Lamp, 1, { state: graph.states[at % 3] }),
      ),
    );
    const records = await machine.history(1);
    expect(records.length).toBeGreaterThan(20);
    expect(records.map(({ from }) => from)).toEqual([null, ...records.slice(0, -1).map(({ to }) => to)]);
  });

  test("a repair inside withoutRules is recorded as forced, with its reason", async () => {
    const db = await openShop(lab, 0);
    await db.guard.withoutRules("seed", () => db.manager.save(Order, { status: "shipped" }));
    await db.guard.withoutRules("ticket 😀 42", () => db.manager.update(Order, 1, { status: "pending" }));
    await db.guard.withoutRules("again", () => db.machine.transition(1, "shipped"));
    expect(await db.machine.history(1)).toMatchObject([
      { from: null, to: "shipped", forced: true, reason: "seed" },
      { from: "shipped", to: "pending", forced: true, reason: "ticket 😀 42" },
      { from: "pending", to: "shipped", forced: true, reason: "again" },
    ]);
    await expect(db.guard.withoutRules(" ", () => 1)).rejects.toThrow("needs a reason");
  });

  test("metadata of nearly 64 KB comes back equal", async () => {
    const { machine } = await openShop(lab);
    const metadata = { text: "😀".repeat(16_000), odd: "\0\ud800'\"\\" };
    await machine.transition(1, "paid", { metadata });
    expect((await machine.history(1))[0]!.metadata).toEqual(metadata);
  });

  // Only MariaDB is sent the context once for each row, and by default takes 16 MB in a statement.
  test.runIf(lab.kind === "mariadb")("large metadata for many rows does not outgrow a packet", async () => {
    const { machine, count } = await openShop(lab, 300);
    await machine.transitionMany({ status: "pending" }, "paid", { metadata: { text: "x".repeat(60_000) } });
    expect(await count("state_graph_transitions")).toBe(300);
  });

  test("if the record cannot be stored, the status is not changed, and the error says what to do", async () => {
    const { machine, manager, sql, column } = await openShop(lab);
    await sql("DROP TABLE state_graph_transitions");
    for (const write of [() => machine.transition(1, "paid"), () => manager.save(Order, { id: 1, status: "paid" })]) {
      expect(await failure(write())).toMatchObject({
        code: "missing_table",
        message: expect.stringContaining("migration:generate"),
      });
    }
    expect(await column("SELECT status FROM orders")).toEqual(["pending"]);
  });

  test("is an entity that can be read, and not changed", async () => {
    const { machine, dataSource } = await openShop(lab);
    await withContext({ tenant: 7 }, () => machine.transition(1, "paid"));
    await machine.transition(1, "shipped");
    const records = dataSource.getRepository<any>("StateGraphTransition");
    const [first] = await records.findBy({ tenant: "7" });
    expect(first).toMatchObject({
      tableName: "orders",
      rowKey: '["1"]',
      field: "status",
      fromState: "pending",
      toState: "paid",
      forced: false,
    });
    expect(await machine.history(1, { tenant: 7 })).toMatchObject([{ to: "paid" }]);
    for (const write of [
      () => records.save({ ...first, reason: "x" }),
      () => records.delete(first.id),
      () => records.insert(first),
      () => records.clear(),
    ]) {
      await expect(write()).rejects.toThrow(UnguardedWriteError);
    }
  });

  test("outlives its row, but is not handed to a new row with the same key", async () => {
    const Thing = new EntitySchema<any>({
      name: "Thing",
      columns: { id: { type: "int", primary: true }, status: { type: "varchar" } },
    });
    const { manager, guard } = await lab.open([Thing], {
      models: [ModelStateGraph.for(Thing).addTransitions("status", orderStatus)],
    });
    const machine = guard.machine(Thing, "status");
    await manager.insert(Thing, { id: 1, status: "pending" });
    await machine.transition(1, "paid");
    await manager.delete(Thing, 1);
    expect(await machine.history(1)).toHaveLength(2);
    await manager.insert(Thing, { id: 1, status: "pending" });
    expect(await machine.history(1)).toMatchObject([{ from: null }]);
    await manager.delete(Thing, 1);
    expect(await machine.pruneHistory(await nextMillisecond())).toBe(3);
  });

  test("tells which rows have been in a state since before a time, also after pruning", async () => {
    const db = await openShop(lab, 0);
    const { machine, manager } = db;
    await manager.insert(
      Order,
      times(620, (at) => ({ customer: at % 2 })),
    );
    await machine.transitionMany({ customer: 1 }, "paid");
    await machine.transition(2, "shipped");
    await seedOrders(db, 1, "paid");
    const cutoff = await nextMillisecond();
    await nextMillisecond();
    await machine.transition(1, "paid", { idempotencyKey: "k" });
    const since = async (state, options?) => (await machine.inStateSince(state, cutoff, options)).map(({ id }) => id);
    const paidEarly = times(309, (at) => 4 + at * 2);
    expect([await since("paid"), await since("paid", { limit: 2 }), await since("paid", { where: { id: 6 } })]).toEqual(
      [paidEarly, [4, 6], [6]],
    );

    expect(await machine.pruneHistory(cutoff)).toBe(312);
    expect([await since("paid"), await db.count("state_graph_idempotency_keys")]).toEqual([paidEarly, 1]);
    await machine.pruneHistory(await nextMillisecond());
    expect(await db.count("state_graph_idempotency_keys")).toBe(0);
    await expect(machine.pruneHistory(new Date(NaN))).rejects.toThrow("valid Date");
  });

  test("history: false adds no table, and hooks still run", async () => {
    const { machine, dataSource, committed } = await openShop(lab, 1, undefined, { history: false });
    await machine.transition(1, "paid");
    expect([committed, dataSource.entityMetadatas.length]).toEqual([["1 pending paid"], 2]);
    await expect(machine.history(1)).rejects.toMatchObject({ code: "history_disabled" });
    await expect(machine.transition(1, "shipped", { idempotencyKey: "k" })).rejects.toMatchObject({
      code: "history_disabled",
    });
  });
});
