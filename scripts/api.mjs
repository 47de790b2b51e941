// Writes api/, one report of the public types for each entry point. With --check it only compares, and fails on a change.
import { existsSync, mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { resolve } from "node:path";
import { fileURLToPath } from "node:url";
import { CompilerState, Extractor, ExtractorConfig } from "@microsoft/api-extractor";

process.chdir(fileURLToPath(new URL("..", import.meta.url)));
const drafts = resolve(".tmp/api");
mkdirSync(drafts, { recursive: true });

const entries = Object.entries(JSON.parse(readFileSync("package.json", "utf8")).exports)
  .filter(([path, { types }]) => types && !path.includes("*"))
  .map(([path, { types }]) => ({ name: path === "." ? "index" : path.slice(2), types: resolve(types) }));

const silent = { logLevel: "none", addToApiReportFile: false };
const configOf = ({ name, types }) =>
  ExtractorConfig.prepare({
    packageJsonFullPath: resolve("package.json"),
    configObject: {
      projectFolder: resolve(),
      mainEntryPointFilePath: types,
      newlineKind: "lf",
      compiler: {
        overrideTsconfig: {
          compilerOptions: { target: "es2023", module: "nodenext", strict: true, skipLibCheck: true, types: ["node"] },
          files: entries.map((entry) => entry.types),
        },
      },
      // A type that has no public name is still part of the signatures that use it.
      apiReport: {
        enabled: true,
        includeForgottenExports: true,
        reportFileName: name,
        reportFolder: drafts,
        reportTempFolder: `${drafts}/temp`,
      },
      messages: {
        compilerMessageReporting: { default: { logLevel: "error" } },
        extractorMessageReporting: { default: silent },
        tsdocMessageReporting: { default: silent },
      },
    },
  });

const compilerState = CompilerState.create(configOf(entries[0]));
for (const entry of entries) {
  const { errorCount } = Extractor.invoke(configOf(entry), {
    compilerState,
    localBuild: true,
    messageCallback: (message) => (message.handled = message.logLevel !== "error"),
  });
  if (errorCount > 0) process.exit(1);

  // Whether a member has a doc comment is no part of the API.
  const report = readFileSync(`${drafts}/${entry.name}.api.md`, "utf8").replace(
    /^ *\/\/ (@public( \(undocumented\))?|\(undocumented\)|\(No @packageDocumentation.*)\n/gm,
    "",
  );
  const path = `api/${entry.name}.api.md`;
  if (!process.argv.includes("--check")) {
    mkdirSync("api", { recursive: true });
    writeFileSync(path, report);
  } else if (!existsSync(path) || readFileSync(path, "utf8") !== report) {
    console.error(
      `The API differs from ${path}. Run "npm run api", and commit the difference if it breaks no program.`,
    );
    process.exitCode = 1;
  }
}
