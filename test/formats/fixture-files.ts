import { createHash } from "node:crypto";
import { readdirSync, readFileSync, statSync } from "node:fs";
import { join, resolve } from "node:path";

const ROOT = resolve("test/formats");

/** A trigger's body has semicolons too, so a statement ends with an empty line. */
export const STATEMENT_END = ";\n\n";

export const folderOf = (version: string) => join(ROOT, version);
export const versions = () => readdirSync(ROOT).filter((name) => /^\d+$/.test(name));

/** Of the names and contents of all files of a version. */
export function checksumOf(version: string): string {
  const folder = folderOf(version);
  const names = readdirSync(folder, { recursive: true, encoding: "utf8" }).map((name) => name.replaceAll("\\", "/"));
  const files = names.sort().filter((name) => statSync(join(folder, name)).isFile());
  const contents = files.map((name) => [name, readFileSync(join(folder, name), "base64")]);
  return createHash("sha256").update(JSON.stringify(contents)).digest("hex");
}
