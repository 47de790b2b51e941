import { execFile } from "node:child_process";
import { createRequire } from "node:module";
import { resolve } from "node:path";
import { promisify } from "node:util";
import { defineTransitions } from "model-state-graph";
import { describe, expect, onTestFinished, test } from "vitest";
import { blocks } from "../docs/pages";
import { backends, plainSql } from "../support/databases";
import { eachBackend } from "../support/each-backend";
import { expectWrongCall, run, runJson, scratch } from "./command";

const LEGACY = resolve("test/cli/fixtures/legacy.cjs");
const { build } = createRequire(import.meta.url)(LEGACY);
const { folder, write } = scratch();

/** The application on empty tables, and the command on the same database. */
async function start({ options, kind }, shop: any = {}) {
  const { dataSource, guard } = build({ ...shop, source: { ...options, dropSchema: true, synchronize: true } });
  const { manager } = await dataSource.initialize();
  onTestFinished(() => dataSource.destroy());
  let id = 0;
  async function walk(states: unknown[], { entity = "Order", rows = 1 } = {}) {
    const ids = Array.from({ length: rows }, () => ++id);
    const created = ids.map((one) => ({ id: one, status: states[0] }));
    await manager.insert(entity, created);
    for (const status of states.slice(1)) await manager.update(entity, ids, { status });
    return id;
  }
  const launch = (changes = {}) => ({ shop: { ...shop, source: options, ...changes } });
  return {
    manager,
    guard,
    walk,
    launch,
    sql: plainSql(dataSource, kind),
    learn: (changes?: object, name = "Order.status") => runJson(["learn", name, "-d", LEGACY], launch(changes)),
    print: async (changes?: object) => (await run(["learn", "-d", LEGACY], launch(changes))).stdout,
  };
}

const counted = (moves) => moves.map(({ from, to, count }) => `${from}>${to} ${count}`);

function edgesOf(definition) {
  const graph = defineTransitions<any>(definition);
  return new Set(graph.states.flatMap((from) => graph.neighbors(from).map((to) => [from, to])));
}

