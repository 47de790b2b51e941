import { existsSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { beforeAll, describe, expect, test } from "vitest";
import { compile, programOf, run, scratchFolder } from "./compile";
import { blocks, blocksIn, pages, textOf } from "./pages";

// A page's `ts` blocks are one program, top to bottom. It must compile against the built package, run, and print each
// `text` block, in order.
const folder = scratchFolder();
const env = { ...process.env, NO_COLOR: "1", FORCE_COLOR: undefined };
const nameOf = (page) => page.replace(/\W/g, "-");

let compilerOutput: string;
beforeAll(async () => {
  for (const page of pages) writeFileSync(join(folder, `${nameOf(page)}.ts`), programOf(blocks(page, "ts").join("\n")));
  compilerOutput = await compile(folder);
});

test("the examples compile", () => expect(compilerOutput).toBe(""));

describe.each([...pages, "test/README.md"])("%s", (page) => {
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
    let { stdout } = await run(process.execPath, [join(folder, "out", `${nameOf(page)}.js`)], { env });
    for (const shown of blocks(page, "text")) {
      expect(stdout).toContain(shown);
      stdout = stdout.slice(stdout.indexOf(shown) + shown.length);
    }
  });
});

describe("in the project that the tutorial sets up", () => {
  const project = scratchFolder();
  beforeAll(() => writeFileSync(join(project, "tsconfig.json"), blocks("docs/tutorial.md", "json")[0]));
  const [imports, ...recipes] = textOf("docs/recipes.md").split(/^## /m);

  test.each([
    ["The tutorial", textOf("docs/tutorial.md")],
    ...recipes.map((recipe) => [recipe.split("\n")[0], imports + recipe]),
  ])("%s runs by itself, and prints exactly what it shows", async (_title, text) => {
    const installed = /`npm install ([^`]+)`/.exec(textOf("docs/tutorial.md"))![1].split(" ");
    const program = blocksIn(text, "ts").join("\n");
    const needed = [...program.matchAll(/ from "(?!node:)([^"/]+)/g)].map(([, name]) => name);
    expect(installed).toEqual(expect.arrayContaining(needed));

    writeFileSync(join(project, "app.mts"), program);
    const { stdout } = await run(process.execPath, ["--import", "tsx", "app.mts"], { env, cwd: project });
    expect(stdout).toBe(blocksIn(text, "text").join(""));
  });
});
