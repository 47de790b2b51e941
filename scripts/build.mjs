// Compiles src/ into an empty dist/, so that no output of a deleted file is shipped.
import { spawnSync } from "node:child_process";
import { rmSync } from "node:fs";
import { fileURLToPath } from "node:url";

process.chdir(fileURLToPath(new URL("..", import.meta.url)));
rmSync("dist", { recursive: true, force: true });
process.exit(spawnSync("npx tsc -p tsconfig.build.json", { stdio: "inherit", shell: true }).status ?? 1);
