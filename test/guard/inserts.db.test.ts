import { ModelStateGraph, UnguardedWriteError } from "model-state-graph";
import { EntitySchema } from "typeorm";
import { describe, expect, test } from "vitest";
import { isTypeorm03 } from "../support/databases";
import { eachBackend, onMariadb, onPostgres, onServers } from "../support/each-backend";
import type { Lab } from "../support/each-backend";
import { failure, gate, outcomes, refusedCodes, rule, times } from "../support/outcomes";
import { orderStatus } from "../support/shop";

const KEYS = {
  increment: { type: "int", primary: true, generated: "increment" },
  uuid: { type: "uuid", primary: true, generated: "uuid" },
  assigned: { type: "int", primary: true },
} as const;

/** Without `defaults`, TypeORM asks for no RETURNING unless the key is generated. */
function parts(id: object = KEYS.increment, { defaults = true, more = {} } = {}) {
  class Part {}
  const columns = {
    id,
    code: { type: "varchar", length: 40, unique: true },
    status: { type: "varchar", length: 20, ...(defaults && { default: "pending" }) },
    stock: { type: "int", ...(defaults && { default: 5 }) },
    ...more,
  };
  const schema = new EntitySchema<any>({ name: "Part", target: Part, tableName: "parts", columns: columns as any });
  const model = (breaks = ({ stock }): unknown => stock < 0) =>
    ModelStateGraph.for<any>(Part).addTransitions("status", orderStatus).addModelRules(rule("negative", breaks));
  return { Part: Part as any, schema, model };
}

async function open(lab: Lab, { Part, schema, model } = parts(), options: object = {}) {
  const db = await lab.open([schema], { models: [model()], ...options });
  const table = async () =>
    (await db.sql("SELECT code, status, stock FROM parts ORDER BY code")).map((row) => Object.values(row).join(" "));
  const moves = async () =>
    (await db.sql(`SELECT "fromState", "toState" FROM state_graph_transitions ORDER BY id`)).map(
      ({ fromState, toState }) => `${fromState ?? ""}>${toState}`,
    );
  const insert = () => db.manager.createQueryBuilder().insert().into<any>(Part);
  return { ...db, Part, parts: db.manager.getRepository<any>(Part), insert, table, moves };
}

const part = (code: string, more: object = {}): any => ({ code, status: "pending", stock: 1, ...more });

