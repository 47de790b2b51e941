import { writeFileSync } from "node:fs";
import { resolve } from "node:path";
import { build } from "rolldown";
import { expect, test } from "vitest";
import { run, scratchFolder } from "../docs/compile";

const folder = scratchFolder();

test("a zod state works in a program that is bundled as an ES module", async () => {
  const [input, file] = [resolve(folder, "program.ts"), resolve(folder, "bundle.mjs")];
  writeFileSync(
    input,
    `import { z } from "zod";
    import { START, StateGraph } from "../../src/flows/index";
    const graph = new StateGraph(z.object({ count: z.number() })).addNode("add", ({ count }) => ({ count: count + 1 }));
    console.log((await graph.addEdge(START, "add").compile().invoke({ count: 1 })).count === 2 ? "ran" : "wrong");`,
  );
  await build({
    input,
    platform: "node",
    external: /^(zod|@langchain)/,
    logLevel: "silent",
    output: { file, format: "esm" },
  });
  expect((await run(process.execPath, [file])).stdout).toBe("ran\n");
});
