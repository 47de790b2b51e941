import { execFile } from "node:child_process";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { promisify } from "node:util";
import { expect, onTestFinished, test } from "vitest";

test("the fulfilment example stops for an approval, and goes on in the next process", async () => {
  const directory = mkdtempSync(join(tmpdir(), "fulfilment-"));
  onTestFinished(() => rmSync(directory, { recursive: true }));
  const env = { ...process.env, SHOP_FILE: join(directory, "shop.sqlite") };
  const shop = async (...args: string[]) =>
    (
      await promisify(execFile)(process.execPath, ["--import", "tsx", "examples/fulfilment/main.ts", ...args], { env })
    ).stdout
      .trim()
      .split("\n");

  expect(await shop("order", "2500")).toEqual(["order 1: asked for an approval", "order 1 is review (waiting)"]);
  expect(await shop("approve", "1", "ann")).toEqual([
    "order 1: approved by ann",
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