eachBackend("an insert", (lab) => {
  const isMysql = () => lab.options.type === "mysql";

  /** Runs `call` on rows a and b with no guard, with one, and in report mode with a rule that refuses all. */
  async function expectAsPlain(kit: ReturnType<typeof parts>, call: (repository: any, given: any[]) => unknown) {
    const run = async (manager) => {
      const heard: unknown[] = [];
      await manager.query("INSERT INTO parts (code, status, stock, id) VALUES ('a', 'pending', 1, 101)");
      await manager.query("INSERT INTO parts (code, status, stock, id) VALUES ('b', 'pending', 1, 102)");
      manager.connection.subscribers.push({
        beforeInsert: ({ entity }) => void heard.push({ ...entity }),
        afterInsert: ({ entity }) => void heard.push({ ...entity }),
      });
      const given: any[] = [];
      const outcome = await Promise.resolve(call(manager.getRepository(kit.Part), given)).catch(
        ({ name, message, query, parameters }) => ({ name, message, query, parameters }),
      );
      // MySQL warns of the variable in which an upsert notes the rows that it meets.
      if (isMysql() && (outcome as any).raw) Object.assign((outcome as any).raw, { warningStatus: 0, info: "" });
      await manager.query("INSERT INTO parts (code, status, stock) VALUES ('z', 'pending', 1)").catch(() => undefined);
      const rows = await manager.query("SELECT * FROM parts ORDER BY code");
      await lab.close(false);
      return { outcome, given, heard, rows };
    };
    const source = lab.source({ entities: [kit.schema], dropSchema: true, synchronize: true });
    const plain = await run((await source.initialize()).manager);
    expect(await run((await lab.open([kit.schema], { models: [kit.model()], history: false })).manager)).toEqual(plain);
    const reporting = { models: [kit.model(() => true)], history: false, mode: "report", onViolation() {} } as const;
    expect(await run((await lab.open([kit.schema], reporting as any)).manager)).toEqual(plain);
    return plain.outcome as any;
  }

  const into = (repository, given: any[], ...rows: any[]) => {
    given.push(...rows);
    return repository.createQueryBuilder().insert().values(rows);
  };

  describe("gives the result, objects, events and rows that TypeORM gives", () => {
    const CALLS: Record<string, (repository: any, given: any[]) => any> = {
      "for several rows": (r, given) => into(r, given, part("c", { id: 103 }), part("d", { id: 104 })).execute(),
      "with updateEntity off": (r, given) =>
        into(r, given, part("c", { id: 103 }), part("d", { id: 104 }))
          .updateEntity(false)
          .execute(),
      "for a duplicate key": (r, given) => into(r, given, part("c", { id: 103 }), part("a", { id: 104 })).execute(),
      "for an upsert of old and new rows": (r, given) =>
        into(r, given, part("a", { id: 101, stock: 7 }), part("c", { id: 103 }), part("d", { id: 104 }))
          .orUpdate(["stock"], ["code"])
          .updateEntity(false)
          .execute(),
      "for orIgnore": (r, given) =>
        into(r, given, part("a", { id: 101 }), part("c", { id: 103 }))
          .orIgnore()
          .updateEntity(false)
          .execute(),
      "for no values": (r) => r.createQueryBuilder().insert().execute(),
      "for an index predicate that the database does not take": (r) =>
        r.upsert(part("a", { id: 101, stock: 2 }), { conflictPaths: ["code"], indexPredicate: "nonsense = 1" }),
      "for a value that does not fit the column that it may conflict on": (r) =>
        r.upsert(part("c", { id: "many" }), ["id"]),
    };
    describe.each([true, false])("with defaults: %s", (defaults) => {
      test.each(Object.keys(CALLS))("%s", (name) => expectAsPlain(parts(KEYS.assigned, { defaults }), CALLS[name]!));
    });

    test("when it leaves generated keys unasked", () =>
      expectAsPlain(parts(), (r, given) => into(r, given, part("c"), part("d")).updateEntity(false).execute()));

    const seven = () => "(SELECT n FROM seven)";
    test.skipIf(lab.kind === "mariadb")("with a WITH clause", () =>
      expectAsPlain(parts(KEYS.assigned), (r, given) =>
        into(r, given, part("c", { id: 103, stock: seven }))
          .addCommonTableExpression("SELECT 7 AS n", "seven")
          .execute(),
      ),
    );

    test("when an upsert draws keys for old and new rows", () =>
      expectAsPlain(parts(), (r, given) =>
        into(r, given, part("c"), part("a", { stock: 2 }), part("d"), part("b", { stock: 3 }), part("e"))
          .orUpdate(["stock"], ["code"])
          .updateEntity(lab.kind !== "sqlite" && !isMysql())
          .execute(),
      ));

    test.skipIf(lab.kind === "postgres")("when a batch holds an old and a new row twice", () =>
      expectAsPlain(parts(), (r, given) =>
        into(r, given, part("c"), part("a", { stock: 2 }), part("c", { stock: 3 }), part("d"), part("a", { stock: 4 }))
          .orUpdate(["stock"], ["code"])
          .updateEntity(lab.kind !== "sqlite" && !isMysql())
          .execute(),
      ),
    );

    test.runIf(lab.kind === "postgres").each(["a", "c"])("when a batch holds the row %s twice", async (code) => {
      const { message } = await expectAsPlain(parts(), (r) => r.upsert([part(code), part(code)], ["code"]));
      expect(message).toContain("a second time");
    });

    test.runIf(lab.kind === "postgres").each([["stock"], "stock AS left", "*"].map((list) => [list]))(
      "with returning(%j)",
      (list) => expectAsPlain(parts(), (r, given) => into(r, given, part("c")).returning(list).execute()),
    );
  });

  describe.each(Object.keys(KEYS))("with a key that is %s", (kind) => {
    const keyed = (rows: any[]) =>
      rows.map((row) => (kind === "assigned" ? { id: 200 - row.code.charCodeAt(0), ...row } : row));

    test.each([true, false])("creates and overwrites rows, and checks both (defaults: %s)", async (defaults) => {
      const db = await open(lab, parts(KEYS[kind], { defaults }));
      const upsert = (...rows: any[]) => db.parts.upsert(keyed(rows), ["code"]);
      await upsert(part("b"));
      expect(await refusedCodes(upsert(part("a"), part("b", { stock: -1 })))).toEqual(["negative"]);
      expect(await refusedCodes(upsert(part("a", { stock: -1 }), part("b")))).toEqual(["negative"]);
      const { identifiers } = await upsert(part("a"), part("b", { status: "paid" }), part("c"));
      expect(identifiers).toEqual(await db.sql("SELECT id FROM parts ORDER BY code"));
      expect(await db.table()).toEqual(["a pending 1", "b paid 1", "c pending 1"]);
      expect((await db.moves()).sort()).toEqual([">pending", ">pending", ">pending", "pending>paid"]);
    });

    test.each([true, false])("checks only the rows that orIgnore writes (updateEntity: %s)", async (updates) => {
      const db = await open(lab, parts(KEYS[kind]));
      const ignore = (...rows: any[]) => db.insert().values(keyed(rows)).orIgnore().updateEntity(updates).execute();
      await ignore(part("b"));
      expect(await refusedCodes(ignore(part("b"), part("c", { stock: -1 })))).toEqual(["negative"]);
      await ignore(part("a"), part("b", { stock: -1 }), part("c"), part("c", { stock: -1 }));
      expect(await db.table()).toEqual(["a pending 1", "b pending 1", "c pending 1"]);
      expect(await db.moves()).toHaveLength(3);
    });
  });

  test("gives each object its own key and defaults, where only some have a key", async () => {
    const db = await open(lab);
    const rows: any[] = [
      { code: "a" },
      { code: "b", id: 50, stock: 2 },
      { code: "c", stock: 3 },
      { code: "d", id: 20 },
    ];
    await db.parts.insert(rows);
    expect(rows).toEqual(await db.sql("SELECT * FROM parts ORDER BY code"));
    expect(new Set(await db.column(`SELECT "rowKey" FROM state_graph_transitions`))).toEqual(
      new Set(rows.map(({ id }) => `["${id}"]`)),
    );
  });

  test.skipIf(lab.kind === "postgres")("checks each move of a row that a batch holds twice", async () => {
    const db = await open(lab);
    const upsert = (...statuses: string[]) =>
      db.parts.upsert(
        statuses.map((status) => part("a", { status })),
        ["code"],
      );
    await expect(upsert("pending", "shipped")).rejects.toThrow("from 'pending' to 'shipped'");
    await expect(upsert("paid", "pending")).rejects.toThrow("Cannot start");
    const { identifiers } = await upsert("pending", "pending");
    expect(identifiers).toEqual(Array(2).fill((await db.sql("SELECT id FROM parts"))[0]));
    await expect(upsert("cancelled", "paid")).rejects.toThrow("from 'cancelled' to 'paid'");
    for (const stocks of [
      [-1, 1],
      [1, -1],
    ]) {
      const rows = stocks.map((stock) => part("b", { stock }));
      expect(await refusedCodes(db.parts.upsert(rows, ["code"]))).toEqual(["negative"]);
    }
    await upsert("pending", "paid", "shipped");
    expect(await db.moves()).toEqual([">pending", "pending>paid", "paid>shipped"]);
  });

  test.each([1, 2])("checks an upsert of %i rows that conflicts on an SQL expression", async (count) => {
    const db = await open(lab);
    await db.parts.insert(part("a"));
    const upsert = (status: string) =>
      db.parts.upsert(
        [
          { code: () => "LOWER('A')", status },
          { code: "b", status: "pending" },
        ].slice(0, count),
        ["code"],
      );
    await expect(upsert("shipped")).rejects.toThrow("from 'pending' to 'shipped'");
    await upsert("paid");
    expect(await db.table()).toEqual(["a paid 1", "b pending 5"].slice(0, count));
  });

  test("is checked and stored with a key that is a time, which the database may round", async () => {
    const id = { type: lab.kind === "postgres" ? "timestamp" : "datetime", precision: 0, primary: true };
    const db = await open(lab, parts(id, { defaults: false }));
    const at = (seconds: number) => ({ id: new Date(Date.UTC(2030, 0, 1, 0, 0, seconds, 700)) });
    await db.parts.insert([part("a", at(10)), part("b", at(20))]);
    expect(await refusedCodes(db.parts.insert(part("c", { ...at(30), stock: () => "0 - 1" })))).toEqual(["negative"]);
    expect([await db.table(), await db.moves()]).toEqual([
      ["a pending 1", "b pending 1"],
      [">pending", ">pending"],
    ]);
  });

  test("in report mode leaves generated values on the object after a rollback, as TypeORM does", async () => {
    const db = await open(lab, parts(), { mode: "report", onViolation() {} });
    const row = { code: "a" };
    const undone = db.dataSource.transaction(async (manager) => {
      await manager.insert(db.Part, row);
      throw new Error("Undo");
    });
    await expect(undone).rejects.toThrow("Undo");
    expect(row).toEqual({ id: 1, code: "a", status: "pending", stock: 5 });
  });

  test.runIf(lab.kind === "sqlite")("stays the connection's last one, whatever history is recorded", async () => {
    const db = await open(lab, parts(KEYS.assigned));
    await db.parts.insert(part("a", { id: 70 }));
    await db.parts.update(70, { status: "paid" });
    expect([await db.column("SELECT last_insert_rowid()"), await db.moves()]).toEqual([
      [70],
      [">pending", "pending>paid"],
    ]);
  });

  test("finds its rows by a key of bytes and text, and overwrites a column of any type first", async () => {
    const bytes = { postgres: "bytea", mariadb: "varbinary", sqlite: "blob" }[lab.kind];
    const more = {
      region: { type: "varchar", length: 20, primary: true },
      choice: { type: "simple-enum", enum: ["2", "1"], nullable: true },
      data: { type: lab.kind === "sqlite" ? "simple-json" : "json", nullable: true },
      flag: { type: lab.kind === "mariadb" ? "bit" : "boolean", nullable: true },
    };
    const db = await open(
      lab,
      parts({ type: bytes, primary: true, length: lab.kind === "mariadb" ? 4 : undefined }, { more }),
    );
    const key = { id: Buffer.from([0, 255, 58]), region: "é:,'" };
    const values = { choice: "1", data: { a: [1] }, flag: lab.kind === "mariadb" ? Buffer.from([1]) : true };
    const upsert = (column: string, status = "pending") =>
      db
        .insert()
        .values(part("a", { ...key, ...values, status }))
        .orUpdate([column, "status"], ["id", "region"])
        .execute();
    await db.parts.insert(part("a", key));
    for (const column of Object.keys(values)) await upsert(column);
    await expect(upsert("stock", "shipped")).rejects.toThrow("from 'pending' to 'shipped'");
    expect(await db.parts.find()).toMatchObject([values]);
  });

  test("says how to keep a row whose key an upsert would change", async () => {
    const db = await open(lab, parts(KEYS.assigned));
    await db.parts.insert(part("a", { id: 1 }));
    const error = await failure(db.parts.upsert(part("a", { id: 2, stock: 9 }), ["code"]));
    expect(error).toBeInstanceOf(UnguardedWriteError);
    expect(error.message).toContain("Leave id out of what it overwrites");
    await db
      .insert()
      .values(part("a", { id: 2, stock: 9 }))
      .orUpdate(["stock"], ["code"])
      .execute();
    expect(await db.sql("SELECT id, stock FROM parts")).toEqual([{ id: 1, stock: 9 }]);
    await db.guard.withoutRules("renumber", () => db.parts.upsert(part("a", { id: 2 }), ["code"]));
    expect([await db.column("SELECT id FROM parts"), await db.moves()]).toEqual([[2], [">pending"]]);
  });

  describe("whose key the database fills in, unknown to TypeORM", () => {
    const FILLED = {
      sqlite: ["INTEGER PRIMARY KEY", "TEXT PRIMARY KEY DEFAULT (hex(randomblob(8)))"],
      postgres: ["serial PRIMARY KEY", "uuid PRIMARY KEY DEFAULT gen_random_uuid()"],
      mariadb: ["int PRIMARY KEY AUTO_INCREMENT", "varchar(36) PRIMARY KEY DEFAULT (uuid())"],
    };
    test.each(FILLED[lab.kind])("is checked and stored: %s", async (definition) => {
      const id = definition.includes("DEFAULT") ? { type: "varchar", primary: true, insert: false } : KEYS.assigned;
      const db = await open(lab, parts(id, { defaults: false }));
      await db.sql("DROP TABLE parts");
      await db.sql(`CREATE TABLE parts (id ${definition}, code varchar(40) UNIQUE, status varchar(20), stock int)`);
      const given = [part("a"), part("b")];
      expect(await db.parts.insert(given)).toMatchObject({
        identifiers: [undefined, undefined],
        generatedMaps: [{}, {}],
      });
      expect(given).toEqual([part("a"), part("b")]);
      await db.parts.save(part("c"));
      await db.parts.upsert([part("c", { status: "paid" }), part("d")], ["code"]);
      expect(await refusedCodes(db.parts.insert([part("e"), part("f", { stock: () => "0 - 1" })]))).toEqual([
        "negative",
      ]);
      const recorded = await db.column(`SELECT "rowKey" FROM state_graph_transitions ORDER BY id`);
      const [a, b, c, d] = (await db.column("SELECT id FROM parts ORDER BY code")).map((key) => `["${key}"]`);
      expect(recorded).toEqual([a, b, c, c, d]);
    });
  });

  describe.skipIf(isTypeorm03)("from a SELECT", () => {
    async function withSource(kind: string, options: object = {}) {
      const db = await open(lab, parts(KEYS[kind], { defaults: kind === "increment" }), options);
      await db.sql("CREATE TABLE incoming (id int, code varchar(40), status varchar(20), stock int)");
      const columns = [...(kind === "assigned" ? ["id"] : []), "code", "status", "stock"];
      let last = 0;
      const from = async (...rows: any[]) => {
        await db.sql("DELETE FROM incoming");
        const tuples = rows.map(({ code, status, stock }) => `(${++last}, '${code}', '${status}', ${stock})`);
        if (rows.length > 0) await db.sql(`INSERT INTO incoming VALUES ${tuples.join(", ")}`);
        const select = (builder) =>
          builder
            .select(columns.map((name) => `i.${name}`))
            .from("incoming", "i")
            .where("i.id > :id", { id: 0 })
            .orderBy("i.id");
        return db.manager.createQueryBuilder().insert().into<any>(db.Part, columns).valuesFromSelect(select);
      };
      return { ...db, from };
    }

    describe.each(["increment", "assigned"])("with a key that is %s", (kind) => {
      test("is checked, stored and recorded", async () => {
        const db = await withSource(kind);
        await (await db.from()).execute();
        await (await db.from(part("a"), part("b"))).execute();
        expect(await refusedCodes((await db.from(part("c"), part("d", { stock: -1 }))).execute())).toEqual([
          "negative",
        ]);
        await expect((await db.from(part("c", { status: "paid" }))).execute()).rejects.toThrow("Cannot start");
        await (await db.from(part("a", { stock: -1 }), part("c"))).orIgnore().execute();
        expect(await db.table()).toEqual(["a pending 1", "b pending 1", "c pending 1"]);
        expect(await db.moves()).toHaveLength(3);
      });

      test("with orUpdate is checked against the rows that it overwrites", async () => {
        const db = await withSource(kind);
        const upsert = async (...rows: any[]) => (await db.from(...rows)).orUpdate(["status"], ["code"]).execute();
        await upsert(part("a"), part("b"));
        await upsert(part("a", { status: "paid" }), part("c"));
        await expect(upsert(part("d"), part("a"))).rejects.toThrow("from 'paid' to 'pending'");
        expect(await refusedCodes(upsert(part("b"), part("d", { stock: -1 })))).toEqual(["negative"]);
        if (lab.kind !== "postgres") await upsert(part("d"), part("d"));
        else await upsert(part("d"));
        expect(await db.table()).toEqual(["a paid 1", "b pending 1", "c pending 1", "d pending 1"]);
        expect(await db.moves()).toEqual([">pending", ">pending", "pending>paid", ">pending", ">pending"]);
      });
    });

    test("checks the last of many rows", async () => {
      const db = await withSource("increment");
      const rows = times(1200, (at) => part(`p${at}`));
      await (await db.from(...rows)).execute();
      rows.at(-1).stock = -1;
      expect(await refusedCodes((await db.from(...rows)).orUpdate(["stock"], ["code"]).execute())).toEqual([
        "negative",
      ]);
      expect(await db.count("state_graph_transitions")).toBe(1200);
    });

    test("is stored and reported in report mode", async () => {
      const reported: string[] = [];
      const db = await withSource("increment", { mode: "report", onViolation: ({ code }) => reported.push(code) });
      await (await db.from(part("a", { stock: -1 }))).execute();
      expect([await db.table(), reported]).toEqual([["a pending -1"], ["negative"]]);
    });

    test("gives the result that TypeORM gives", () =>
      expectAsPlain(parts(KEYS.assigned), (repository) =>
        repository
          .createQueryBuilder()
          .insert()
          .into(repository.target, ["id", "code"])
          .valuesFromSelect((select) =>
            select.select(["p.id + 10", "UPPER(p.status)"]).from("parts", "p").where("p.id = 101"),
          )
          .execute(),
      ));
  });
});

