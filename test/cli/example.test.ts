import { exec, execFile } from "node:child_process";
import { chmodSync, readdirSync, readFileSync } from "node:fs";
import { join, resolve } from "node:path";
import { promisify } from "node:util";
import { beforeAll, expect, onTestFinished, test, vi } from "vitest";
import { blocks } from "../docs/pages";
import { BIN, launch, scratch } from "./command";

const { folder, write } = scratch();

beforeAll(async () => {
  vi.stubEnv("INSPECT_DATABASE", join(folder, "example.sqlite"));
  await promisify(execFile)(process.execPath, ["--import", "tsx", "examples/inspect/seed.ts"]);
});

test.skipIf(process.platform !== "linux")(
  "the manual's commands run on the example, and print what it shows",
  async () => {
    write("src/data-source.ts", `export * from ${JSON.stringify(resolve("examples/inspect/data-source"))};`);
    write("tsconfig.json", JSON.stringify({ extends: resolve("tsconfig.build.json"), include: [resolve("examples")] }));
    // Stand-ins for npx, which would look for the package in the registry, and for a browser, which ends `inspect`.
    chmodSync(write("bin/npx", `#!/bin/sh\nshift; exec "${process.execPath}" "${BIN}" "$@"`), 0o755);
    chmodSync(write("bin/xdg-open", `#!/bin/sh\necho "$1" > opened; sleep 0.2; kill -INT $PPID`), 0o755);
    const env = { ...process.env, PATH: `${folder}/bin:${process.env.PATH}` };

    let printed = "";
    for (const line of blocks("docs/cli.md", "sh").join("").trim().split("\n")) {
      const {
        code = 0,
        stdout,
        stderr,
      } = await promisify(exec)(line, { cwd: folder, env }).catch((failure) => failure);
      expect(code, `${line}\n${stdout}${stderr}`).toBe(line.includes(" audit ") ? 1 : 0);
      printed += stdout;
    }
    for (const shown of blocks("docs/cli.md", "console")) expect(printed).toContain(shown);
    expect(readFileSync(join(folder, "order.svg"), "utf8")).toContain("<svg");
    expect(readdirSync(join(folder, "src/migrations"))).toEqual([expect.stringMatching(/^\d+-StatusTriggers\.ts$/)]);
    expect(readFileSync(join(folder, "opened"), "utf8")).toMatch(/^http:\/\/127\.0\.0\.1:/);
  },
);

test("the example has a stuck order, which is explained even without Graphviz", async () => {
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
