import { execFile } from "node:child_process";
import { existsSync, mkdirSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { promisify } from "node:util";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { blocks, pages, textOf } from "./pages";

// A page's `ts` blocks are one program, top to bottom. It must compile against the built package, run, and print each
// `text` block, in order.
const run = promisify(execFile);

mkdirSync(".tmp", { recursive: true });
const folder = mkdtempSync(".tmp/docs-");
afterAll(() => rmSync(folder, { recursive: true }));

const nameOf = (page) => page.replace(/\W/g, "-");

/** Imports stay on top; the rest may use `await`. */
function programOf(page) {
  const imports: string[] = [];
  const body = blocks(page, "ts")
    .join("\n")
    .replace(/^import [^;]*;$/gm, (line) => (imports.push(line), ""));
  return `${imports.join("\n")}\nexport const done = (async () => {\n${body}\n})();\n`;
}

let compilerOutput: string;
beforeAll(async () => {
  for (const page of pages) writeFileSync(join(folder, `${nameOf(page)}.ts`), programOf(page));
  const compilerOptions = { rootDir: ".", outDir: "out", declaration: false };
  const tsconfig = { extends: "../../tsconfig.build.json", compilerOptions, include: ["*.ts"] };
  writeFileSync(join(folder, "tsconfig.json"), JSON.stringify(tsconfig));
  const { stdout, stderr } = await run("node_modules/.bin/tsc", ["-p", folder]).catch((failure) => failure);
  compilerOutput = stdout + stderr;
});

test("the examples compile", () => expect(compilerOutput).toBe(""));

describe.each(pages)("%s", (page) => {
  test("links only to files and headings that exist", () => {
    const anchors = (path) =>
      [...textOf(path).matchAll(/^#+ (.*)$/gm)].map(([, title]) =>
        title!
          .toLowerCase()
          .replace(/[^\w -]/g, "")
          .replaceAll(" ", "-"),
      );
    const broken = [...textOf(page).matchAll(/\]\((?!https?:)([^)#\s]*)(?:#([^)]*))?\)/g)].filter(
      ([, file, anchor]) => {
        const path = file ? join(dirname(page), file) : page;
        return !existsSync(path) || (anchor && !anchors(path).includes(anchor));
      },
    );
    expect(broken.map(([link]) => link)).toEqual([]);
  });

  if (blocks(page, "ts").length + blocks(page, "text").length === 0) return;

  test("has examples that run, and print what it shows", async () => {
    const env = { ...process.env, NO_COLOR: "1", FORCE_COLOR: undefined };
    let { stdout } = await run(process.execPath, [join(folder, "out", `${nameOf(page)}.js`)], { env });
    for (const shown of blocks(page, "text")) {
      expect(stdout).toContain(shown);
      stdout = stdout.slice(stdout.indexOf(shown) + shown.length);
    }
  });
});