eachBackend(
  "an upsert that collides on an index over",
  (lab) => {
    const INDEXES = {
      "the start of a value": ["CREATE UNIQUE INDEX other ON parts (code(3))"],
      "a generated column": [
        "ALTER TABLE parts ADD stem varchar(3) AS (LEFT(code, 3)) STORED",
        "CREATE UNIQUE INDEX other ON parts (stem)",
      ],
      "an expression": ["CREATE UNIQUE INDEX other ON parts ((LEFT(code, 3)))"],
    };
    test.for(Object.keys(INDEXES))("%s is checked, and updates the row", async (name, { skip }) => {
      skip(name === "an expression" && lab.options.type !== "mysql", "MariaDB has no such index");
      const db = await open(lab);
      for (const statement of INDEXES[name]) await db.sql(statement);
      await db.parts.insert(part("abc-1"));
      await expect(db.parts.upsert(part("abc-2", { status: "shipped" }), ["code"])).rejects.toThrow("from 'pending'");
      await db.parts.upsert(part("abc-2", { status: "paid" }), ["code"]);
      await db.dataSource.transaction((manager) =>
        manager.upsert(db.Part, [part("xyz-1"), part("abc-3", { status: "shipped" })], ["code"]),
      );
      await db.parts.upsert([part("def-1"), part("def-2", { status: "paid" })], ["code"]);
      expect(await db.table()).toEqual(["abc-3 shipped 1", "def-2 paid 1", "xyz-1 pending 1"]);
      expect(await db.moves()).toHaveLength(6);
    });
  },
  onMariadb,
);

