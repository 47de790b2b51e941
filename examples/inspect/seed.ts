// Fills the example's database with a week of trade, some of which is stuck.
import { mkdirSync, rmSync } from "node:fs";
import { dirname } from "node:path";
import { withContext } from "model-state-graph";
import { Product } from "../product/product";
import { Order, orderStatus } from "../shop-api/order";
import { dataSource, guard, location, threads, workers } from "./data-source";
import { Payment } from "./payment";

const ORDERS = 124;
const MINUTE = 60_000;
const MINUTES_APART = 75;
const customers = ["ann", "bob", "chen", "dara", "eli"];
const stories = [
  ["submit", "approve", "pay", "ship"],
  ["submit", "approve", "pay"],
  ["submit", "approve", "pay", "ship"],
  ["submit"],
  ["submit", "approve", "pay", "ship"],
  ["submit", "approve"],
  ["cancel"],
  ["submit", "approve", "pay", "ship"],
  ["submit", "reject"],
  [],
  ["submit", "approve", "cancel"],
] as const;
const reasons: Record<string, string> = { reject: "Over the credit limit", cancel: "Ordered twice" };

// sql.js takes its time from Date too, so history, threads and work all go by this one clock.
const start = Date.now() - (ORDERS + 1) * MINUTES_APART * MINUTE;
let now = start;
Date.now = () => now;
globalThis.Date = new Proxy(Date, {
  construct: (type, given) => Reflect.construct(type, given.length > 0 ? given : [now]),
});

async function placeOrder(id: number) {
  const customer = customers[id % customers.length]!;
  const story = id === 123 ? stories[3] : stories[id % stories.length]!;
  const lines = [{ sku: story.length === 1 ? "desk" : "lamp", quantity: 2 + (id % 3) }];
  const email = `${customer}@${id % 23 === 1 ? "bounces." : ""}example.com`;
  await withContext({ actor: { id: customer } }, () => dataSource.manager.save(Order, { customer, email, lines }));
  for (const event of story) {
    now += 11 * MINUTE;
    const role = event === "pay" ? "payments" : event === "submit" || event === "cancel" ? "customer" : "manager";
    const actor = { id: { payments: "payments", manager: "mia", customer }[role], role };
    const metadata = event === "submit" ? { channel: "web" } : undefined;
    await withContext({ actor, reason: reasons[event], metadata }, () =>
      guard.machine(Order, "status", orderStatus).fire(id, event),
    );
  }
  if (story.at(-1) === "submit") await threads.start("approval", { subject: id });
  if (story.length < 3) return;
  const method = ["card", "card", "invoice", "card", "card", "card", "expired card"][id % 7]!;
  const payment = { orderId: id, amount: lines[0]!.quantity * 4000, method, riskScore: (id * 37) % 90 };
  await withContext({ actor: { id: customer }, reason: `Order ${id}` }, async () => {
    await threads.start("checkout", { subject: (await dataSource.manager.save(Payment, payment)).id });
  });
}

async function main() {
  rmSync(location, { force: true });
  mkdirSync(dirname(location), { recursive: true });
  await dataSource.setOptions({ synchronize: true }).initialize();

  // Nothing handles "tracking", so those messages stay due.
  workers.handle<{ to: string }>("receipt", ({ payload }) => {
    if (!payload.to.includes("bounces")) return;
    throw new Error(`The mail server refused ${payload.to}`, { cause: new Error("550 5.1.1 No such mailbox") });
  });

  for (let id = 1; id <= ORDERS; id++) {
    now = start + (id - 1) * MINUTES_APART * MINUTE;
    await placeOrder(id);
    await workers.runDue();
  }
  for (const [at, name] of ["Pen", "Lamp", "Desk", "Chair", "Shelf", "Rug"].entries()) {
    const { id } = await dataSource.manager.save(Product, { name, quantity: 10, price: 900 });
    for (const to of (["pending", "approved"] as const).slice(0, at % 3)) {
      await guard.machine(Product, "status").transition(id, to);
    }
  }
  for (const [at, amount] of [40, 250, 80, 600].entries()) {
    await threads.start("refund", { id: `refund-${at + 1}`, input: { orderId: 11 * (at + 1), amount } });
  }
  await workers.runDue();

  // What an older release left behind, for `audit` to find.
  await dataSource.query("UPDATE product SET status = 'on_hold' WHERE name = 'Rug'");
  await dataSource.sqljsManager.saveDatabase(location);
  await dataSource.destroy();
}

void main();
