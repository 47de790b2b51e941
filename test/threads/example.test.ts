import { execFile } from "node:child_process";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { promisify } from "node:util";
import { expect, onTestFinished, test } from "vitest";

/** Gives a function that runs one command on a new shop, and gives its lines. */
function newShop(settings = {}) {
  const directory = mkdtempSync(join(tmpdir(), "fulfilment-"));
  onTestFinished(() => rmSync(directory, { recursive: true }));
  const env = { ...process.env, ...settings, SHOP_FILE: join(directory, "shop.sqlite") };
  return async (...args: string[]) =>
    (
      await promisify(execFile)(process.execPath, ["--import", "tsx", "examples/fulfilment/main.ts", ...args], { env })
    ).stdout
      .trim()
      .split("\n");
}

test("the fulfilment example stops for an approval, and goes on in the next process", async () => {
  const shop = newShop();
  expect(await shop("order", "2500")).toEqual(["order 1: asked for an approval", "order 1 is review (waiting)"]);
  expect(await shop("approve", "1", "ann")).toEqual([
    "order 1: approved by ann",
    "order 1: receipt for 2500",
    "shipment 1: sent",
    "order 1 is shipping (waiting)",
    "shipment 1 is sent (waiting)",
  ]);
  expect(await shop("deliver", "1")).toEqual([
    "shipment 1: delivered",
    "order 1 is completed (finished)",
    "shipment 1 is delivered (finished)",
  ]);
});

test("the fulfilment example cancels an order that nobody approves in time", async () => {
  const shop = newShop({ SHOP_REVIEW_MS: "0" });
  expect((await shop("order", "4000")).at(-1)).toBe("order 1 is cancelled (finished)");
});
