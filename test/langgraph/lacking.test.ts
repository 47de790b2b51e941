import { execFile } from "node:child_process";
import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { dirname, join } from "node:path";
import { promisify } from "node:util";
import { InMemoryStore, RunControl } from "@langchain/langgraph";
import * as flows from "model-state-graph/flows";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { textOf } from "../docs/pages";
import { collect, Log, logs, thread } from "../flows/graphs";
import { langgraph, ours } from "./libraries";

// docs/from-langgraph.md lists what LangGraph.js has and this package lacks. These tests hold that list to the installed one.
const manifestPath = createRequire(import.meta.url).resolve("@langchain/langgraph/package.json");
const manifest = JSON.parse(readFileSync(manifestPath, "utf8"));
const page = textOf("docs/from-langgraph.md");
const rowsUnder = (heading) =>
  page
    .split(`### ${heading}\n`)[1]!
    .split("\n#")[0]!
    .match(/^\|.*/gm)!
    .slice(2)
    .map((row) => row.split("|").slice(1));
const namesIn = (cell): string[] => [...cell.matchAll(/`(\w+)`/g)].map(([, name]) => name);
const exportsOf = (path) =>
  [...readFileSync(path, "utf8").matchAll(/^export (?:type )?\{([^}]*)\}/gm)].flatMap(([, list]) =>
    list!.split(",").flatMap((name) => /(\w+)\s*$/.exec(name)?.[1] ?? []),
  );

test("the page names the installed version", () => expect(page).toContain(`LangGraph.js ${manifest.version}`));

test("the page lists every export that is lacking, of values and types, and no other", () => {
  const theirs = Object.values<any>(manifest.exports).flatMap((entry) =>
    entry.import ? exportsOf(join(dirname(manifestPath), entry.import.types)) : [],
  );
  const own = exportsOf("src/langgraph/index.ts");
  expect(theirs).toEqual(
    expect.arrayContaining(["StateGraph", "ToolNode", "withLangGraph", "LangGraphRunnableConfig"]),
  );
  expect(
    rowsUnder("Exports")
      .flatMap(([names]) => namesIn(names))
      .sort(),
  ).toEqual([...new Set(theirs)].filter((name) => !own.includes(name)).sort());
});

test("the page lists every public member of a builder and of a compiled graph that is lacking", () => {
  const membersOf = (object) =>
    object && object !== Object.prototype
      ? [...Object.getOwnPropertyNames(object), ...membersOf(Object.getPrototypeOf(object))]
      : [];
  const [theirs, own] = [langgraph, ours].map(({ Annotation, START, StateGraph }) => {
    const builder = new StateGraph(Annotation.Root({ n: Annotation })).addNode("a", () => ({})).addEdge(START, "a");
    return [builder, builder.compile()];
  });
  const lacking = theirs!.map((object, index) =>
    [...new Set<string>(membersOf(object))].filter((name) => !/^_|^lg_/.test(name) && !(name in own![index])).sort(),
  );
  expect(rowsUnder("Members").map(([, names]) => namesIn(names).sort())).toEqual(lacking);
});

