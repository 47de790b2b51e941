import { isDirty, ModelStateGraph } from "model-state-graph";
import { expect, test } from "vitest";
import { eachBackend, onPostgres } from "../support/each-backend";
import type { Lab } from "../support/each-backend";
import { gate, rule } from "../support/outcomes";
import { Note, Order, seedOrders } from "../support/shop";

async function open(lab: Lab, check: () => unknown = () => false) {
  const opened = await lab.open([Order, Note], {
    models: [ModelStateGraph.for(Order).addRules("status", rule("edge", check))],
  });
  await seedOrders(opened, 1);
  const { manager, guard } = opened;
  const load = () => manager.findOneByOrFail(Order, { id: 1 });
  const move = (order: Order, status: string) => manager.save(Object.assign(order, { status }));
  return { ...opened, machine: guard.machine(Order, "status"), load, move };
}

eachBackend(
  "a save without a lock",
  (lab) => {
    test("gives a whole entity to a handler that was added while its statement waited", async () => {
      const { dataSource, machine, load, move, count } = await open(lab);
      const [order, heard] = [await load(), [] as unknown[]];
      let paying!: Promise<unknown>;
      await dataSource.transaction(async (rival) => {
        await rival.query("SELECT 1 FROM orders FOR UPDATE");
        paying = move(order, "paid");
        const waiting = "pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'";
        await expect.poll(() => count(waiting), { timeout: 10_000 }).toBe(1);
        machine.afterCommit({}, ({ entity }) => heard.push(entity));
      });
      await paying;
      expect(heard).toEqual([await load()]);
    });

    test("fires a trigger that skips the row once, and ends as a save with a lock does", async () => {
      const { manager, machine, load, move, sql, count } = await open(lab);
      await sql(`CREATE FUNCTION divert() RETURNS trigger LANGUAGE plpgsql
        AS $$ BEGIN INSERT INTO notes (text) VALUES (NEW.status); RETURN NULL; END $$`);
      await sql("CREATE TRIGGER divert BEFORE UPDATE ON orders FOR EACH ROW EXECUTE FUNCTION divert()");
      const [unlocked, locked] = [await load(), Object.assign(await load(), { status: "paid" })];
      await move(unlocked, "paid");
      expect([await count("notes"), (await load()).status, await machine.history(1)]).toEqual([1, "pending", []]);
      await manager.save([locked]);
      expect([unlocked, isDirty(unlocked), await count("notes")]).toEqual([locked, isDirty(locked), 2]);
    });
  },
  onPostgres,
);

eachBackend(
  "a foreign table, whose rows have no version",
  (lab) => {
    test("is locked while the rules of a save run", async () => {
      const [started, released] = [gate(), gate()];
      const { load, move, sql, column } = await open(lab, () => (started.open(), released.opened.then(() => false)));
      const { pathname, username, password } = new URL(lab.options.url);
      const [port] = await column("SELECT inet_server_port()");
      await sql(`CREATE EXTENSION postgres_fdw;
        CREATE SERVER itself FOREIGN DATA WRAPPER postgres_fdw
          OPTIONS (host '127.0.0.1', port '${port}', dbname '${pathname.slice(1)}');
        CREATE USER MAPPING FOR CURRENT_USER SERVER itself OPTIONS (user '${username}', password '${password}');
        ALTER TABLE orders RENAME TO stored;
        CREATE FOREIGN TABLE orders (id int, customer int, quantity int, status varchar, note varchar)
          SERVER itself OPTIONS (table_name 'stored')`);
      const paying = move(await load(), "paid");
      await started.opened;
      const free = await column("SELECT id FROM stored FOR UPDATE SKIP LOCKED");
      await sql("UPDATE stored SET status = 'cancelled' WHERE id IN (SELECT id FROM stored FOR UPDATE SKIP LOCKED)");
      released.open();
      await paying;
      expect([free, (await load()).status]).toEqual([[], "paid"]);
    });
  },
  onPostgres,
);