eachBackend(
  "learn",
  (lab) => {
    test("gives the edges of every write path, with counts and times, and keeps apart what is no edge", async () => {
      const { manager, guard, walk, sql, learn } = await start(lab, { shouts: true });
      await walk(["new", "paid", "sent"], { rows: 150 });
      const began = Date.now();
      await walk(["new", "paid", "sent", "sent", "new"]);
      const saved = await manager.save("Order", { id: 500, status: "imported" });
      await manager.save("Order", { ...saved, status: "checked" });
      await manager.upsert("Order", { id: 500, status: "paid" }, ["id"]);
      await manager.createQueryBuilder().update("Order").set({ status: "held" }).where({ id: 500 }).execute();
      await manager.update("Order", 500, { note: "Not a move" });
      await manager.softDelete("Order", 500);
      await guard.withoutRules("repair", () => manager.update("Order", 1, { status: "lost" }));
      await guard.withoutRules("repair", () => manager.update("Order", 1, { status: "new" }));
      await walk([null, "new", ""]);
      await sql(`INSERT INTO old_orders ("C_ID", "C_STATUS") VALUES (600, 'ancient'), (601, NULL)`);

      const learnt = await learn();
      expect(learnt).toMatchObject({ code: 0, name: "Order.status", history: "recorded" });
      expect(learnt.definition).toEqual({
        initial: ["new", "imported"],
        transitions: {
          new: ["paid"],
          imported: ["checked"],
          paid: ["sent", "held"],
          checked: ["paid"],
          sent: ["new"],
          held: [],
          ancient: [],
        },
      });
      expect(counted(learnt.edges.slice(0, 2))).toEqual(["new>paid 151", "paid>sent 151"]);
      expect(counted(learnt.edges.filter(({ rare }) => rare))).toEqual(["paid>held 1", "sent>new 1"]);
      expect(learnt.initial).toMatchObject([
        { to: "new", count: 151, rare: false, declared: true },
        { to: "imported", count: 1, rare: true, declared: false },
      ]);
      expect(Date.parse(learnt.edges[0].lastUsedAt)).toSatisfy((time) => time >= began && time <= Date.now());
      expect(learnt.states.filter(({ noWayIn }) => noWayIn)).toMatchObject([{ state: "ancient", rows: 1 }]);
      expect(learnt.states).toContainEqual(expect.objectContaining({ state: "held", rows: 1 }));
      expect(counted(learnt.forced)).toEqual(["lost>new 1", "sent>lost 1"]);
      expect(learnt.unfit.rows).toEqual([
        { value: null, rows: 1 },
        { value: "", rows: 1 },
      ]);
      expect(counted(learnt.unfit.moves)).toEqual(["new> 1", "null>new 1", "null>null 1"]);
    });

    test("tells letter case and trailing spaces apart, until they are declared as aliases", async () => {
      const { walk, learn } = await start(lab);
      for (const paid of ["paid", "paid", "PAID", "paid "]) await walk(["new", paid]);
      await walk(["new", "PAID", "paid"]);
      const graph = {
        initial: ["new", "draft"],
        transitions: { new: ["paid", "void"], draft: [], paid: [], void: [] },
        aliases: { PAID: "paid", "paid ": "paid", VOID: "void" },
      };
      const [apart, joined] = await Promise.all([learn(), learn({ graph })]);
      expect(counted(apart.edges)).toEqual(["new>PAID 2", "new>paid 2", "PAID>paid 1", "new>paid  1"]);
      expect(apart.states.slice(1)).toMatchObject([
        { state: "PAID", rows: 1, resembles: "paid" },
        { state: "paid", rows: 3, resembles: null },
        { state: "paid ", rows: 1, resembles: "paid" },
      ]);
      expect(joined.definition).toEqual({
        initial: "new",
        transitions: { new: ["paid"], paid: [] },
        aliases: { PAID: "paid", "paid ": "paid" },
      });
      expect(joined.edges).toMatchObject([{ count: 5, declared: true }]);
      expect(joined.unused).toEqual({
        initial: ["draft"],
        states: ["draft", "void"],
        edges: [{ from: "new", to: "void" }],
      });
    });

    const enumType = lab.kind === "sqlite" ? "simple-enum" : "enum";
    test.each([
      ["whole numbers", { column: { type: "int" } }, [0, 10, -1]],
      ["decimals", { column: { type: "decimal", precision: 5, scale: 2 } }, [1, 2.5, 10]],
      ["an enum", { column: { type: enumType, enum: ["c", "b", "a", "unused"] } }, ["a", "b", "c"]],
      ["an enum of numbers", { column: { type: enumType, enum: [3, 2, 1] } }, [1, 2, 3]],
      ["a transformer", { transforms: true }, ["a", "b", "c"]],
    ])("gives the entity's own values for %s", async (_name, shop, [first, second, third]) => {
      const { walk, learn } = await start(lab, { ...shop, graph: { initial: first, transitions: { [first!]: [] } } });
      await walk([first, second, third, second]);
      await walk([first, third]);
      const { definition, states } = await learn();
      expect(edgesOf(definition)).toEqual(
        new Set([
          [first, second],
          [first, third],
          [second, third],
          [third, second],
        ]),
      );
      expect(new Set(states.map(({ state, rows }) => [state, rows]))).toEqual(
        new Set([
          [first, 0],
          [second, 1],
          [third, 1],
        ]),
      );
    });

    test("keeps apart the classes of a table that have different graphs", async () => {
      const { walk, learn } = await start(lab, { returns: { initial: "asked", transitions: { asked: [] } } });
      await walk(["new", "paid"]);
      await walk(["new", "wrapped"], { entity: "Gift" });
      await walk(["asked", "refunded"], { entity: "Return", rows: 501 });
      const all = await Promise.all(["Order", "Gift.status", "Return"].map((name) => learn({}, name)));
      expect(all.map(({ edges, states }) => [counted(edges), states.length])).toEqual([
        [["new>paid 1", "new>wrapped 1"], 3],
        [["new>wrapped 1"], 2],
        [["asked>refunded 501"], 2],
      ]);
    });

    test("adds up a history of scattered ids, and learns what is left of a pruned one", async () => {
      const { guard, walk, sql, learn } = await start(lab);
      await walk(["new", "paid", "sent"], { rows: 2 });
      for (const [id, moved] of [
        [4, 100_000],
        [5, 100_001],
        [6, 2_000_000_000],
      ])
        await sql("UPDATE state_graph_transitions SET id = ? WHERE id = ?", moved, id);
      expect(counted((await learn()).edges)).toEqual(["new>paid 2", "paid>sent 2"]);
      await guard.machine("Order", "status").pruneHistory(new Date(Date.now() + 1000));
      const { definition, states } = await learn();
      expect(definition).toEqual({ initial: "new", transitions: { new: [], paid: ["sent"], sent: [] } });
      expect(states.map(({ noWayIn }) => noWayIn)).toEqual([false, true, true]);
    });

    test("gives the states without our table, says how to get the edges, and does not add it", async () => {
      const { walk, sql, print } = await start(lab, { guard: { history: false } });
      await walk(["new", "paid"]);
      const [off, missing] = await Promise.all([print(), print({ guard: {} })]);
      expect(off).toContain("take history: false out of createGuard");
      expect(missing).toMatch(/table is missing.*migration:generate.*mode: "report"/);
      for (const code of [off, missing]) expect(code).toContain("    new: [],\n    // 1 row\n    paid: [],\n");
      await expect(sql("SELECT * FROM state_graph_transitions")).rejects.toThrow(/state_graph_transitions/);
    });

    test("keeps any stored text as text", async () => {
      const { walk, learn, print } = await start(lab);
      await walk(["new", ...HOSTILE]);
      const [{ definition }, code] = await Promise.all([learn(), print()]);
      const expected = new Set(HOSTILE.map((to, at) => [HOSTILE[at - 1] ?? "new", to]));
      expect(edgesOf(definition)).toEqual(expected);
      expect(await edgesIn(`text-${lab.kind}`, code)).toEqual(expected);
      expect(code).not.toMatch(/[^\n -~é😀]|\*\//u);
    });
  },
  { shared: true, only: ({ name }) => name !== "sqlite3" },
);

const HOSTILE = [
  "__proto__",
  "constructor",
  "toJSON",
  "7",
  `"'\`\${process.exit(3)}\\`,
  "a\nprocess.exit(3)\r\u2028process.exit(3)",
  "*/ process.exit(3) /*",
  "\x1b[2J\u009b\u202e\u200b\u00a0\u{e0041}",
  "payé 😀",
  "NULL",
];

/** Runs printed code, and gives the edges of its graph. */
async function edgesIn(name: string, code: string) {
  const { orderStatus: graph } = await import(write(`${name}.ts`, code));
  return new Set(graph.states.flatMap((from) => graph.neighbors(from).map((to) => [from, to])));
}

const file = backends.find(({ kind, canShare }) => kind === "sqlite" && canShare)!;

describe("learn's output", () => {
  async function open(shop?: object) {
    const database = await file.create(true);
    onTestFinished(() => database.drop());
    return start({ options: database.options, kind: "sqlite" }, shop);
  }

  test("is what the manual shows", async () => {
    const { walk, sql, print } = await open({ graph: { initial: "pending", transitions: { pending: [] } } });
    await walk(["pending", "paid", "shipped"], { rows: 240 });
    await walk(["pending", "paid", "pending"]);
    await sql(`UPDATE state_graph_transitions SET "createdAt" = '2026-03-09 23:59:00'`);
    const [shown] = blocks("docs/adopting.md", "ts").filter((block) => block.includes("RARE"));
    expect(await print()).toBe(`import { defineTransitions } from "model-state-graph";\n\nexport ${shown}`);
  });

  test("compiles, with states of text and of numbers, and shows what differs from the declared graph", async () => {
    const graph = {
      initial: "new",
      transitions: { new: ["void"], void: [] },
      events: { drop: { from: "new", to: "void" } },
      aliases: JSON.parse('{ "__proto__": "new" }'),
    };
    const words = await open({ graph });
    await words.walk(["new", ...HOSTILE.slice(1)]);
    await words.guard.withoutRules("import", () => words.walk([HOSTILE[5], "gone"]));
    const plain = await open();
    await plain.walk(["new", ...HOSTILE]);
    const numbers = await open({ column: { type: "float" }, graph: { initial: 0, transitions: { 0: [] } } });
    await numbers.walk([0, -1, 2.5, -0.5]);
    const codes = await Promise.all([words, plain, numbers].map(({ print }) => print()));
    const options = ["--ignoreConfig", "--noEmit", "--strict", "--skipLibCheck", "--module", "nodenext"];
    const files = codes.map((code, at) => write(`compiled-${at}.ts`, code));
    const { stdout } = await promisify(execFile)("node_modules/.bin/tsc", [...options, ...files]).catch((end) => end);
    expect(stdout).toBe("");
    expect([...(await edgesIn("numbers", codes[2]!))].flat()).toEqual([0, -1, -1, 2.5, 2.5, -0.5]);
    expect(await edgesIn("words", codes[0]!)).toHaveProperty("size", HOSTILE.length - 1);
    expect(codes[0]).toMatch(/"constructor", \/\/ 1 time, last on \d{4}-\d\d-\d\d, not declared\n/);
    expect(codes[0]).toContain("// 1 row, NO WAY IN, not declared\n    gone: [],");
    expect(codes[0]).toContain('aliases: {\n    ["__proto__"]: "new",');
    expect(codes[0]).toMatch(/Forced moves, which are left out:\n.*-> "gone": 1 time.*\n.*created as "a\\n/);
    expect(codes[0]).toContain('left out:\n//   the state "void"\n//   "new" -> "void"\n\n// Events, groups and');
  });

  test("has a progress bar on a terminal, and advice until a move was not forced", async () => {
    const { guard, walk, launch, print } = await open();
    await guard.withoutRules("seed", () => walk(["new", "old"]));
    expect(await print()).toMatch(/no history.*\n.*run the application with mode: "report"/);
    await walk(["new", "paid"]);
    const node = ["-r", write("terminal.cjs", "process.stderr.isTTY = true; process.env.TERM = 'xterm';")];
    const { stdout, stderr } = await run(["learn", "-d", LEGACY], { ...launch(), node });
    expect(stderr).toContain(`[${"#".repeat(24)}] 100%\r\x1b[K`);
    expect(stdout).toMatch(/^import /);
  });

  test("is one line for a wrong name, a field with no graph, or a column of free text", async () => {
    const { sql, launch } = await open();
    await sql(`WITH RECURSIVE many(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM many WHERE n < 1001)
      INSERT INTO orders (id, status) SELECT n, 'text ' || n FROM many`);
    const nowhere = launch({ source: { type: "better-sqlite3", database: resolve(folder, "absent") } });
    const returns = { initial: "asked", transitions: { asked: [] } };
    await Promise.all([
      expectWrongCall(["learn", "Order.staus", "-d", LEGACY], "Did you mean 'Order.status'?", nowhere),
      expectWrongCall(["learn", "Order.note", "-d", LEGACY], /no status graph.*only its initial state/, nowhere),
      expectWrongCall(["learn", "-d", LEGACY], "Name one of 'Order.status', 'Return.status'.", launch({ returns })),
      expectWrongCall(["learn", "-d", LEGACY], "more than 1,000 different values", launch()),
    ]);
  });
});
