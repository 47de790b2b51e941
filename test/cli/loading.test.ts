import { cpSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { expectWrongCall, run, runJson, scratch, SHOP } from "./command";

const { folder, write } = scratch();

const program = (column: string, ending: string) => `
  import { createGuard, defineTransitions, Transitions } from "model-state-graph";
  import { Column, DataSource, Entity, PrimaryColumn } from "typeorm";
  @Entity() class Ticket {
    @PrimaryColumn("int") id!: number;
    @Column(${column}) @Transitions(defineTransitions({ initial: "open", transitions: { open: [] } })) state!: string;
  }
  const dataSource = new DataSource({ type: "sqljs", entities: [Ticket] });
  createGuard(dataSource);
  ${ending}`;
const namesIn = async (file: string, options?) =>
  (await runJson(["check", "-d", file], options)).graphs.map(({ name }) => name);

describe.concurrent("the command", () => {
  test.each([
    ["common.ts", program('"text"', "export default dataSource;")],
    ["module.mts", program('"text"', "await 0; export const later = Promise.resolve(dataSource);")],
  ])("loads TypeScript: %s", async (name, text) => {
    expect(await namesIn(write(name, text))).toEqual(["Ticket.state"]);
  });

  const late = (options: string, ending: string) =>
    program('"text"', ending)
      .replace("createGuard(dataSource);", "")
      .replace("{ createGuard,", "{ createGuard, stateGraphEntities,")
      .replace("entities: [Ticket]", `entities: [Ticket, ...stateGraphEntities({ type: "sqljs" })], ${options}`);
  const inBackground = "dataSource.initialize().then(createGuard, () => {}); export default dataSource;";
  test.each([
    ["promised.ts", "export default dataSource.initialize().then(() => (createGuard(dataSource), dataSource));"],
    ["awaited.mts", "createGuard(await dataSource.initialize()); export default dataSource;"],
    ["background.ts", inBackground],
  ])("finds a guard that comes after initialize(): %s", async (name, ending) => {
    expect(await namesIn(write(name, late("", ending)))).toEqual(["Ticket.state"]);
  });

  test("says that initialize() failed, where the guard would have come after it", () =>
    expectWrongCall(
      ["check", "-d", write("unreachable.ts", late('location: "gone.sqlite"', inBackground))],
      "has no guard, and its initialize() failed: there is no file 'gone.sqlite'",
    ));

  test("loads an ES module, named without its extension", async () => {
    write(
      "esm.mjs",
      `import shop from ${JSON.stringify(SHOP)}; export default shop.dataSource; export const again = shop.dataSource;`,
    );
    expect(await namesIn(join(folder, "esm"))).toEqual(["Order.status", "checkout"]);
  });

  test("uses the file's own copy of the package", async () => {
    cpSync("dist", join(folder, "global/dist"), { recursive: true, filter: (path) => !path.endsWith(".d.ts") });
    cpSync("package.json", join(folder, "global/package.json"));
    expect(await namesIn(SHOP, { bin: join(folder, "global/dist/cli/bin.js") })).toEqual([
      "Order.status",
      "checkout",
      "chat",
    ]);
  });

  test("keeps what the file prints out of its report, and ends although the file would not", async () => {
    const { code, stdout, stderr } = await run(["--dataSource", SHOP, "check", "--json"], { shop: { noisy: true } });
    expect([code, JSON.parse(stdout).ok, stderr]).toEqual([0, true, "Loaded .env\n"]);
  });

  test.each(["learn", "check", "diagram", "audit", "triggers", "inspect"])("has help for %s", async (command) => {
    const { code, stdout } = await run([command, "--help"]);
    expect([code, stdout]).toEqual([
      0,
      expect.stringMatching(new RegExp(`^Usage: model-state-graph ${command}[^]*--json[^]*Exit codes`)),
    ]);
    const options = stdout.match(/--[a-z][\w-]+/g)!;
    expect(options.filter((option) => !readFileSync("docs/cli.md", "utf8").includes(option))).toEqual([]);
  });

  write("standard/tsconfig.json", "{}");
  const typeorm = 'const { DataSource } = require("typeorm"); const make = () => new DataSource({ type: "sqljs" });';
  test.each([
    [[], "Name a command."],
    [["chekc"], "Did you mean 'check'?"],
    [["check"], "-d <file>"],
    [["check", "-d", "--json"], "-d needs a file"],
    [["check", "--agianst", "x"], "Did you mean '--against'?"],
    [["check", "extra"], "Unexpected argument 'extra'"],
    [["check", "-d", "no\x1b[2Jwhere.ts"], "'no\\u001b[2Jwhere.ts': there is no such file"],
    [["check", "-d=docs"], "'docs': it is a folder"],
    [["check", "-d", "package.json"], "not a TypeScript or JavaScript file"],
    [["check", "-d", write("none.js", "exports.options = {};")], "exports no DataSource"],
    [
      ["check", "-d", write("two.js", `${typeorm} module.exports = { a: make(), b: make() };`)],
      "more than one DataSource",
    ],
    [["check", "-d", write("bare.js", `${typeorm} module.exports = make();`)], "has no guard"],
    [["check", "-d", write("imports.js", 'require("./gone");')], /Cannot find module '.\/gone'\n/],
    [["check", "-d", write("never.js", "exports.source = new Promise(() => {});")], "never happens"],
    [["check", "-d", write("untyped.ts", program("", "export default dataSource;"))], "no decorator metadata"],
    [["check", "-d", write("standard/source.ts", program('"text"', ""))], 'must set "experimentalDecorators"'],
    [["audit", "Ordre", "-d", SHOP], "Unknown entity 'Ordre'. Did you mean 'Order'?"],
    [["audit", "Note", "-d", SHOP], "'Note' has no rules"],
    [["diagram", "Invoice", "-d", SHOP], "Unknown entity or graph 'Invoice'. There are: 'Order.status'"],
    [["diagram", "-f", "svg", "-d", SHOP], "An SVG holds one graph"],
    [["inspect", "--port", "99999", "-d", SHOP], "--port must be a whole number"],
  ])("ends a wrong call with one line: %#", (args, cause) => expectWrongCall(args, cause));
});
