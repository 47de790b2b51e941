import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { join } from "node:path";
import { promisify } from "node:util";
import { expect, onTestFinished, test } from "vitest";
import { scratch } from "../cli/command";
import { readerAt } from "./reader";

const { folder } = scratch();

test("the example's times agree, and its actions work", async () => {
  const env = { ...process.env, INSPECT_DATABASE: join(folder, "example.sqlite"), PORT: "0" };
  await promisify(execFile)(process.execPath, ["--import", "tsx", "examples/inspect/seed.ts"], { env });
  const server = spawn(process.execPath, ["--import", "tsx", "examples/inspect/with-actions.ts"], { env });
  onTestFinished(() => void server.kill());
  const get = readerAt(/(http\S+)\//.exec(String(await once(server.stdout, "data")))![1]!);

  const page = await get("?view=row&graph=Payment.status&id=38");
  const timesIn = (card) =>
    page
      .card(card)
      .match(/[\d-]{10} [\d:]{8} UTC/g)!
      .map(Date.parse);
  const [authorized] = timesIn("Timeline");
  expect(timesIn("Threads")).toEqual([authorized, authorized]);
  expect(timesIn("Timers and messages")).toEqual([authorized! + 7 * 86_400_000]);
  expect(Date.now() - authorized!).toBeGreaterThan(86_400_000);

  const { location } = await (await get.open(page.buttons.get("Fire void")!))();
  expect((await get(location)).card("Timeline")).toContain("authorized → voided void mia Ticket 7");
});
