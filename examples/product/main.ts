import { InvalidModelError } from "model-state-graph";
import { openStore } from "./open-store";
import { productStatus } from "./status/product-status";

async function show(write: Promise<unknown>) {
  try {
    await write;
    console.log("  accepted");
  } catch (error) {
    if (!(error instanceof InvalidModelError)) throw error;
    for (const { entityName, entityId, field, code, message } of error.violations) {
      console.log(`  refused: ${entityName} ${String(entityId)}, ${field} [${code}] ${message}`);
    }
  }
}

async function main() {
  const { dataSource, products } = await openStore();
  const load = (id: number) => products.findOneByOrFail({ id });

  console.log("The status graph");
  for (const state of productStatus.states) {
    console.log(`  ${state} -> ${productStatus.neighbors(state).join(", ") || "(end)"}`);
  }

  const lamp = await products.save(products.create({ name: "Lamp", quantity: 10, price: 5000 }));
  await products.insert({ name: "Desk", quantity: 3, price: 25_000 });

  console.log("\nsave(): 20 more lamps, 10% dearer, from draft to pending");
  await show(products.save(products.merge(lamp, { quantity: 30, price: 5500, status: "pending" })));

  console.log("\nsave(): 470 more lamps, at twice the price, from pending to delivered");
  await show(products.save(products.merge(lamp, { quantity: 500, price: 11_000, status: "delivered" })));

  console.log("\nupdate(): approve every product, though the desk is a draft");
  await show(products.update({ category: "standard" }, { status: "approved" }));

  console.log("\nA race: two reviewers load the pending lamp, and save at the same moment");
  const copies = await Promise.all([load(lamp.id), load(lamp.id)]);
  const verdicts = ["approved", "rejected"] as const;
  const results = await Promise.allSettled(
    copies.map((copy, at) => products.save(products.merge(copy, { status: verdicts[at] }))),
  );
  results.forEach((result, at) => {
    console.log(`  ${verdicts[at]}: ${result.status === "fulfilled" ? "won" : `lost with ${String(result.reason)}`}`);
  });

  console.log("\nThe table");
  for (const { name, quantity, price, status } of await products.find()) {
    console.log(`  ${name}: quantity ${quantity}, price ${price}, ${status}`);
  }
  await dataSource.destroy();
}

void main();