eachBackend(
  "an insert",
  (lab) => {
    test("whose rows a trigger stores in a child table is checked", async () => {
      const db = await open(lab, parts(KEYS.assigned, { defaults: false }));
      await db.sql("CREATE TABLE child () INHERITS (parts)");
      await db.sql(
        "CREATE OR REPLACE FUNCTION divert() RETURNS trigger LANGUAGE plpgsql AS " +
          "'BEGIN INSERT INTO child VALUES (NEW.*); RETURN NULL; END'",
      );
      await db.sql("CREATE TRIGGER divert BEFORE INSERT ON parts FOR EACH ROW EXECUTE FUNCTION divert()");
      await db.parts.insert(part("a", { id: 1 }));
      expect(await refusedCodes(db.parts.insert(part("b", { id: 2, stock: () => "0 - 1" })))).toEqual(["negative"]);
      expect([await db.table(), await db.moves()]).toEqual([["a pending 1"], [">pending"]]);
    });

    test("that fails in report mode aborts the caller's transaction, as it does with no guard", async () => {
      const db = await open(lab, parts(), { mode: "report", onViolation() {} });
      const doomed = db.dataSource.transaction(async (manager) => {
        await expect(manager.upsert(db.Part, [part("a"), part("a")], ["code"])).rejects.toThrow("a second time");
        await manager.query("SELECT 1");
      });
      await expect(doomed).rejects.toThrow("current transaction is aborted");
    });

    test("that names a constraint which the entity does not declare is checked", async () => {
      const db = await open(lab);
      await db.sql("ALTER TABLE parts ADD CONSTRAINT one_each UNIQUE (stock)");
      await db.parts.insert(part("a"));
      const upsert = (status: string) =>
        db
          .insert()
          .values([part("b", { status }), part("c", { stock: 2 })])
          .orUpdate(["status"], "one_each")
          .execute();
      await expect(upsert("shipped")).rejects.toThrow("from 'pending' to 'shipped'");
      await upsert("paid");
      expect(await db.table()).toEqual(["a paid 1", "c pending 2"]);
    });

    test("is checked only on the rows that its condition lets it overwrite", async () => {
      const db = await open(lab);
      await db.parts.insert([part("a"), part("b", { stock: 2 })]);
      const overwriteCondition = { where: "parts.stock = :stock", parameters: { stock: 2 } };
      const upsert = (...rows: any[]) =>
        db.insert().values(rows).orUpdate(["status"], ["code"], { overwriteCondition }).execute();
      await expect(upsert(part("b", { status: "shipped" }))).rejects.toThrow("from 'pending' to 'shipped'");
      const { identifiers } = await upsert(part("a", { status: "shipped" }), part("b", { status: "paid" }));
      expect([identifiers, await db.table()]).toEqual([
        [undefined, { id: 2 }],
        ["a pending 1", "b paid 2"],
      ]);
    });
  },
  onPostgres,
);

