import { ModelStateGraph } from "model-state-graph";
import { EntitySchema } from "typeorm";
import { describe, expect, test } from "vitest";
import { statementCounter } from "../refusals/statements";
import { eachBackend, onServers } from "../support/each-backend";
import type { Lab } from "../support/each-backend";
import { failure, outcomes, rule, times } from "../support/outcomes";
import { orderStatus } from "../support/shop";

async function open(lab: Lab, { generated = false, more = {} } = {}) {
  const Part = new EntitySchema<any>({
    name: "Part",
    tableName: "parts",
    columns: {
      id: { type: "int", primary: true, ...(generated && { generated }) },
      code: { type: "varchar", length: 40, unique: true },
      status: { type: "varchar", length: 20 },
      stock: { type: "int" },
      ...more,
    },
  });
  const model = ModelStateGraph.for(Part)
    .addTransitions("status", orderStatus)
    .addModelRules(rule("negative", ({ stock }) => stock < 0));
  const counter = statementCounter();
  const db = await lab.open([Part], { models: [model], source: counter.source });
  const moves = async () =>
    (await db.sql(`SELECT "rowKey", "fromState", "toState" FROM state_graph_transitions`))
      .map(({ rowKey, fromState, toState }) => `${JSON.parse(rowKey)[0]} ${fromState ?? ""}>${toState}`)
      .sort();
  return { ...db, Part, parts: db.manager.getRepository<any>(Part), counter, moves };
}

const part = (id: number, more: object = {}): any => ({ id, code: `part ${id}`, status: "pending", stock: 1, ...more });
/** Every number below `count` once, in no order. */
const scattered = (count: number) => times(count, (at) => (at * 1543) % count);

eachBackend(
  "an upsert of many rows",
  (lab) => {
    test.each([
      { by: "id", generated: false },
      { by: "code", generated: true },
    ])("takes at most 60 statements for 3,000 rows by $by, and records each move", async ({ by, generated }) => {
      const db = await open(lab, { generated });
      const given = (at: number, more?: object) => part(at + 1, { ...(generated && { id: undefined }), ...more });
      await db.parts.insert(times(1500, (at) => given(2 * at)));
      await db.sql("DELETE FROM state_graph_transitions");
      const statusOf = (at: number) => (at % 2 ? "pending" : at % 4 ? "paid" : "cancelled");
      const rows = scattered(3000).map((at) => given(at, { status: statusOf(at), stock: at }));
      const sent = await db.counter.of(() => db.parts.upsert(rows, [by]));
      expect(sent.length).toBeLessThanOrEqual(60);
      expect(sent.filter((sql) => /^INSERT INTO .parts/.test(sql))).toHaveLength(1);

      const stored = await db.sql("SELECT id, code, status, stock FROM parts ORDER BY stock");
      expect(stored).toEqual(rows.toSorted((one, other) => one.stock - other.stock));
      const expected = stored.map(({ id, stock }) => `${id} ${stock % 2 ? "" : "pending"}>${statusOf(stock)}`);
      expect(await db.moves()).toEqual(expected.sort());
    });

    test("names its one bad row, and stores none", async () => {
      const db = await open(lab);
      await db.parts.insert(times(600, (at) => part(2 * at + 1)));
      const rows = times(1200, (at) => part(at + 1, { stock: at === 1100 ? -1 : 2 }));
      const { violations } = await failure(db.parts.upsert(rows, ["id"]));
      expect(violations).toMatchObject([{ code: "negative", path: [1100], entityId: 1101 }]);
      expect([await db.count("parts"), await db.count("parts WHERE stock = 1")]).toEqual([600, 600]);
    });

    test("that race over more than a batch, in opposite orders, do not deadlock", async () => {
      const db = await open(lab);
      await db.parts.insert(times(700, (at) => part(at + 1)));
      const rows = (stock: number) =>
        times(700, (at) => part(stock % 2 ? at + 1 : 700 - at, { stock, status: "paid" }));
      expect(await outcomes(times(3, (caller) => db.parts.upsert(rows(caller), ["id"])))).toEqual({ ok: 3 });
      expect(await db.column("SELECT DISTINCT stock FROM parts")).toHaveLength(1);
      expect(await db.count(`state_graph_transitions WHERE "toState" = 'paid'`)).toBe(700);
    });
  },
  onServers,
);

