import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { dirname, join, resolve } from "node:path";
import { afterAll, expect } from "vitest";

export const BIN = resolve("dist/cli/bin.js");
export const SHOP = resolve("test/cli/fixtures/shop.cjs");

export interface Launch {
  /** Changes to the fixture shop. */
  shop?: object;
  bin?: string;
  node?: string[];
}

/** Starts the built command, on the TypeORM line of the test. */
export function launch(args: string[], { shop = {}, bin = BIN, node = [] }: Launch = {}) {
  const env = { ...process.env, NODE_OPTIONS: undefined, SHOP: JSON.stringify(shop) };
  const child = spawn(process.execPath, [...node, "-r", "./test/support/typeorm-line.cjs", bin, ...args], { env });
  const output = { stdout: "", stderr: "" };
  for (const name of ["stdout", "stderr"]) child[name].setEncoding("utf8").on("data", (text) => (output[name] += text));
  const ended = once(child, "close").then(([code]) => ({ code, ...output }));
  return { child, output, ended };
}

export const run = (args: string[], options?: Launch) => launch(args, options).ended;

export async function runJson(args: string[], options?: Launch) {
  const { code, stdout, stderr } = await run([...args, "--json"], options);
  expect(stdout, stderr).not.toBe("");
  return { code, ...JSON.parse(stdout) };
}

export async function expectWrongCall(args: string[], cause: string | RegExp, options?: Launch) {
  const { code, stdout, stderr } = await run(args, options);
  expect(stderr).toMatch(/^model-state-graph: [^\n]+\n$/);
  expect(stderr).toMatch(cause);
  expect({ code, stdout }).toEqual({ code: 2, stdout: "" });
}

/** A folder inside this package, from which "model-state-graph" is its build. */
export function scratch() {
  mkdirSync(".tmp", { recursive: true });
  const folder = resolve(mkdtempSync(".tmp/cli-"));
  afterAll(() => rmSync(folder, { recursive: true }));
  const write = (name: string, content: string | Buffer) => {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(join(folder, name), content);
    return join(folder, name);
  };
  write(
    "tsconfig.json",
    JSON.stringify({ compilerOptions: { experimentalDecorators: true, useDefineForClassFields: false } }),
  );
  return { folder, write };
}
