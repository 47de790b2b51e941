import { ModelStateGraph } from "model-state-graph";
import type { Lab, OpenOptions } from "../support/each-backend";
import { Note, Order, orderStatus, seedOrders } from "../support/shop";

/** Pending orders, their machine, and a list of the transitions that it has committed. */
export async function openShop(lab: Lab, orders = 1, model = ModelStateGraph.for(Order), options: OpenOptions = {}) {
  const db = await lab.open([Order, Note], { models: [model], ...options });
  await seedOrders(db, orders);
  const machine = db.guard.machine(Order, "status", orderStatus);
  const committed: string[] = [];
  machine.afterCommit({}, ({ entity, from, to }) => void committed.push(`${entity.id} ${from} ${to}`));
  return { ...db, machine, committed, load: (id = 1) => db.manager.findOneByOrFail(Order, { id }) };
}
