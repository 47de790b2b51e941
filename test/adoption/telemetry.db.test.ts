import { subscribe, unsubscribe } from "node:diagnostics_channel";
import { expect, onTestFinished, test } from "vitest";
import { eachBackend } from "../support/each-backend";
import { Order } from "../support/shop";
import { openShop } from "../machines/open-shop";

function listen(name: string) {
  const messages: any[] = [];
  const listener = (message) => messages.push(message);
  subscribe(name, listener);
  onTestFinished(() => void unsubscribe(name, listener));
  return messages;
}

eachBackend("telemetry", (lab) => {
  test("publishes each guarded write, and each transition once it is committed", async () => {
    const { manager, machine, dataSource } = await openShop(lab, 2);
    const [writes, transitions] = [listen("model-state-graph:write"), listen("model-state-graph:transition")];
    await manager.update(Order, { customer: 1 }, { status: "shipped" }).catch(() => {});
    await machine.fire(1, "pay");
    await dataSource
      .transaction((inner) => inner.save(Order, { id: 2, status: "paid" }).then(() => Promise.reject(new Error())))
      .catch(() => {});
    expect(writes).toMatchObject([
      { entityName: "Order", operation: "update", outcome: "refused", rows: 2, violations: 2 },
      {
        operation: "transition",
        outcome: "accepted",
        rows: 1,
        violations: 0,
        forced: false,
        durationMs: expect.toSatisfy((ms) => ms > 0),
      },
      { operation: "save", outcome: "accepted", rows: 1 },
    ]);
    expect(transitions).toEqual([
      { entityName: "Order", entityId: 1, field: "status", from: "pending", to: "paid", event: "pay", forced: false },
    ]);
  });
});
