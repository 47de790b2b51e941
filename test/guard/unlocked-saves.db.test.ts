import { ModelStateGraph } from "model-state-graph";
import { expect, test } from "vitest";
import { eachBackend, onPostgres } from "../support/each-backend";
import type { Lab } from "../support/each-backend";
import { rule } from "../support/outcomes";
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
  },
  onPostgres,
);
