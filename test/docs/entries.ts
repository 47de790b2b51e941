import { readFileSync } from "node:fs";

export const manifest = JSON.parse(readFileSync("package.json", "utf8"));

/** The entry points, as `.` and `./flows`. */
export const entries = Object.keys(manifest.exports).filter((path) => !/[*]|\.json$/.test(path));

/** What an entry point exports, by its report. `kind` is a pattern, such as `function`. */
export function exportsOf(entry, kind = "\\w+") {
  const report = readFileSync(`api/${entry === "." ? "index" : entry}.api.md`, "utf8");
  const found = report.matchAll(new RegExp(`^export (?:abstract )?(?:${kind}) (\\w+)`, "gm"));
  return [...new Set([...found].map(([, name]) => name))];
}
