import { createGuard, defineTransitions, ModelStateGraph } from "model-state-graph";
import { DefaultNamingStrategy, EntitySchema } from "typeorm";
import { expect, test } from "vitest";
import { z } from "zod";
import { plainSql } from "../support/databases";
import { eachBackend, onPostgres } from "../support/each-backend";
import { refusedCodes, rule } from "../support/outcomes";
import { Order } from "../support/shop";

const id = { type: "int", primary: true } as const;
const Sale = new EntitySchema<any>({
  name: "Sale",
  tableName: "sales",
  columns: { id, status: { type: "varchar", length: 255 }, total: { type: "int", default: 1 } },
});
const transitions = { pending: ["paid"], paid: ["shipped"], shipped: [] } as const;
const graph = defineTransitions({ initial: "pending", transitions, aliases: { PAID: "paid" } });

/** A migration as TypeORM's command line would write it. */
function migration(
  number: number,
  up: (runner) => Promise<unknown>,
  down: (runner) => Promise<unknown> = async () => {},
) {
  return class {
    name = `Step${1_700_000_000_000 + number}`;
    up = up;
    down = down;
  };
}
const sending = (statements: string[]) => async (runner) => {
  for (const statement of statements) await runner.query(statement);
};
/** What `migration:generate` would write. */
const difference = async (dataSource) =>
  (await dataSource.driver.createSchemaBuilder().log()).upQueries.map(({ query }) => query);
const collect = async (violations) => {
  const found: string[] = [];
  for await (const { entityId, code } of violations) found.push(`${entityId} ${code}`);
  return found;
};

eachBackend(
  "an old application",
  (lab) => {
    test("goes by migrations through report mode, audit, repair, enforcement and triggers", async () => {
      const migrations = [
        migration(1, sending(["CREATE TABLE sales (id int NOT NULL PRIMARY KEY, status varchar(255) NOT NULL)"])),
        // Written long ago, through the entity, before its table had all of today's columns or we had ours.
        migration(2, async (runner) => {
          await runner.query(
            "INSERT INTO sales (id, status) VALUES (1, 'pending'), (2, 'pending'), (3, 'on_hold'), (4, 'PAID'), (5, 'pending')",
          );
          await runner.manager.update(Sale, 2, { status: "shipped" });
        }),
        migration(
          3,
          sending(["ALTER TABLE sales ADD total int NOT NULL DEFAULT 1", "UPDATE sales SET total = -1 WHERE id = 5"]),
        ),
      ];
      const deploy = async (options = {}, current = graph) => {
        await lab.close(false);
        const dataSource = lab.source({ entities: [Sale], migrations, migrationsRun: true });
        const guard = createGuard(dataSource, {
          models: [ModelStateGraph.for(Sale).addTransitions("status", current).addRules("total", z.number().min(0))],
          ...options,
        });
        await dataSource.initialize();
        return {
          dataSource,
          guard,
          sales: dataSource.getRepository(Sale),
          sql: plainSql(dataSource, lab.kind),
          machine: guard.machine(Sale, "status"),
        };
      };

      let app = await deploy();
      await expect(app.sales.update(1, { status: "paid" })).rejects.toMatchObject({ code: "missing_table" });
      const generated = await difference(app.dataSource);
      expect(generated.filter((statement) => /^CREATE TABLE .state_graph_/.test(statement))).toHaveLength(2);
      migrations.push(migration(4, sending(generated)));

      const heard: string[] = [];
      app = await deploy({ mode: "report", onViolation: ({ code }) => heard.push(code) });
      expect(await difference(app.dataSource)).toEqual([]);
      await app.sales.insert({ id: 6, status: "new" });
      expect(heard).toEqual(["invalid_initial_state"]);
      expect(await collect(app.guard.audit(Sale))).toEqual(["3 unknown_state", "5 too_small", "6 unknown_state"]);
      expect(await collect(app.guard.audit(Sale, { where: { status: "on_hold" } }))).toEqual(["3 unknown_state"]);

      migrations.push(
        migration(5, async ({ manager }) => {
          await manager.query("CREATE INDEX by_status ON sales (status)");
          await manager.update(Sale, [3, 6], { status: "pending" });
          await manager.save(Sale, { id: 5, total: 0 });
        }),
      );
      app = await deploy();
      expect(await collect(app.guard.audit(Sale))).toEqual([]);
      expect(await app.machine.history(3)).toMatchObject([
        { from: "on_hold", to: "pending", forced: true, reason: "migration Step1700000000005" },
      ]);
      expect(await refusedCodes(app.sales.update(1, { status: "shipped" }))).toEqual(["invalid_transition"]);

      const { up, down } = app.guard.triggerSql();
      migrations.push(
        migration(6, sending(up), sending(down)),
        migration(7, sending(["UPDATE sales SET status = 'shipped' WHERE id = 6"])),
      );
      app = await deploy();
      expect(await app.guard.checkTriggers()).toEqual([]);
      expect(await refusedCodes(app.sql("UPDATE sales SET status = 'shipped' WHERE id = 1"))).toEqual([
        "invalid_transition",
      ]);
      await app.sql("UPDATE sales SET status = 'paid' WHERE status = 'PAID'");

      app = await deploy({}, defineTransitions({ initial: "pending", transitions }));
      expect(await app.guard.checkTriggers()).toEqual([{ entityName: "Sale", problem: "outdated" }]);
      await app.dataSource.undoLastMigration();
      await app.dataSource.undoLastMigration();
      await app.sql("UPDATE sales SET status = 'shipped' WHERE id = 1");
      expect((await app.sales.find({ order: { id: "ASC" } })).map(({ status }) => status).join()).toBe(
        "shipped,shipped,pending,paid,pending,shipped",
      );
    });
  },
  { shared: true },
);

