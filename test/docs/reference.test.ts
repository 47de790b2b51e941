import { readdirSync, readFileSync } from "node:fs";
import { createRequire } from "node:module";
import { expect, test } from "vitest";
import { entries, exportsOf, manifest } from "./entries";
import { allBlocks, blocks, pages, textOf } from "./pages";

const source = readdirSync("src", { recursive: true, encoding: "utf8" })
  .filter((path) => path.endsWith(".ts") && !path.startsWith("cli"))
  .map((path) => readFileSync(`src/${path}`, "utf8"))
  .join("\n");
const firstGroups = (text, pattern) => [...new Set([...text.matchAll(pattern)].map((match) => match[1]))];

test.each(entries)("the manual names every export of %s", (entry) => {
  const manual = pages.map(textOf).join("\n");
  const names = exportsOf(entry);
  expect(names).not.toEqual([]);
  expect(names.filter((name) => !new RegExp(`\\b${name}\\b`).test(manual))).toEqual([]);
});

test("the errors page lists every exported error class, and no other", () => {
  const load = createRequire(import.meta.url);
  const { ModelStateGraphError } = load(manifest.name);
  const exported = entries
    .flatMap((entry) => Object.entries<any>(load(manifest.name + entry.slice(1))))
    .filter(([, value]) => value?.prototype instanceof ModelStateGraphError)
    .map(([name]) => name);
  const listed = firstGroups(textOf("docs/errors.md"), /^(?:\||##) `([A-Z]\w+)`/gm);
  expect(new Set(exported)).toEqual(new Set([...listed, "BusinessRuleViolationError"]));
});

test("the errors page lists every code that is thrown, and no other", () => {
  const rows = textOf("docs/errors.md").match(/^\|.*/gm)!;
  const listed = rows.flatMap((row) => firstGroups(row.split("|").slice(0, -3).join(), /`([a-z_]+)`/g));
  const thrown = firstGroups(source, /(?:super|new SetupError|new ModelStateGraphError)\(\s*"([a-z_]+)",/g);
  expect(thrown.filter((code) => !listed.includes(code))).toEqual([]);
  expect(listed.filter((code) => !source.includes(`"${code}"`))).toEqual([]);
});

test("every file that the architecture page names exists", () => {
  const files = readdirSync("src", { recursive: true, encoding: "utf8" }).map(
    (path) => `/${path.replaceAll("\\", "/")}`,
  );
  const [guide] = textOf("docs/architecture.md").split("## Stored formats");
  const named = firstGroups(guide, /`(?!test\/)([\w/-]+\.ts)`/g);
  expect(named.length).toBeGreaterThan(20);
  expect(named.filter((name) => !files.some((path) => path.endsWith(`/${name}`)))).toEqual([]);
});

test("every code block is one that a test runs, but for the architecture's diagram", () => {
  const others = pages.flatMap((page) =>
    allBlocks(textOf(page))
      .filter(({ language }) => language !== "ts" && language !== "text")
      .map(({ language }) => `${page} ${language}`.trim()),
  );
  // test/cli/example.test.ts runs the blocks of cli.md.
  expect(new Set(others)).toEqual(
    new Set(["README.md sh", "docs/tutorial.md json", "docs/architecture.md", "docs/cli.md sh", "docs/cli.md console"]),
  );
  // One is this run, and test/guard/product-example.test.ts runs the other.
  expect(firstGroups(blocks("README.md", "sh").join(""), /^(\S.*?) *(?:#.*)?$/gm)).toEqual(["npm start", "npm test"]);
});
