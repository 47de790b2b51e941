import { copyFileSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { compile, programOf, scratchFolder } from "./compile";
import { entries, exportsOf, manifest } from "./entries";

const files = readdirSync("src", { recursive: true, encoding: "utf8" })
  .filter((path) => path.endsWith(".ts"))
  .map((path) => ({ path: path.replaceAll("\\", "/"), text: readFileSync(`src/${path}`, "utf8") }));

/** An example is a fenced block, or else all up to the next tag. `owner` is the line below its comment. */
const examples = files.flatMap(({ path, text }) =>
  [...text.matchAll(/\/\*\*(.*?)\*\/(?=\s*(.*?)\n)/gs)].flatMap(([, comment, owner]) =>
    comment
      .replace(/^ *\* ?/gm, "")
      .split("@example")
      .slice(1)
      .map((rest) => ({ path, owner, code: /```\w*\n(.*?)```/s.exec(rest)?.[1] ?? rest.split(/^@[a-z]/m)[0] })),
  ),
);

const preamble = readFileSync("test/docs/preamble.ts", "utf8");
const shared = [...preamble.matchAll(/^export (?:declare \w+ (\w+)|(?:type )?\{ (.*) \})/gm)].flatMap(
  ([, name, list]) => name ?? list.split(", "),
);
const namesOf = (entry) => exportsOf(entry).map((name) => [name, manifest.name + entry.slice(1)] as const);
const everyName = [...entries.toReversed().flatMap(namesOf), ...shared.map((name) => [name, "./preamble"] as const)];

/** Imports each name that an example has not imported itself. Its own entry point comes first. */
function withImports({ path, code }) {
  const own = entries.filter((entry) => path.startsWith(`${entry.slice(2)}/`)).flatMap(namesOf);
  const wordsOf = (text) => new Set(text.match(/\w+/g));
  const [used, imported] = [wordsOf(code), wordsOf(code.match(/^import .*? from/gms)?.join(" ") ?? "")];
  const imports = [...new Map([...everyName, ...own])]
    .filter(([name]) => used.has(name) && !imported.has(name))
    .map(([name, from]) => `import { ${name} } from "${from}";\n`);
  return imports.join("") + code.replace(/^export (default )?/gm, "");
}

const folder = scratchFolder();

test("every @example compiles", async () => {
  expect(examples).toHaveLength(files.flatMap(({ text }) => text.match(/@example/g) ?? []).length);
  copyFileSync("test/docs/preamble.ts", join(folder, "preamble.ts"));
  for (const [at, example] of examples.entries())
    writeFileSync(join(folder, `${example.path.replace(/\W/g, "-")}-${at}.ts`), programOf(withImports(example)));
  expect(await compile(folder)).toBe("");
});

const shown = examples.map(({ owner }) => /^export (?:async )?\w+ (\w+)/.exec(owner)?.[1]);

test.each([
  ...[".", "./threads", "./workers", "./http", "./nestjs", "./testing", "./inspector"].map((one) => [
    one,
    "function|const",
  ]),
  ["./flows", "function"],
  ["./langgraph", "function"],
])("every export of %s that is a %s has an @example", (entry, kinds) => {
  expect(exportsOf(entry, kinds).filter((name) => !shown.includes(name))).toEqual([]);
});
