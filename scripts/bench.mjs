// Runs bench/*.bench.ts against dist/, each in a process of its own. Arguments choose suites by name.
import { spawnSync } from "node:child_process";
import { readdirSync } from "node:fs";
import { cpus } from "node:os";
import { fileURLToPath } from "node:url";

process.chdir(fileURLToPath(new URL("..", import.meta.url)));
const suites = readdirSync("bench").flatMap((file) => file.match(/^(.+)\.bench\.ts$/)?.[1] ?? []);
const chosen = process.argv.length > 2 ? process.argv.slice(2) : suites;
const unknown = chosen.filter((name) => !suites.includes(name));
if (unknown.length > 0) {
  console.error(`No suite named ${unknown.join(", ")}. Suites: ${suites.join(", ")}`);
  process.exit(2);
}

console.log(`${cpus().length} × ${cpus()[0]?.model}, Node ${process.version}`);
for (const name of chosen) {
  const { status } = spawnSync(process.execPath, ["--expose-gc", "--import", "tsx", `bench/${name}.bench.ts`], {
    stdio: "inherit",
    env: { ...process.env, TSX_TSCONFIG_PATH: "bench/tsconfig.json" },
  });
  if (status !== 0) process.exitCode = 1;
}
