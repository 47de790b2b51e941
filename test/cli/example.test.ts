import { execFile } from "node:child_process";
import { join } from "node:path";
import { promisify } from "node:util";
import { expect, onTestFinished, test, vi } from "vitest";
import { launch, scratch } from "./command";

const { folder, write } = scratch();

test("the example has a stuck order, which is explained even without Graphviz", async () => {
  vi.stubEnv("INSPECT_DATABASE", join(folder, "example.sqlite"));
  await promisify(execFile)(process.execPath, ["--import", "tsx", "examples/inspect/seed.ts"]);
  const withoutGraphviz = write(
    "without-graphviz.cjs",
    `const Module = require("node:module"), load = Module._load;
    Module._load = (request, ...rest) => load(request.replace("@viz-js/viz", "./not-installed"), ...rest);`,
  );
  const args = ["inspect", "-d", "examples/inspect/data-source.ts", "--port", "0"];
  const { child, output } = launch(args, { node: ["-r", withoutGraphviz] });
  onTestFinished(() => void child.kill());
  const url = await vi.waitFor(() => /http\S+/.exec(output.stdout)![0], { timeout: 100_000 });
  const html = await (await fetch(`${url}?view=row&graph=Order.status&id=123`)).text();
  expect(html).toContain("This needs the role manager");
  expect(html).toContain("npm install @viz-js/viz");
});