eachBackend("aliases and audits", (lab) => {
  test("a stored alias counts as its state for rules, machines and hooks, and rewriting it is no transition", async () => {
    const seen: unknown[] = [];
    const spy = { validate: (sale, change) => void seen.push([sale.status, change.getOriginal("status")]) };
    const db = await lab.open([Sale], {
      models: [ModelStateGraph.for(Sale).addTransitions("status", graph).addModelRules(spy)],
    });
    await db.sql("INSERT INTO sales (id, status) VALUES (1, 'PAID'), (2, 'PAID'), (3, 'pending')");
    const machine = db.guard.machine(Sale, "status");
    const moves: unknown[] = [];
    machine.afterCommit({}, ({ entity, from, to }) => moves.push([entity.id, from, to]));
    const stale = await db.manager.findOneByOrFail(Sale, { id: 1 });

    await db.manager.update(Sale, 1, { status: "paid" });
    expect(await machine.transition(2, "paid")).toMatchObject({ outcome: "already", from: "paid" });
    await db.manager.save(Sale, Object.assign(stale, { status: "shipped" }));
    await machine.transition(2, "shipped", { from: "paid" });
    await db.manager.update(Sale, 3, { status: "PAID" });
    expect(moves).toEqual([
      [1, "paid", "shipped"],
      [2, "paid", "shipped"],
      [3, "pending", "paid"],
    ]);
    expect(seen).toEqual([
      ["shipped", "paid"],
      ["shipped", "paid"],
      ["paid", "pending"],
    ]);
    expect(await machine.inStateSince("paid", new Date(Date.now() + 1000))).toMatchObject([{ id: 3 }]);
  });

  test("an audit goes through every row in batches, and only reads", async () => {
    const db = await lab.open([Sale], {
      models: [
        ModelStateGraph.for(Sale).addRules(
          "total",
          z.number().min(0),
          rule("frozen", () => true, { on: ["update"] }),
        ),
      ],
    });
    const rows = Array.from({ length: 1300 }, (_, at) => `(${at}, 'x', ${at % 500 === 499 ? -1 : 0})`);
    await db.sql(`INSERT INTO sales (id, status, total) VALUES ${rows.join(", ")}`);
    const [statements, progress]: [string[], number[]] = [[], []];
    db.dataSource.logger.logQuery = (sql) => statements.push(sql);
    expect(await collect(db.guard.audit(Sale, { onProgress: (count) => progress.push(count) }))).toEqual([
      "499 too_small",
      "999 too_small",
    ]);
    expect(progress).toEqual([500, 1000, 1300]);
    expect(statements).toEqual(progress.map(() => expect.stringMatching(/^SELECT .* LIMIT 500$/)));
    await expect(collect(db.guard.audit("Sal"))).rejects.toThrow("Did you mean 'Sale'?");
  });
});

eachBackend(
  "schemas and replicas",
  (lab) => {
    test("our tables follow the schema, the prefix and the naming strategy, with nothing left to generate", async () => {
      class Shouting extends DefaultNamingStrategy {
        override columnName = (property, given) => (given ?? property).toUpperCase();
      }
      await (await lab.source({}).initialize()).query("CREATE SCHEMA shop");
      const db = await lab.open([Order], {
        source: { schema: "shop", entityPrefix: "x_", namingStrategy: new Shouting() },
      });
      for (const statement of db.guard.triggerSql().up) await db.dataSource.query(statement);
      await db.manager.save(new Order());
      await db.guard.machine(Order, "status").transition(1, "paid", { idempotencyKey: "k" });
      expect(await db.column('SELECT "TOSTATE" FROM shop.x_state_graph_transitions ORDER BY "ID"')).toEqual([
        "pending",
        "paid",
      ]);
      expect([await difference(db.dataSource), await db.guard.checkTriggers()]).toEqual([[], []]);
    });

    test("our reads go to the primary", async () => {
      // An empty database stands in for a replica that lags: any read that went there would fail.
      const replica = await lab.backend.create();
      try {
        const replication = { master: { url: lab.options.url }, slaves: [{ url: replica.options.url }] };
        const { guard, manager } = await lab.open([Order], { source: { url: undefined, replication } });
        await expect(manager.find(Order)).rejects.toThrow("does not exist");
        const machine = guard.machine(Order, "status");
        await manager.save(new Order());
        await manager.update(Order, 1, { status: "paid" });
        await machine.transition(1, "shipped");
        const reads = [
          machine.history(1),
          machine.choices(1),
          machine.inStateSince("shipped", new Date(Date.now() + 1000)),
          collect(guard.audit(Order)),
        ];
        expect((await Promise.all(reads)).map(({ length }) => length)).toEqual([3, 0, 1, 0]);
      } finally {
        await lab.close(false);
        await replica.drop();
      }
    });
  },
  onPostgres,
);
