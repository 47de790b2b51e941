import { execFile } from "node:child_process";
import { copyFileSync, cpSync, mkdirSync, mkdtempSync, readFileSync, rmSync } from "node:fs";
import { symlinkSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { basename, join, resolve } from "node:path";
import { promisify } from "node:util";
import { afterAll, beforeAll, describe, expect, test } from "vitest";

const manifest = JSON.parse(readFileSync("package.json", "utf8"));
const home = mkdtempSync(join(tmpdir(), "state-graph-package-"));
const repository = join(home, "repository");
const tarball = join(repository, `${manifest.name}-${manifest.version}.tgz`);
afterAll(() => rmSync(home, { recursive: true }));

// `npm test` hands this project's settings and modules down, and a user's project has neither.
const env = Object.fromEntries(
  Object.entries({ ...process.env, NO_COLOR: "1" }).filter(
    ([name]) => !/^(npm_config_(ignore_scripts|local_prefix)|NODE_PATH|FORCE_COLOR)$/.test(name),
  ),
);

async function run(cwd, file, ...args) {
  const { stdout, stderr, code = 0 } = await promisify(execFile)(file, args, { cwd, env }).catch((failure) => failure);
  return { code, stdout, stderr };
}

async function succeed(cwd, file, ...args) {
  const { code, stdout, stderr } = await run(cwd, file, ...args);
  if (code !== 0) throw new Error(`${[file, ...args].join(" ")} ended with ${code}:\n${stdout}${stderr}`);
  return stdout;
}

/** The oldest versions that the peer's range allows, one for each line. */
const oldest = (peer) => manifest.peerDependencies[peer].match(/[\d.]+/g);
const pinned = (name) => `${name}@${manifest.devDependencies[name].slice(1)}`;
const compilers = { "5.4": "typescript-5", "7": "typescript-7" };

async function install(name, ...packages) {
  const folder = join(home, name);
  mkdirSync(folder);
  writeFileSync(join(folder, "package.json"), "{}");
  await succeed(folder, "npm", "install", "--no-audit", "--no-fund", "--prefer-offline", ...packages);
  return folder;
}

/** Compiles a program as CommonJS and as an ES module, and gives what each prints. */
async function compileAndRun(folder, program, typescript) {
  const files = ["cts", "mts"].map((extension) => `${program}.${extension}`);
  for (const file of files) copyFileSync(`test/package/consumer/${program}.ts`, join(folder, file));
  const compilerOptions = {
    target: "es2022",
    module: "nodenext",
    types: ["node"],
    strict: true,
    declaration: true,
    experimentalDecorators: true,
    emitDecoratorMetadata: true,
    outDir: typescript,
  };
  writeFileSync(join(folder, "tsconfig.json"), JSON.stringify({ compilerOptions, files }));
  const tsc = join(home, "compilers/node_modules", compilers[typescript], "bin/tsc");
  const { stdout, stderr } = await run(folder, process.execPath, tsc, "--pretty", "false");
  // Declaration files are checked too, but those of other packages are not ours to mend.
  const errors = (stdout + stderr)
    .split(/^(?=\S)/m)
    .filter((error) => !/^node_modules\/(?!model-state-graph)/.test(error));
  expect(errors.join("")).toBe("");
  return Promise.all(
    ["cjs", "mjs"].map((kind) => succeed(folder, process.execPath, `${typescript}/${program}.${kind}`)),
  );
}

beforeAll(async () => {
  const generated = new Set([".git", ".tmp", "dist", "node_modules"]);
  cpSync(".", repository, { recursive: true, filter: (path) => !generated.has(basename(path)) });
  const git = (...args) => succeed(repository, "git", "-c", "user.name=test", "-c", "user.email=test@invalid", ...args);
  await git("init");
  await git("add", ".");
  await git("commit", "--no-gpg-sign", "--no-verify", "-m", "The working tree");
  for (const modules of ["node_modules", "test/nestjs/v12/node_modules"]) {
    symlinkSync(resolve(modules), join(repository, modules));
  }
  await succeed(repository, "npm", "run", "package");
  const [five, seven] = [compilers["5.4"], compilers["7"]];
  await install("compilers", `${five}@npm:typescript@5.4.5`, `${seven}@npm:${pinned("typescript")}`);
});

test("publint and attw find nothing in the tarball", async () => {
  expect(await succeed(".", "node_modules/.bin/publint", "--strict", tarball)).toContain("All good");
  expect(await succeed(".", "node_modules/.bin/attw", tarball)).toContain("No problems found");
});

describe.each([
  ["the tarball", tarball, oldest("typeorm")[1]],
  ["a git URL", `git+file://${repository}`, oldest("typeorm")[0]],
])("installed from %s", (_, source, typeorm) => {
  let folder;
  beforeAll(async () => {
    folder = await install(typeorm, source, `typeorm@${typeorm}`, pinned("sql.js"), pinned("@types/node"));
  });

  test.each(Object.keys(compilers))(
    `it guards and runs flows on TypeORM ${typeorm}, TypeScript %s`,
    async (typescript) => {
      const printed = "refused true 409 pending\nfulfilled shipped\nresumed yes\none copy true\n";
      expect(await compileAndRun(folder, "shop", typescript)).toEqual([printed, printed]);
    },
  );

  test("its command runs", async () => {
    expect(await succeed(folder, "node_modules/.bin/model-state-graph", "--help")).toContain("diagram");
  });

  test.each([
    ["@nestjs/", `require("model-state-graph/nestjs")`],
    ["class-validator", `require("model-state-graph").classValidatorRule()`],
    ["yaml", `new (require("model-state-graph/flows").FileSaver)("threads", { format: "yaml" })`],
    [
      "bullmq",
      `const dataSource = new (require("typeorm").DataSource)({ type: "sqljs", synchronize: true });
       const workers = require("model-state-graph/workers").createWorkers(dataSource, { queue: { path: "no.sock" } });
       dataSource.initialize().then(() => workers.start());`,
    ],
  ])("a feature that needs %s names it", async (peer, program) => {
    const { code, stderr } = await run(folder, process.execPath, "-e", program);
    expect(code).toBe(1);
    expect(stderr).toMatch(new RegExp(`^\\w*Error: .*(npm install |Cannot find module ')${peer}`, "m"));
  });
});

describe("installed with no peer", () => {
  let folder;
  beforeAll(async () => {
    folder = await install("bare", tarball, pinned("@types/node"));
  });

  test.each(Object.keys(compilers))("flows run, on TypeScript %s", async (typescript) => {
    expect(await compileAndRun(folder, "flow", typescript)).toEqual(["42\n", "42\n"]);
  });

  test.each(["", "/threads", "/workers"])("model-state-graph%s names the peer that it lacks", async (entry) => {
    const { stderr } = await run(folder, process.execPath, "-e", `require("model-state-graph${entry}")`);
    expect(stderr).toContain("Cannot find module 'typeorm");
  });
});
