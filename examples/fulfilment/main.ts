// An order flow and a shipment flow, side by side. Each command is a process of its own, and goes on where the last stopped.
//   npx tsx examples/fulfilment/main.ts order 2500
//   npx tsx examples/fulfilment/main.ts approve 1 ann
//   npx tsx examples/fulfilment/main.ts deliver 1
// An order that nobody approves is cancelled after 48 hours. To see it sooner:
//   SHOP_REVIEW_MS=5000 npx tsx examples/fulfilment/main.ts order 4000
//   sleep 5; npx tsx examples/fulfilment/main.ts work
import { tmpdir } from "node:os";
import { join } from "node:path";
import { ModelStateGraphError } from "model-state-graph";
import { Order, Shipment } from "./entities";
import { createShop } from "./shop";

const { dataSource, guard, threads, workers, orderFlow } = createShop(
  process.env.SHOP_FILE ?? join(tmpdir(), "fulfilment.sqlite"),
);
threads.onEvent((event: string, thread) => console.log(`${thread.graphName} ${thread.threadableId}: ${event}`));

async function perform([command, number, approver = "ann"]: string[]): Promise<void> {
  if (command === "order" && Number(number) > 0) {
    await dataSource.transaction(async (manager) => {
      const order = await manager.save(manager.create(Order, { total: Number(number) }));
      await threads.start(orderFlow, { subject: order, manager });
    });
  } else if (command === "approve" && number) {
    const [thread] = await threads.list({ flow: orderFlow, subject: number });
    if (thread) await threads.run(thread.id, { data: approver, from: "review" });
    else console.log(`There is no order ${number}.`);
  } else if (command === "deliver" && number) {
    await guard.machine(Shipment, "status").transition(number, "delivered");
  } else if (command !== "work") console.log("Commands: order <total>, approve <order> [name], deliver <order>, work");
}

async function main(): Promise<void> {
  await dataSource.initialize();
  // A server would call workers.start() once. A command catches up with the time that has passed, and with itself.
  await workers.runDue();
  await perform(process.argv.slice(2));
  await workers.runDue();
  for (const { graphName, threadableId, currentState, status } of (await threads.list()).reverse()) {
    console.log(`${graphName} ${threadableId} is ${currentState} (${status})`);
  }
}

main().catch((error: unknown) => {
  console.error(error instanceof ModelStateGraphError ? error.message : error);
  process.exitCode = 1;
});