eachBackend(
  "racing upserts",
  (lab) => {
    const codes = ["a", "b", "c", "d"];
    const shuffled = (caller: number) => {
      const order = [...codes.slice(caller % 4), ...codes.slice(0, caller % 4)];
      return caller < 4 ? order : order.reverse();
    };

    test("of four rows in different orders do not deadlock", async () => {
      const db = await open(lab);
      await db.parts.insert(codes.map((code) => part(code)));
      for (let round = 0; round < 5; round++) {
        const rows = (caller: number) => shuffled(caller).map((code) => part(code, { stock: caller }));
        expect(await outcomes(times(6, (caller) => db.parts.upsert(rows(caller), ["code"])))).toEqual({ ok: 6 });
        expect(await db.column("SELECT DISTINCT stock FROM parts")).toHaveLength(1);
      }
    });

    test("of four rows that a rival has just created do not deadlock, and are checked against them", async () => {
      const [created, looked] = [gate(), gate()];
      let judged = 0;
      const kit = parts();
      const counting = kit.model(({ stock }) => stock === 2 && ++judged === 24 && looked.open());
      const db = await open(lab, kit, { models: [counting] });
      const rival = db.dataSource.transaction(async (manager) => {
        await manager.insert(
          db.Part,
          codes.map((code) => part(code)),
        );
        await manager.update(db.Part, { code: "d" }, { status: "paid" });
        created.open();
        await looked.opened;
      });
      await created.opened;
      const rows = (caller: number) => shuffled(caller).map((code) => part(code, { stock: 2 }));
      expect(await outcomes(times(6, (caller) => db.parts.upsert(rows(caller), ["code"])))).toEqual({
        InvalidModelError: 6,
      });
      await rival;
      expect(await db.table()).toEqual(["a pending 1", "b pending 1", "c pending 1", "d paid 1"]);
    });

    test.runIf(lab.kind === "mariadb").for(["alone", "in a transaction", "after another write"])(
      "of one row all succeed under innodb_snapshot_isolation (%s)",
      async (where, { skip }) => {
        const db = await open(lab);
        skip((await db.sql("SHOW VARIABLES LIKE 'innodb_snapshot_isolation'")).length === 0, "The server lacks it");
        await db.sql("CREATE TABLE visits (n int)");
        const runners = times(6, () => db.dataSource.createQueryRunner());
        for (const runner of runners) await runner.query("SET SESSION innodb_snapshot_isolation = ON");
        for (const code of ["a", "a", "a", "b", "b"]) {
          const calls = runners.map(({ manager }, stock) => {
            const upsert = () => manager.upsert(db.Part, part(code, { stock }), ["code"]);
            const late = () => manager.query("INSERT INTO visits VALUES (1)").then(upsert);
            return where === "alone" ? upsert() : manager.transaction(where === "in a transaction" ? upsert : late);
          });
          expect(await outcomes(calls)).toEqual({ ok: 6 });
        }
        for (const runner of runners) await runner.release();
        expect(await db.moves()).toEqual([">pending", ">pending"]);
      },
    );
  },
  onServers,
);

eachBackend(
  "a batch that is inserted in a serializable transaction",
  (lab) => {
    test("does not hold up the next row", async () => {
      const db = await open(lab);
      const rows = (prefix: string, count: number) => times(count, (at) => ({ code: `${prefix}${at}` }));
      await db.manager.insert(db.Part, rows("old", 2000));
      await db.dataSource.transaction("SERIALIZABLE", async (manager) => {
        await manager.insert(db.Part, rows("own", 3));
        await db.dataSource.transaction(async (rival) => {
          await rival.query("SET SESSION innodb_lock_wait_timeout = 2");
          await rival.insert(db.Part, rows("rival", 1));
        });
      });
      expect(await db.count("parts")).toBe(2004);
    });
  },
  onMariadb,
);
