import { getEventListeners } from "node:events";
import { CallbackManager } from "@langchain/core/callbacks/manager";
import { AIMessage } from "@langchain/core/messages";
import { RunnableLambda } from "@langchain/core/runnables";
import { tool } from "@langchain/core/tools";
import { convertToOpenAITool } from "@langchain/core/utils/function_calling";
import { FakeListChatModel } from "@langchain/core/utils/testing";
import { Command, createReactAgent, END, MessagesAnnotation, START, toolNode } from "model-state-graph/flows";
import { expect, test } from "vitest";
import { z } from "zod";
import { chain, collect, gate, logs, NO_SAVER, thread, withNodes } from "./graphs";

test("nodes come as a list, a router as options or as a Runnable, and a goto as null", async () => {
  const graph = withNodes({})
    .addNode([
      ["a", logs("a")],
      ["b", () => new Command({ update: { log: ["b"] }, goto: null as any })],
    ])
    .addConditionalEdges({ source: START, path: () => "first", pathMap: { first: "a" } })
    .addConditionalEdges(
      "a",
      RunnableLambda.from(({ log }: any) => (log.length === 1 ? "b" : END)),
    )
    .compile();
  expect((await graph.invoke({})).log).toEqual(["a", "b"]);
});

test("a checkpoint_id of null names the latest checkpoint", async () => {
  const graph = chain({ a: logs("a") });
  const config = { configurable: { thread_id: "thread", checkpoint_id: null } };
  await graph.invoke({}, config);
  await graph.updateState(config, { log: ["edit"] });
  expect((await graph.getState(config)).values.log).toEqual(["a", "edit"]);
  expect(await collect(graph.getStateHistory(config))).toHaveLength(4);
});

test("a LangChain tool's Command is applied", async () => {
  const save = tool(() => new Command({ update: { saved: true } }), { name: "save", schema: z.object({}) });
  const graph = chain({ tools: toolNode([save]) }, {}, { ...MessagesAnnotation.spec, saved: {} });
  const messages = new AIMessage({ content: "", tool_calls: [{ id: "1", name: "save", args: {} }] });
  expect((await graph.invoke({ messages }, thread())).saved).toBe(true);
});

test("a tool without a schema is offered to a chat model in a form that LangChain converts", async () => {
  let offered;
  const model = {
    invoke: async () => "",
    bindTools: (tools: any[]) => ((offered = tools.map((one) => convertToOpenAITool(one))), model),
  };
  createReactAgent({ model, tools: [function now() {}] });
  expect(offered).toMatchObject([{ type: "function", function: { name: "now", parameters: { type: "object" } } }]);
});

test("a CallbackManager still hears of a model whose tokens are streamed", async () => {
  const heard: string[] = [];
  const callbacks = CallbackManager.fromHandlers({ handleLLMNewToken: (token) => void heard.push(token) });
  const agent = createReactAgent({ model: new FakeListChatModel({ responses: ["ab"] }), tools: [] });
  const chunks = await collect(agent.stream({ messages: "hi" }, { streamMode: "messages", callbacks }));
  expect(chunks.map(([chunk]) => chunk.content)).toEqual(["a", "b"]);
  await expect.poll(() => heard).toEqual(["a", "b"]);
});

test("runs that share a signal add one listener to it, and it stops those that are left", async () => {
  const controller = new AbortController();
  const { signal } = controller;
  const graph = chain({ a: ({ value }) => (value ? gate().opened : {}) }, NO_SAVER);
  await graph.invoke({}, { signal });
  expect(getEventListeners(signal, "abort")).toHaveLength(0);

  const waiting = graph.batch(
    Array.from({ length: 20 }, () => ({ value: true })),
    { signal },
    { returnExceptions: true },
  );
  await graph.invoke({}, { signal });
  expect(getEventListeners(signal, "abort")).toHaveLength(1);
  controller.abort("stop");
  expect(await waiting).toEqual(Array.from({ length: 20 }, () => "stop"));
  expect(getEventListeners(signal, "abort")).toHaveLength(0);
});
