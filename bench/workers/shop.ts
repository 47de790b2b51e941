import { createGuard, defineTransitions, ModelStateGraph } from "model-state-graph";
import { createWorkers } from "model-state-graph/workers";
import type { WorkersOptions } from "model-state-graph/workers";
import { DataSource, EntitySchema } from "typeorm";

const status = defineTransitions({ initial: "pending", transitions: { pending: ["cancelled"], cancelled: [] } });
export const Order = new EntitySchema<{ id: number; status: string }>({
  name: "Order",
  columns: { id: { type: "int", primary: true }, status: { type: "varchar" } },
});

/** Guarded orders with workers. `after` gives their timers. */
export async function openShop(source: any, options: WorkersOptions, after = {}) {
  const dataSource = new DataSource({ ...source, entities: [Order], synchronize: true });
  const guard = createGuard(dataSource, {
    models: [ModelStateGraph.for(Order).addTransitions("status", status, { after })],
  });
  const workers = createWorkers(dataSource, { guard, ...options });
  await dataSource.initialize();
  let last = 0;
  const add = async (count: number, manager = dataSource.manager) => {
    for (let left = count; left > 0; left -= 1000) {
      await manager.insert(
        Order,
        Array.from({ length: Math.min(left, 1000) }, () => ({ id: ++last, status: "pending" })),
      );
    }
  };
  return { dataSource, guard, workers, add };
}