/** By the page's name for a set of options: LangGraph.js's type, the options that work here, and a use of one. */
const OPTIONS: Record<string, [type: string, working: string, use: (library, options) => unknown]> = {
  StateGraph: [
    "L.StateGraphInit",
    "state stateSchema input output context interrupt writer nodes",
    ({ StateGraph }, options) => new StateGraph(Log, options),
  ],
  addNode: [
    "L.StateGraphAddNodeOptions",
    "input retryPolicy cachePolicy timeout metadata subgraphs ends defer",
    (library, options) => graphOf(library, options),
  ],
  setNodeDefaults: [
    "Parameters<L.StateGraph<any>['setNodeDefaults']>[0]",
    "retryPolicy cachePolicy timeout",
    (library, options) => builderOf(library).setNodeDefaults(options).compile(),
  ],
  retryPolicy: [
    "L.RetryPolicy",
    "maxAttempts initialInterval backoffFactor maxInterval jitter retryOn logWarning",
    (library, retryPolicy) => graphOf(library, { retryPolicy }),
  ],
  cachePolicy: [
    "Exclude<L.NodePolicyOptions['cachePolicy'], boolean | undefined>",
    "keyFunc ttl",
    (library, cachePolicy) => graphOf(library, { cachePolicy }),
  ],
  timeout: ["L.TimeoutPolicy", "runTimeout", (library, timeout) => graphOf(library, { timeout })],
  compile: [
    "NonNullable<Parameters<L.StateGraph<any>['compile']>[0]>",
    "checkpointer store interruptBefore interruptAfter name description",
    (library, options) => builderOf(library).compile(options),
  ],
  invoke: [
    "L.PregelOptions<any, any>",
    "configurable context tags metadata callbacks runName runId recursionLimit maxConcurrency timeout signal streamMode subgraphs outputKeys interruptBefore interruptAfter debug checkpointDuring durability store encoding",
    async (library, options) => {
      await graphOf(library).invoke({}, { ...thread(), ...options });
      await collect(graphOf(library).stream({}, { ...thread(), ...options }));
      await graphOf(library).updateState({ ...thread(), ...options }, {});
    },
  ],
  Send: ["L.SendOptions", "", ({ Send }, options) => new Send("a", 1, options)],
  interrupt: ["L.InterruptOptions", "", ({ interrupt }, options) => interrupt("?", options)],
  createReactAgent: [
    "P.CreateReactAgentParams",
    "llm tools prompt stateModifier messageModifier stateSchema contextSchema checkpointer checkpointSaver interruptBefore interruptAfter store responseFormat name description preModelHook postModelHook version",
    (_library, options) => ours.createReactAgent({ llm: () => {}, tools: [], ...options }),
  ],
};

const builderOf = ({ StateGraph, START }, options = {}) =>
  new StateGraph(Log).addNode("a", logs("a"), options).addEdge(START, "a");
const graphOf = (library, options = {}) =>
  builderOf(library, options).compile({ checkpointer: new library.MemorySaver() });

/** As `[owner, option, "refused" or "warns"]`. */
const lackingOptions = rowsUnder("Options").flatMap(([owners, names, outcome]) =>
  namesIn(owners)
    .filter((owner) => owner in OPTIONS)
    .flatMap((owner) => namesIn(names).map((name) => [owner, name, outcome!.trim().toLowerCase()] as const)),
);

function watchWarnings() {
  const warnings: string[] = [];
  const spy = vi.spyOn(process, "emitWarning").mockImplementation((warning) => void warnings.push(String(warning)));
  onTestFinished(() => spy.mockRestore());
  return warnings;
}

test("each option in LangGraph.js's types works, or is on the page", async () => {
  mkdirSync(".tmp", { recursive: true });
  const folder = mkdtempSync(".tmp/options-");
  onTestFinished(() => rmSync(folder, { recursive: true }));
  const tables = Object.entries(OPTIONS).map(([owner, [type, working]]) => {
    const names = [
      ...working.split(" ").filter(Boolean),
      ...lackingOptions.filter(([of]) => of === owner).map(([, name]) => name),
    ];
    return `export const ${owner}: Record<keyof (${type}), 1> = { ${names.map((name) => `${name}: 1`).join(", ")} };`;
  });
  writeFileSync(
    join(folder, "options.ts"),
    [
      'import type * as L from "@langchain/langgraph";',
      'import type * as P from "@langchain/langgraph/prebuilt";',
      ...tables,
    ].join("\n"),
  );
  writeFileSync(
    join(folder, "tsconfig.json"),
    JSON.stringify({ extends: "../../tsconfig.json", include: ["*.ts"], compilerOptions: { rootDir: "../.." } }),
  );
  const { stdout, stderr } = await promisify(execFile)("node_modules/.bin/tsc", ["-p", folder]).catch(
    (failure) => failure,
  );
  expect(stdout + stderr).toBe("");
});

