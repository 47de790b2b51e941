// Builds dist/: declarations by tsc, and one CommonJS file for each entry point, with the code that they share in
// chunks. Node takes far longer to find and open a hundred small files than to run them.
import { spawnSync } from "node:child_process";
import {
  chmodSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  writeFileSync,
} from "node:fs";
import { isAbsolute } from "node:path";
import { fileURLToPath } from "node:url";
import { build } from "rolldown";

process.chdir(fileURLToPath(new URL("..", import.meta.url)));
mkdirSync(".tmp", { recursive: true });
const out = mkdtempSync(".tmp/dist-");
process.on("exit", () => rmSync(out, { recursive: true, force: true }));

const { status } = spawnSync(`npx tsc -p tsconfig.build.json --emitDeclarationOnly --outDir ${out}`, {
  stdio: "inherit",
  shell: true,
});

const { typesVersions } = JSON.parse(readFileSync("package.json", "utf8"));
const entries = [
  "index",
  "cli/bin",
  "cli/index",
  "flows/internal",
  ...Object.keys(typesVersions["*"]).map((folder) => `${folder}/index`),
];
const isPackage = (id, importer) =>
  importer !== undefined && !id.startsWith("@oxc-project/") && !id.startsWith(".") && !isAbsolute(id);
const common = {
  platform: "node",
  tsconfig: "tsconfig.build.json",
  // Otherwise a folder's door would bring in all of that folder, and the peers that it loads.
  treeshake: { moduleSideEffects: (_id, isExternal) => isExternal },
  preserveEntrySignatures: "strict",
};
await build({
  ...common,
  input: Object.fromEntries(entries.map((name) => [name, `src/${name}.ts`])),
  external: isPackage,
  // An error's name is its class's, and TypeORM names an entity after its class.
  output: {
    dir: out,
    format: "cjs",
    strict: true,
    keepNames: true,
    comments: false,
    chunkFileNames: "shared/[name].js",
    codeSplitting: {
      groups: [
        { name: "base", test: /src.(base|graph).(?!hash)/, priority: 1 },
        { name: "flows", test: /src.flows.(?!index|internal)/ },
      ],
    },
  },
});

// @langchain/core has classes and types of its own in each module format, and `/langgraph` must use the application's.
// So that layer alone is built again as an ES module, over the one CommonJS engine.
const oneEngine = {
  name: "one-engine",
  resolveId(id) {
    const door = id.endsWith("/invalid-argument-error") ? "index" : /\/flows\/(index|internal)$/.exec(id)?.[1];
    return door && { id: `../flows/${door}.js`, external: true };
  },
};
await build({
  ...common,
  input: "src/langgraph/index.ts",
  external: isPackage,
  plugins: [oneEngine],
  output: { file: `${out}/langgraph/index.mjs`, format: "esm", keepNames: true },
});
for (const name of readdirSync(`${out}/langgraph`, { recursive: true, encoding: "utf8" }).filter((path) =>
  path.endsWith(".d.ts"),
)) {
  const path = `${out}/langgraph/${name}`;
  const withExtension = (_all, id) => `"${id}.${id.includes("/flows/") ? "js" : "mjs"}"`;
  writeFileSync(path.replace(/ts$/, "mts"), readFileSync(path, "utf8").replace(/"(\.\.?\/[^"]+)"/g, withExtension));
}

for (const path of [out, `${out}/cli/bin.js`]) chmodSync(path, 0o755);
rmSync("dist", { recursive: true, force: true });
renameSync(out, "dist");
process.exitCode = status ?? 1;