eachBackend("an insert of many rows", (lab) => {
  test("takes a few statements for each 500 rows, with history", async () => {
    const db = await open(lab, { generated: true });
    const rows = times(2000, (at) => part(at, { id: undefined }));
    const sent = await db.counter.of(() => db.parts.insert(rows));
    // SQLite takes 900 rows at a time.
    expect(sent.length).toBeLessThanOrEqual(lab.kind === "sqlite" ? 15 : 11);
    expect(await db.sql("SELECT id, code, status, stock FROM parts ORDER BY id")).toEqual(rows);
    expect(await db.moves()).toEqual(rows.map(({ id }) => `${id} >pending`).sort());
  });

  test.each([false, true])(
    "with orIgnore blames the right row among skipped ones (generated: %s)",
    async (generated) => {
      const db = await open(lab, { generated, more: { seenAt: { type: Date, precision: 0 } } });
      const given = (at: number, stock = 1) =>
        part(at + 1, { ...(generated && { id: undefined }), stock, seenAt: new Date(1_900_000_000_123) });
      await db.parts.insert(times(100, (at) => given(2 * at)));
      const order = scattered(200);
      const rows = order.map((at) => given(at, at === 77 || at % 2 === 0 ? -1 : 1));
      const insert = db.parts.createQueryBuilder().insert().values(rows).orIgnore();
      expect((await failure(insert.execute())).violations).toMatchObject([{ path: [order.indexOf(77)] }]);
    },
  );

  test("records more kinds of move than it has lists for", async () => {
    const db = await open(lab);
    const states = ["pending", "paid", "shipped", "cancelled", "lost", "odd"];
    const rows = times(30, (at) => part(at + 1, { status: states[at % 6] }));
    const sent = await db.counter.of(() => db.guard.withoutRules("import", () => db.parts.insert(rows)));
    expect(sent.filter((sql) => sql.includes("state_graph_transitions"))).toHaveLength(1);
    expect(await db.moves()).toEqual(rows.map(({ id, status }) => `${id} >${status}`).sort());
  });

  describe("fails with the statement and parameters that TypeORM builds", () => {
    const more = {
      isLarge: { type: Boolean, nullable: true },
      weight: { type: "float", nullable: true },
      seenAt: { type: Date, nullable: true },
      facts: { type: "simple-json", nullable: true },
      bytes: { type: lab.kind === "postgres" ? "bytea" : "blob", nullable: true },
    };
    const full = {
      isLarge: true,
      weight: -1.5,
      seenAt: new Date(2e12),
      facts: { a: ":value" },
      bytes: Buffer.from("?"),
    };
    const rows = () => [part(1, full), part(2, { isLarge: false, weight: null, code: ":value $1 ?" }), part(1, full)];
    const BUILDS = {
      "for values of each type": (builder) => builder.values(rows()),
      "with SQL among them": (builder) => builder.values([part(3, { code: () => "'12:30'" }), ...rows()]),
      "with a parameter of the caller's": (builder) =>
        builder.values([...rows(), part(3, { stock: () => ":stock" }), part(4)]).setParameter("stock", 7),
    };
    test.each(Object.keys(BUILDS))("%s", async (name) => {
      const db = await open(lab, { more });
      const build = () => BUILDS[name](db.parts.createQueryBuilder().insert().updateEntity(false));
      const { query, parameters } = await failure(build().execute());
      expect([query, parameters]).toEqual(build().getQueryAndParameters());
    });
  });
});

eachBackend("an upsert by a unique index", (lab) => {
  const INDEXES = [["code"], ["shelf", "code"]];
  test.each(INDEXES.flatMap((by) => [3, 1100].map((size) => ({ by, size }))))(
    "of $size rows by $by is sent once, and meets the rows that the database takes for equal",
    async ({ by, size }) => {
      const code = { type: "varchar", length: 40, ...(lab.kind === "sqlite" && { collation: "NOCASE" }) };
      const db = await open(lab, { generated: true, more: { code, shelf: { type: "int" } } });
      if (lab.kind === "postgres") {
        await db.sql("CREATE EXTENSION IF NOT EXISTS citext");
        await db.sql("ALTER TABLE parts ALTER code TYPE citext");
      }
      await db.sql(`CREATE UNIQUE INDEX places ON parts (${by.join(", ")})`);
      const given = (name: string, at: number, status = "pending") => ({
        code: `${name} ${at}`,
        shelf: at % 7,
        status,
        stock: 1,
      });
      const old = times(size, (at) => at).filter((at) => at % 3 > 0);
      await db.parts.insert(old.map((at) => given("part", at)));
      const rows = times(size, (at) => given(at === 1 ? "PART" : "part", at, at % 3 > 0 ? "paid" : "pending"));
      const upsert = db.parts.createQueryBuilder().insert().values(rows).orUpdate(["status"], by);
      const sent = await db.counter.of(() => upsert.execute());
      // SQLite takes 900 rows at a time.
      expect(sent.filter((sql) => /INSERT INTO .parts/.test(sql))).toHaveLength(
        lab.kind === "sqlite" && size > 900 ? 2 : 1,
      );
      expect([await db.count("parts"), await db.count("parts WHERE status = 'paid'")]).toEqual([size, old.length]);
      expect((await db.moves()).filter((move) => move.endsWith(" pending>paid"))).toHaveLength(old.length);
    },
  );
});
