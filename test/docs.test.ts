import { execFile } from "node:child_process";
import { existsSync, mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { promisify } from "node:util";
import { afterAll, describe, expect, test } from "vitest";

// A page's `ts` blocks are one program, top to bottom. It must compile, run, and print each `text` block, in order.
const run = promisify(execFile);
const pages = ["README.md", ...readdirSync("docs").map((name) => `docs/${name}`)].filter(
  (page) => page.endsWith(".md") && existsSync(page),
);
const blocks = (page, language) =>
  [...readFileSync(page, "utf8").matchAll(/^```(\w*)\n(.*?)^```$/gms)]
    .filter((m) => m[1] === language)
    .map((m) => m[2]);

mkdirSync(".tmp", { recursive: true });
const folder = mkdtempSync(".tmp/docs-");
afterAll(() => rmSync(folder, { recursive: true }));

/** Imports stay on top; the rest may use `await`. */
function programOf(page) {
  const imports: string[] = [];
  const body = blocks(page, "ts")
    .join("\n")
    .replace(/^import [^;]*;$/gm, (line) => (imports.push(line), ""));
  return `${imports.join("\n")}\nexport const done = (async () => {\n${body}\n})();\n`;
}

describe.each(pages)("%s", (page) => {
  test("links only to files that exist", () => {
    const links = [...readFileSync(page, "utf8").matchAll(/\]\((?!https?:|#)([^)#\s]+)[^)]*\)/g)].map((m) => m[1]);
    expect(links.filter((link) => !existsSync(join(dirname(page), link)))).toEqual([]);
  });

  if (blocks(page, "ts").length === 0) return;

  test("has examples that compile, run and print what it shows", async () => {
    const home = join(folder, page.replace(/\W/g, "-"));
    const tsconfig = join(home, "tsconfig.json");
    mkdirSync(home);
    writeFileSync(join(home, "page.ts"), programOf(page));
    writeFileSync(
      tsconfig,
      JSON.stringify({ extends: "../../../tsconfig.json", include: ["page.ts", "../../../src"] }),
    );

    const compiled = await run("node_modules/.bin/tsc", ["-p", tsconfig]).catch((failure) => failure);
    expect(compiled.stdout + compiled.stderr).toBe("");

    const env = { ...process.env, NO_COLOR: "1", FORCE_COLOR: undefined, TSX_TSCONFIG_PATH: tsconfig };
    let { stdout } = await run(process.execPath, ["--import", "tsx", join(home, "page.ts")], { env });
    for (const shown of blocks(page, "text")) {
      expect(stdout).toContain(shown);
      stdout = stdout.slice(stdout.indexOf(shown) + shown.length);
    }
  });
});
