import { execFile } from "node:child_process";
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { promisify } from "node:util";
import { afterAll } from "vitest";

export const run = promisify(execFile);

/** It lies inside the project, where the package's name leads to the build. */
export function scratchFolder() {
  mkdirSync(".tmp", { recursive: true });
  const folder = mkdtempSync(".tmp/docs-");
  afterAll(() => rmSync(folder, { recursive: true }));
  return folder;
}

/** Imports stay on top; the rest may use `await`. */
export function programOf(code) {
  const imports: string[] = [];
  const body = code.replace(/^import [^;]*;$/gm, (line) => (imports.push(line), ""));
  return `${imports.join("\n")}\nexport const done = (async () => {\n${body}\n})();\n`;
}

/** Compiles a folder's files into its `out`, and gives what the compiler says. */
export async function compile(folder) {
  const compilerOptions = { rootDir: ".", outDir: "out", declaration: false };
  const tsconfig = { extends: "../../tsconfig.build.json", compilerOptions, include: ["*.ts"] };
  writeFileSync(join(folder, "tsconfig.json"), JSON.stringify(tsconfig));
  const { stdout, stderr } = await run("node_modules/.bin/tsc", ["-p", folder]).catch((failure) => failure);
  return stdout + stderr;
}
