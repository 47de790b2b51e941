import { execFile } from "node:child_process";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { promisify } from "node:util";
import { afterAll, expect, test } from "vitest";

const directory = mkdtempSync(join(tmpdir(), "flows-"));
afterAll(() => rmSync(directory, { recursive: true }));

async function run(file, ...args) {
  const env = { ...process.env, NO_COLOR: "1", FORCE_COLOR: undefined, REFUNDS_DIRECTORY: directory };
  const { stdout, stderr } = await promisify(execFile)(file, args, { env }).catch((failure) => failure);
  return stdout + stderr;
}

const node = (...args) => run(process.execPath, "--import", "tsx", ...args);

test("the chatbot example routes, streams and remembers", async () => {
  expect((await node("examples/chatbot/main.ts")).split("\n").filter((line) => !line.startsWith("you:"))).toEqual([
    "bot: Hello! Ask me about an order.",
    "bot: Order 1042 is shipped.",
    "bot: Order 1042 is shipped.",
    "The thread holds 10 messages.",
    "",
  ]);
});

test("the map-reduce example counts words", async () => {
  expect(await node("examples/map-reduce/main.ts")).toBe("the: 4\norder: 3\nis: 2\n");
});

test("the approval example waits across processes, and takes one answer", async () => {
  const refund = (...args) => node("examples/approval/main.ts", ...args);
  expect(await refund("request", "r-1", "250")).toBe("Waiting: Refund 250?\n");
  expect(await refund("approve", "r-1")).toBe("Refunded 250\n");
  expect(await refund("reject", "r-1")).toContain("no open question");
});

test("the entry point loads no TypeORM, LangChain or YAML, and LangChain still works in a new process", async () => {
  const program = `
    const { FileSaver, MessageGraph, START } = require("./src/flows");
    console.log(Object.keys(require.cache).filter((path) => /node_modules.(typeorm|@langchain|yaml|zod)/.test(path)).length);
    const graph = new MessageGraph()
      .addNode("model", async ({ messages }) => {
        const { FakeListChatModel } = require("@langchain/core/utils/testing");
        return { messages: [await new FakeListChatModel({ responses: ["ab"] }).invoke(messages)] };
      })
      .addEdge(START, "model")
      .compile({ checkpointer: new FileSaver(process.env.REFUNDS_DIRECTORY) });
    const config = { configurable: { thread_id: "chat" }, streamMode: "messages" };
    graph.getState(config).then(async ({ values }) => {
      if (values.messages) console.log(values.messages[1].getType(), values.messages[1].text);
      else for await (const [chunk] of await graph.stream({ messages: "hi" }, config)) console.log(chunk.content);
    });`;
  expect(await node("-e", program)).toBe("0\na\nb\n");
  expect(await node("-e", program)).toBe("0\nai ab\n");
});

test("FileSaver's YAML format names its package when that is missing", async () => {
  const program = `
    const { FileSaver, MissingDependencyError } = require("./src/flows");
    const Module = require("node:module");
    const resolve = Module._resolveFilename;
    Module._resolveFilename = (name, ...rest) => resolve.call(Module, name === "yaml" ? "./not-installed" : name, ...rest);
    new FileSaver("threads");
    try {
      new FileSaver("threads", { format: "yaml" });
    } catch (error) {
      console.log(error instanceof MissingDependencyError, error.packageName);
    }`;
  expect(await node("-e", program)).toBe("true yaml\n");
});

test("the examples and the type fixtures compile, and each expected error is one", async () => {
  expect(await run("node_modules/.bin/tsc", "-p", "test/flows/types")).toBe("");
});
