import { readdirSync, readFileSync } from "node:fs";
import { dirname, join, relative, sep } from "node:path";
import { expect, test } from "vitest";

const core = ["base", "graph", "rules", "database", "guard", "flows", "threads", "workers"];

/** The folders that each folder of src/ may import. The linter forbids cycles between files. */
const ALLOWED: Record<string, string[]> = {
  base: [],
  graph: ["base"],
  rules: ["base", "graph"],
  database: ["base"],
  flows: ["base", "graph"],
  guard: ["base", "graph", "rules", "database"],
  threads: ["base", "graph", "rules", "database", "guard", "flows"],
  workers: core,
  langgraph: ["base", "flows"],
  http: core,
  testing: core,
  inspector: [...core, "http"],
  nestjs: [...core, "http"],
  cli: [...core, "inspector"],
  "index.ts": ["base", "graph", "rules", "database", "guard"],
};

const WITH_DOORS = ["database", "guard", "flows", "threads", "workers"];

const files = (readdirSync("src", { recursive: true }) as string[]).filter((file) => file.endsWith(".ts"));

const imports = files.flatMap((file) =>
  [
    ...readFileSync(join("src", file), "utf8").matchAll(/^(?:import|export) (type )?(?:[^;]*? from )?"([^"]+)";$/gm),
  ].map(([, type, name]) => ({
    file,
    from: file.split(sep)[0]!,
    to: name!.startsWith(".") ? relative("src", join("src", dirname(file), name!)).split(sep)[0]! : name!,
    path: relative("src", join("src", dirname(file), name!))
      .split(sep)
      .slice(1)
      .join("/"),
    isLocal: name!.startsWith("."),
    isType: Boolean(type),
  })),
);

const crossing = imports.filter(({ from, to, isLocal }) => isLocal && to !== from);

const NON_PUBLIC = new RegExp(
  [
    "expressionMap|broadcaster|transactionDepth|findOptions\\b|buildMetadatas|@instanceof",
    "create(Where|Cte|Returning)Expression|createPropertyPath|getInsertedColumns|replacePropertyNames",
    "executeEntitiesAndRawResults|loadRawResults|escapeQueryWithParameters|wrapWithJsonFunction|databaseConnection",
  ].join("|"),
);

test("imports follow the arrows of the architecture", () => {
  expect(imports.length).toBeGreaterThan(500);
  expect(crossing.filter(({ from, to }) => !ALLOWED[from]?.includes(to))).toEqual([]);
});

test("the arrows make no circle", () => {
  const order = Object.keys(ALLOWED);
  expect(crossing.filter(({ from, to }) => order.indexOf(to) > order.indexOf(from))).toEqual([]);
});

test("a folder with a door is entered only through it", () => {
  const entering = crossing.filter(({ to }) => WITH_DOORS.includes(to));
  expect(new Set(entering.map(({ to }) => to))).toEqual(new Set(WITH_DOORS));
  expect(entering.filter(({ path }) => path !== "index" && path !== "internal")).toEqual([]);
});

test.each([
  ["names a non-public member of TypeORM", NON_PUBLIC],
  ["asks which database it is", /options\.type\b|["'](postgres|mariadb|mysql|(better-)?sqlite3?|sqljs)["']/],
])("nothing outside database/ %s", (_name, pattern) => {
  const matching = files.filter((file) => pattern.test(readFileSync(join("src", file), "utf8")));
  expect(matching.length).toBeGreaterThan(0);
  expect(matching.filter((file) => !file.startsWith(`database${sep}`))).toEqual([]);
});

test("the parts that know no database load no TypeORM", () => {
  expect(
    imports.filter(
      ({ from, to, isType }) =>
        ["base", "graph", "rules", "flows", "http"].includes(from) && to.startsWith("typeorm") && !isType,
    ),
  ).toEqual([]);
});