describe.each<[string, any]>([
  ["/flows", flows],
  ["/langgraph", ours],
])("%s", (entry, library) => {
  // A `Send`'s warning is given once in a process.
  test.each(lackingOptions.filter(([owner]) => owner !== "Send" || entry === "/flows"))(
    "%s's option %s is not passed over: %s",
    async (owner, name, outcome) => {
      const warnings = watchWarnings();
      const use = async () => OPTIONS[owner]![2](library, { [name]: name === "control" ? new RunControl() : 1 });
      if (outcome === "refused") return expect(use()).rejects.toThrow(`'${name}'`);
      await use();
      expect(warnings).toEqual(
        Array(owner === "invoke" ? 3 : 1).fill(expect.stringContaining(`'${name}' has no effect`)),
      );
    },
  );

  test("an unknown run option warns once for a graph, with a hint, and a config that a node hands on does not", async () => {
    const warnings = watchWarnings();
    const inner = graphOf(library);
    const graph = new library.StateGraph(Log)
      .addNode("call", (state, config) => inner.invoke(state, config))
      .addEdge(library.START, "call")
      .compile();
    const known = {
      store: new InMemoryStore(),
      runName: "mine",
      checkpointDuring: true,
      debug: false,
      timeout: 60_000,
      tags: [],
    };
    for (let count = 0; count < 2; count++) await graph.invoke({}, { ...known, thread_id: "t", recursion_limit: 5 });
    expect(warnings).toEqual([
      expect.stringMatching(/'thread_id' has no effect. Put it in configurable/),
      expect.stringMatching(/Did you mean 'recursionLimit'/),
    ]);
  });

  test("checkpointDuring: false stores only at the end, and debug and logWarning log", async () => {
    const log = vi.spyOn(console, "log").mockImplementation(() => {});
    onTestFinished(() => log.mockRestore());
    const shaky = (_state, { executionInfo }) =>
      executionInfo.nodeAttempt === 1 ? Promise.reject(new Error("again")) : {};
    const graph = new library.StateGraph(Log)
      .addNode("a", shaky)
      .addEdge(library.START, "a")
      .compile({ checkpointer: new library.MemorySaver() });
    graph.retryPolicy = { initialInterval: 0, logWarning: true };
    await graph.invoke({}, { ...thread(), checkpointDuring: false, debug: true });
    expect(await collect(graph.getStateHistory(thread()))).toHaveLength(1);
    expect(log.mock.calls.flat()).toEqual([
      "[step 1] runs 'a'",
      expect.stringMatching(/^Node 'a' failed on attempt 1.*'again'/),
      "[step 1] 'a' wrote {}",
    ]);
  });
});

test("/flows warns of an encoding, and of an option of StateGraph that it does not know", async () => {
  const warnings = watchWarnings();
  await collect(graphOf(flows).stream({}, { ...thread(), encoding: "text/event-stream" }));
  OPTIONS.StateGraph![2](flows, { outputs: Log });
  expect(warnings).toEqual([
    expect.stringContaining("'encoding' has no effect"),
    expect.stringMatching(/'outputs' has no effect. Did you mean 'output'/),
  ]);
});

test.each<[string, boolean, (state) => unknown]>([
  [
    "edits a message and returns another",
    true,
    ({ messages }) => ((messages[0].content = "edited"), { messages: ["more"] }),
  ],
  ["pushes to a list", true, ({ list }) => void list.push(1)],
  ["shortens a long list", true, ({ long }) => void long.pop()],
  ["sets a field", true, ({ options }) => ((options.deep = true), {})],
  [
    "returns the message that it edits",
    false,
    ({ messages }) => ((messages[0].content = "edited"), { messages: [messages[0]] }),
  ],
  ["returns the list in a Command", false, ({ list }) => (list.push(1), new ours.Command({ update: { list } }))],
  ["returns a copy of what it changed", false, ({ options }) => ((options.deep = true), { options: { ...options } })],
  ["only reads, and assigns to its argument", false, (state) => ((state.list = state.long.slice(1)), {})],
])("a node that %s is warned of a lost change: %s", async (_title, warns, node) => {
  const warnings = watchWarnings();
  const { Annotation, MessagesAnnotation, START, StateGraph } = ours;
  const State = Annotation.Root({
    ...MessagesAnnotation.spec,
    list: Annotation,
    long: Annotation,
    options: Annotation,
  });
  const graph = new StateGraph(State).addNode("a", node).addEdge(START, "a").compile();
  const input = { messages: ["hi"], list: [], long: Array.from({ length: 500 }, (_, n) => ({ n })), options: {} };
  await graph.batch([input, input]);
  expect(warnings).toEqual(warns ? [expect.stringMatching(/^Node 'a' changed '\w+' in place/)] : []);
});
