import { AsyncLocalStorage } from "node:async_hooks";
import { setTimeout as sleep } from "node:timers/promises";
import { setContextVariable } from "@langchain/core/context";
import { AIMessage, HumanMessage, HumanMessageChunk, SystemMessage } from "@langchain/core/messages";
import { RunnableLambda } from "@langchain/core/runnables";
import { tool } from "@langchain/core/tools";
import { InMemoryStore } from "@langchain/langgraph-checkpoint";
import * as flows from "model-state-graph/flows";
import { expect, test } from "vitest";
import { z } from "zod";
import { add, call, onBoth, ours, ScriptedModel } from "./libraries";

const thread = { configurable: { thread_id: "1" } };
const single = (L, node, { state = L.Annotation.Root({ value: L.Annotation() }), options = {}, ...settings } = {}) =>
  new L.StateGraph(state).addNode("node", node, options).addEdge(L.START, "node").compile(settings);
const toolOf = (run) => tool(run, { name: "probe", description: "Probes", schema: z.object({}) });
const asked = () => ({ messages: [new AIMessage({ content: "", tool_calls: [call("probe", {})] as any })] });
const contents = ({ messages }) => messages.map(({ content }) => content);

test("a message that is sent again keeps its one place", async () => {
  const history = await onBoth(async (L) => {
    const settings: any = { state: L.MessagesAnnotation, checkpointer: new L.MemorySaver() };
    const chat = single(L, () => ({ messages: [new AIMessage("reply")] }), settings);
    const rules = new SystemMessage("rules");
    await chat.invoke({ messages: [rules, new HumanMessage("one")] }, thread);
    return contents(await chat.invoke({ messages: [rules, new HumanMessage("two")] }, thread));
  });
  expect(history).toEqual(["rules", "one", "reply", "two", "reply"]);
});

test("a frozen message gets its id on a copy", async () => {
  const chat = single(ours, () => ({}), { state: ours.MessagesAnnotation });
  const { messages } = await chat.invoke({ messages: Object.freeze(new HumanMessage("one")) });
  expect(messages[0].id).toEqual(expect.any(String));
});

test("the reducer gives its arguments their ids, and keeps any chunk as a whole message", () =>
  onBoth((L) => {
    const message = new HumanMessage("one");
    return L.messagesStateReducer(L.messagesStateReducer([], message), [message, new HumanMessageChunk("two")]);
  }));

test.each(["v1", "v2"])("an agent of %s goes on when its model uses a call's id again", async (version) => {
  const history = await onBoth(async (L) => {
    const llm = new ScriptedModel([[call("add", { a: 1, b: 2 })], [call("add", { a: 3, b: 2 })], "done"]);
    return contents(await L.createReactAgent({ llm, tools: [add], version }).invoke({ messages: "hi" }));
  });
  expect(history.at(-1)).toBe("done");
});

test("a person's message in place of an approval does not lead to the tools", async () => {
  const next = await onBoth(async (L) => {
    const llm = new ScriptedModel([[call("add", { a: 1, b: 2 })]]);
    const agent = L.createReactAgent({
      llm,
      tools: [add],
      checkpointer: new L.MemorySaver(),
      interruptBefore: ["tools"],
    });
    await agent.invoke({ messages: "hi" }, thread);
    await agent.updateState(thread, { messages: [new HumanMessage("No, stop")] });
    return (await agent.getState(thread)).next;
  });
  expect(next).toEqual([]);
});

test("a stream's nodes see the async context of the call, wherever it is read", async () => {
  const chunks = await onBoth(async (L) => {
    const request = new AsyncLocalStorage();
    const graph = single(L, () => ({ value: request.getStore() }));
    const read: unknown[] = [];
    for await (const chunk of await request.run("alice", () => graph.stream({ value: 0 }))) read.push(chunk);
    return read;
  });
  expect(chunks).toEqual([{ node: { value: "alice" } }]);
});

