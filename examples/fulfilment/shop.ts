import { createGuard } from "model-state-graph";
import { createThreads, Decision, defineFlow, stageWrite } from "model-state-graph/threads";
import type { NodeContext } from "model-state-graph/threads";
import { createWorkers } from "model-state-graph/workers";
import { DataSource } from "typeorm";
import { Order, orderStatus, Shipment, shipmentStatus } from "./entities";

const APPROVAL_FROM = 1000;

class ReviewNode {
  handle({ data: approver }: NodeContext<Order, string>) {
    if (!approver) return new Decision().addEvent("asked for an approval");
    return new Decision("paid").set({ approvedBy: approver }).addEvent(`approved by ${approver}`);
  }
}

/** The shop on a SQLite file. It is yet to be initialized. */
export function createShop(file: string) {
  const dataSource = new DataSource({
    type: "sqljs",
    location: file,
    autoSave: true,
    entities: [Order, Shipment],
    synchronize: true,
  });
  const guard = createGuard(dataSource);

  const shipmentFlow = defineFlow({
    name: "shipment",
    graph: shipmentStatus,
    subject: { target: Shipment, field: "status" },
    nodes: {
      packing: ({ subject }) => new Decision("sent").set({ trackingNumber: `DHL-${subject.orderId}` }).addEvent("sent"),
      // `sent` has no node, so the thread waits until the carrier's report moves the shipment.
      delivered: ({ subject }) => {
        stageWrite((manager) => guard.machine(Order, "status").transition(subject.orderId, "completed", { manager }));
        return new Decision().addEvent("delivered");
      },
    },
  });

  const orderFlow = defineFlow({
    name: "order",
    graph: orderStatus,
    subject: { target: Order, field: "status" },
    nodes: {
      pending: ({ subject }) => new Decision(subject.total >= APPROVAL_FROM ? "review" : "paid"),
      review: ReviewNode,
      paid: ({ subject }) => {
        // The shipment and its thread commit with this step, so no crash can make a second one.
        stageWrite(async (manager) => {
          const shipment = await manager.save(manager.create(Shipment, { orderId: subject.id }));
          await threads.start(shipmentFlow, { subject: shipment, manager });
        });
        return new Decision("shipping");
      },
    },
  });

  const threads = createThreads(dataSource, { guard, flows: [orderFlow, shipmentFlow] });
  const workers = createWorkers(dataSource, { guard, threads });

  // The message commits with the payment, so the receipt is sent even if the process dies right after that.
  workers.outbox(guard.machine(Order, "status"), { to: "paid" }, "receipt", { payload: ({ entity }) => entity.total });
  workers.handle<number>("receipt", ({ entityId, payload }) =>
    console.log(`order ${entityId as number}: receipt for ${payload}`),
  );
  return { dataSource, guard, threads, workers, orderFlow, shipmentFlow };
}
