import { execFile } from "node:child_process";
import { promisify } from "node:util";
import { saverSuite } from "model-state-graph/testing";
import { expect, test } from "vitest";

// These run dist/, which `npm test` builds first.
const node = (...args) => promisify(execFile)(process.execPath, args).catch((failure) => failure);

test("the kit passes under Jest", async () => {
  const config = { testMatch: ["**/*.jest.cjs"], roots: ["test/testing/jest"], transform: {}, testTimeout: 60_000 };
  const { stdout, stderr } = await node("node_modules/jest/bin/jest.js", "--json", "--config", JSON.stringify(config));
  expect(JSON.parse(stdout), stderr).toMatchObject({ success: true, numPassedTests: 3 + saverSuite.length });
});

test.each(["http", "testing"])("/%s loads neither TypeORM, a framework nor a test runner", async (entry) => {
  const program = `require("model-state-graph/${entry}");
    console.log(Object.keys(require.cache).flatMap((path) => /node_modules.([^\\\\/]+)/.exec(path)?.[1] ?? []).join())`;
  const { stdout, stderr } = await node("-e", program);
  expect(stderr).toBe("");
  expect(
    stdout
      .trim()
      .split(",")
      .filter((name) => !["fastest-levenshtein", "ulid"].includes(name)),
  ).toEqual([]);
});