test("a tool that is called by itself has no writer, and the store that it is given", async () => {
  const found = await onBoth(async (L) => {
    const probe = toolOf(() => `${typeof L.getWriter()} ${typeof L.getStore()}`);
    const inNode = contents(await new L.ToolNode([probe]).invoke(asked()));
    return [await probe.invoke({}), await probe.invoke({}, { store: new InMemoryStore() } as any), ...inNode];
  });
  expect(found).toEqual(["undefined undefined", "undefined object", "undefined undefined"]);
});

test("a ToolNode finds the run's config after a context variable is set", async () => {
  const answers = await onBoth(async (L) => {
    const tools = new L.ToolNode([toolOf((_input, config) => config.configurable.user)]);
    const node = async (state) => (await sleep(0), setContextVariable("state", state), tools.invoke(state));
    const graph = single(L, node, { state: L.MessagesAnnotation });
    return contents(await graph.invoke(asked(), { configurable: { user: "alice" } }));
  });
  expect(answers).toEqual(["", "alice"]);
});

const seen = (_state, { configurable, tags, metadata, context }) => ({
  value: { model: configurable.model, tags, plan: metadata.plan, context },
});
const configOf = (name) => ({
  configurable: { model: name },
  tags: [name],
  metadata: { plan: name },
  context: { name },
});

test.each([
  ["as a node", (graph) => graph],
  ["in a node", (graph) => (state) => graph.invoke(state)],
])("the run's config is over the withConfig of a graph %s", async (_name, asNode) => {
  const { value } = await onBoth((L) =>
    single(L, asNode(single(L, seen).withConfig(configOf("default")))).invoke({ value: 0 }, configOf("caller")),
  );
  expect(value).toMatchObject({ model: "caller", plan: "caller", tags: ["default", "caller"] });
});

test("a graph in a node's runnable gets that runnable's config", async () => {
  const { value } = await onBoth((L) => {
    const step = RunnableLambda.from((state) => single(L, seen).invoke(state));
    const node = (state, config) =>
      step.invoke(state, { ...configOf("step"), configurable: { ...config.configurable, model: "step" } });
    return single(L, node).invoke({ value: 0 });
  });
  expect(value.model).toBe("step");
});

test("a graph keeps its own recursionLimit inside a runnable", async () => {
  const { value } = await onBoth((L) => {
    const graph = single(L, (_state, config) => ({ value: config.recursionLimit })).withConfig({ recursionLimit: 50 });
    return RunnableLambda.from(() => graph.invoke({ value: 0 })).invoke(0);
  });
  expect(value).toBe(50);
});

test("a node's metadata reaches its subgraph", async () => {
  const { value } = await onBoth((L) =>
    single(L, single(L, seen), { options: { metadata: { plan: "node" } } }).invoke({ value: 0 }),
  );
  expect(value.plan).toBe("node");
});

test("a node's config has maxConcurrency, and the assistant's id in its metadata", async () => {
  const { value } = await onBoth((L) =>
    single(L, (_state, config) => ({ value: [config.maxConcurrency, config.metadata.assistant_id] })).invoke(
      { value: 0 },
      { maxConcurrency: 2, configurable: { assistant_id: "support" } },
    ),
  );
  expect(value).toEqual([2, "support"]);
});

test("withConfig's streamMode leaves invoke's result alone", async () => {
  const result = await onBoth((L) =>
    single(L, () => ({ value: 1 }))
      .withConfig({ streamMode: "updates" })
      .invoke({ value: 0 }),
  );
  expect(result).toEqual({ value: 1 });
});

test.each([0, null, Infinity])("a run's timeout of %s is none", async (timeout) => {
  const graph = single(flows, async () => ({ value: await sleep(5, 1) }));
  expect(await graph.invoke({ value: 0 }, { timeout })).toEqual({ value: 1 });
});

test("a graph that a node calls gets the whole context, whatever its own schema", async () => {
  const { value } = await onBoth((L) => {
    const inner = new L.StateGraph(L.Annotation.Root({ value: L.Annotation() }), z.object({ user: z.string() }));
    const graph = inner.addNode("node", seen).addEdge(L.START, "node").compile();
    return single(L, (state) => graph.invoke(state)).invoke({ value: 0 }, { context: { user: "alice", plan: "pro" } });
  });
  expect(value.context).toEqual({ user: "alice", plan: "pro" });
});
