import { execFile } from "node:child_process";
import { createHash } from "node:crypto";
import { cpSync, mkdirSync, mkdtempSync, readFileSync, rmSync } from "node:fs";
import { writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { basename, delimiter, join, resolve } from "node:path";
import { promisify } from "node:util";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { blocks, textOf } from "../docs/pages";
import { floors } from "../oldest/rounds.mjs";

const manifest = JSON.parse(readFileSync("package.json", "utf8"));
const home = mkdtempSync(join(tmpdir(), "state-graph-package-"));
const repository = join(home, "repository");
const clone = join(home, "clone");
const tarball = join(clone, `${manifest.name}-${manifest.version}.tgz`);
afterAll(() => rmSync(home, { recursive: true }));

// `npm test` hands this project's settings and modules down, and a user's project has neither.
const env = Object.fromEntries(
  Object.entries({
    ...process.env,
    NO_COLOR: "1",
    npm_config_prefer_offline: "true",
    npm_config_audit: "false",
  }).filter(
    ([name]) =>
      !/^(npm_config_(ignore_scripts|local_prefix)|npm_(package|lifecycle)_.*|NODE_PATH|FORCE_COLOR)$/.test(name),
  ),
);
env.PATH = env.PATH.split(delimiter)
  .filter((folder) => !folder.includes("node_modules/.bin"))
  .join(delimiter);

/** The package scripts that npm has run for the commands given in a folder. */
const scriptLog = (cwd) => join(home, `${basename(cwd)}.scripts`);
const scriptsRunIn = (cwd) => [...new Set(readFileSync(scriptLog(cwd), "utf8").trim().split("\n"))];
const logging = (cwd) => ({
  NODE_OPTIONS: `--require ${JSON.stringify(resolve("test/package/script-log.cjs"))}`,
  SCRIPT_LOG: scriptLog(cwd),
});

function expectBuildAlone(cwd) {
  expect(scriptsRunIn(cwd)).toContain("model-state-graph prepare");
  expect(scriptsRunIn(cwd).filter((script) => script.includes("sqlite3"))).toEqual([]);
}

async function run(cwd, file, ...args) {
  const options = { cwd, env: { ...env, ...(file === "npm" && logging(cwd)) } };
  const { stdout, stderr, code = 0 } = await promisify(execFile)(file, args, options).catch((failure) => failure);
  return { code, stdout, stderr };
}

async function succeed(cwd, file, ...args) {
  const { code, stdout, stderr } = await run(cwd, file, ...args);
  if (code !== 0) throw new Error(`${[file, ...args].join(" ")} ended with ${code}:\n${stdout}${stderr}`);
  return stdout;
}

const pinned = (name) => `${name}@${manifest.devDependencies[name].slice(1)}`;
const compilers = { "5.4": "typescript-5", "7": "typescript-7" };

async function install(name, ...packages) {
  const folder = join(home, name);
  mkdirSync(folder);
  writeFileSync(join(folder, "package.json"), "{}");
  await succeed(folder, "npm", "install", "--no-fund", ...packages);
  return folder;
}

const consumer = (name) => readFileSync(`test/package/consumer/${name}.ts`, "utf8");

/** Compiles a program as CommonJS and as an ES module, and gives what each prints. */
async function compileAndRun(folder, program, typescript, kinds = ["c", "m"]) {
  const files = kinds.map((kind) => `program.${kind}ts`);
  for (const file of files) writeFileSync(join(folder, file), program);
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
  return Promise.all(kinds.map((kind) => succeed(folder, process.execPath, `${typescript}/program.${kind}js`)));
}

let published;

beforeAll(async () => {
  const generated = new Set([".git", ".tmp", "dist", "node_modules"]);
  cpSync(".", repository, { recursive: true, filter: (path) => !generated.has(basename(path)) });
  const git = (...args) => succeed(repository, "git", "-c", "user.name=test", "-c", "user.email=test@invalid", ...args);
  await git("init");
  await git("add", ".");
  await git("commit", "--no-gpg-sign", "--no-verify", "-m", "The working tree");
  await succeed(home, "git", "clone", repository, clone);
  // Installing takes minutes, so one clone serves both commands. Each must make dist/ for itself.
  published = JSON.parse(await succeed(clone, "npm", "publish", "--dry-run", "--json"));
  rmSync(join(clone, "dist"), { recursive: true, force: true });
  await succeed(clone, "npm", "pack");
  const [five, seven] = [compilers["5.4"], compilers["7"]];
  await install("compilers", `${five}@npm:typescript@5.4.5`, `${seven}@npm:${pinned("typescript")}`);
});

describe("on a fresh clone", () => {
  const code = [
    ...Object.values<any>(manifest.exports).flatMap((entry) => (entry.default ? [entry.default, entry.types] : [])),
    ...Object.values(manifest.bin),
  ].map((path) => path.replace("./", ""));

  test("a bare `npm publish` would publish the code", () => {
    const { files } = published[manifest.name] ?? published;
    expect(files.map(({ path }) => path)).toEqual(expect.arrayContaining(code));
  });

  test("a bare `npm pack` packs the code", async () => {
    const files = (await succeed(home, "tar", "-tzf", tarball)).split("\n");
    expect(files).toEqual(expect.arrayContaining(code.map((path) => `package/${path}`)));
  });

  test("neither compiles a driver", () => expectBuildAlone(clone));

  test("the lock file names no registry", () => {
    const { packages } = JSON.parse(readFileSync(join(clone, "package-lock.json"), "utf8"));
    expect(Object.values<any>(packages).filter(({ resolved }) => resolved?.includes("://"))).toEqual([]);
  });
});

test.each([
  ["the oldest of every peer", Object.entries(floors).map(([peer, [version]]) => `${peer}@${version}`)],
  [
    "TypeORM 0.3.27, class-validator 0.14, BullMQ 5 and NestJS 10",
    [
      "typeorm@0.3.27",
      "class-validator@0.14",
      "bullmq@5",
      "@nestjs/common@10",
      "@nestjs/core@10",
      "@nestjs/typeorm@10",
    ],
  ],
])("npm accepts it in a project that has %s", { timeout: 600_000 }, async (title, packages) => {
  const flags = ["--package-lock-only", "--save-exact", "--strict-peer-deps"];
  const folder = await install(title.replace(/\W/g, ""), ...flags, ...packages);
  const { code, stderr } = await run(folder, "npm", "install", ...flags, tarball);
  expect(code, stderr).toBe(0);
});

test("publint and attw find nothing in the tarball", async () => {
  expect(await succeed(".", "node_modules/.bin/publint", "--strict", tarball)).toContain("All good");
  expect(await succeed(".", "node_modules/.bin/attw", tarball)).toContain("No problems found");
});

describe.each([
  ["the tarball", tarball, floors.typeorm[1]],
  ["a git URL", `git+file://${repository}`, floors.typeorm[0]],
])("installed from %s", (_, source, typeorm) => {
  let folder;
  beforeAll(async () => {
    folder = await install(typeorm, source, `typeorm@${typeorm}`, pinned("sql.js"), pinned("@types/node"));
  });

  test.each(Object.keys(compilers))(
    `it guards and runs flows on TypeORM ${typeorm}, TypeScript %s`,
    async (typescript) => {
      const printed = "refused true 409 pending\nfulfilled shipped\nresumed yes\none copy true\n";
      expect(await compileAndRun(folder, consumer("shop"), typescript)).toEqual([printed, printed]);
    },
  );

  test.runIf(source !== tarball)("it was built, and no driver was compiled, though both are dev dependencies", () => {
    expect(Object.keys(manifest.devDependencies)).toEqual(expect.arrayContaining(["better-sqlite3", "sqlite3"]));
    expectBuildAlone(folder);
  });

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

describe("installed as the README says", () => {
  let folder;
  beforeAll(async () => {
    const others = /`npm install model-state-graph ([^`]+)`/.exec(textOf("README.md"))![1].split(" ");
    folder = await install("readme", tarball, ...others, pinned("@types/node"));
  });

  test("the README's example prints what it shows", async () => {
    const [printed] = await compileAndRun(folder, blocks("README.md", "ts").join("\n"), "7", ["m"]);
    expect(printed.trim()).toBe(blocks("README.md", "text").join("").trim());
  });

  test("an application that was initialized before the guard stores its valid writes as before, and no others", async () => {
    const [printed] = await compileAndRun(folder, consumer("application"), "7", ["c"]);
    const stored = {
      categories: [
        ["Home", "1.", null],
        ["Cooking", "1.2.", 1],
        ["Knives", "1.2.3.", 2],
        ["Pans", "1.2.4.", 2],
      ],
      accounts: [["active", createHash("sha256").update("open sesame").digest("hex")]],
      passwordOnEntity: null,
      invoices: [
        [1, 1, 7, 100],
        [2, 1, 7, 250],
      ],
    };
    expect(JSON.parse(printed)).toEqual({
      plain: stored,
      guarded: stored,
      refusals: [
        "Category.name too_small",
        "Account.status invalid_transition",
        "Account.status invalid_transition",
        "Invoice.total too_small",
        "Invoice.total too_small",
      ],
      history: ["invited active"],
    });
  });
});

describe.each(["0.3", "1"])("installed with @langchain/core %s", (line) => {
  test(
    "a LangGraph.js program compiles and runs in both module formats, on the application's own classes",
    { timeout: 600_000 },
    async () => {
      const version = line === "1" ? pinned("@langchain/core") : `@langchain/core@${floors["@langchain/core"][0]}`;
      const folder = await install(`langchain-${line}`, tarball, version, pinned("@types/node"));
      for (const typescript of Object.keys(compilers))
        expect(await compileAndRun(folder, consumer("agent"), typescript)).toEqual([
          "H i true true\n",
          "H i true true\n",
        ]);
    },
  );
});

describe("installed with no peer", () => {
  let folder;
  beforeAll(async () => {
    folder = await install("bare", tarball, pinned("@types/node"));
  });

  test.each(Object.keys(compilers))("flows run, on TypeScript %s", async (typescript) => {
    expect(await compileAndRun(folder, consumer("flow"), typescript)).toEqual(["42\n", "42\n"]);
  });

  test.each(["", "/threads", "/workers"])("model-state-graph%s names the peer that it lacks", async (entry) => {
    const { stderr } = await run(folder, process.execPath, "-e", `require("model-state-graph${entry}")`);
    expect(stderr).toContain("Cannot find module 'typeorm");
  });
});
