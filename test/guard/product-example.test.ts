import { execSync } from "node:child_process";
import { withContext } from "model-state-graph";
import { expect, onTestFinished, test } from "vitest";
import { openStore } from "../../examples/product/open-store";

test("the example prints its graph, an accepted save, two refusals and a race", () => {
  const output = execSync("npm start", { encoding: "utf8" });
  expect(output).toContain("pending -> approved, rejected, cancelled");
  expect(output.match(/accepted|(?<=\[)\w+|won|lost with \w+/g)).toEqual([
    "accepted",
    "daily_limit",
    "approval_required",
    "invalid_transition",
    "invalid_transition",
    "won",
    "lost with WriteConflictError",
  ]);
  expect(output).toContain("Cannot transition from 'draft' to 'approved'. Allowed transitions: pending, cancelled");
  expect(output).toContain("Lamp: quantity 30, price 5500, approved\n  Desk: quantity 3, price 25000, draft");
});

test("the example's rules", async () => {
  const { dataSource, products, approvals } = await openStore();
  onTestFinished(() => dataSource.destroy());
  const { id } = await products.save({ name: "Lamp", quantity: 10, minimumStock: 5, price: 1000 });
  const codes = (values) =>
    products.update(id, values).then(
      () => [],
      (error) => error.violations.map(({ code }) => code),
    );

  expect(await codes({ quantity: -1 })).toEqual(["negative_quantity", "minimum_stock"]);
  expect([await codes({ quantity: 111 }), await codes({ quantity: 110 }), await codes({ quantity: 5 })]).toEqual([
    ["daily_limit"],
    [],
    [],
  ]);

  expect([await codes({ price: 1200 }), await codes({ price: 800 })]).toEqual([
    ["approval_required"],
    ["approval_required"],
  ]);
  approvals.approve(id, 1200);
  expect([await codes({ price: 1200 }), await codes({ price: 1439 })]).toEqual([[], []]);
  expect(await withContext({ actor: { id: 1, isAdmin: true } }, () => codes({ price: 0 }))).toEqual(["too_small"]);
  expect([await codes({ category: "free", price: 0 }), await codes({ category: "standard" })]).toEqual([
    [],
    ["too_small", "approval_required"],
  ]);

  for (const status of ["pending", "approved"]) expect(await codes({ status })).toEqual([]);
  expect([await codes({ status: "shipped" }), await codes({ status: "shipped", trackingNumber: "1Z" })]).toEqual([
    ["tracking_number_required"],
    [],
  ]);
});
