import { AIMessage, HumanMessage, SystemMessage, ToolMessage } from "@langchain/core/messages";
import { ChatPromptTemplate } from "@langchain/core/prompts";
import { RunnableLambda } from "@langchain/core/runnables";
import { tool } from "@langchain/core/tools";
import { InMemoryStore } from "@langchain/langgraph";
import { describe, expect, test } from "vitest";
import { z } from "zod";
import { collect, failure, thread } from "../flows/graphs";
import { add, call, onBoth, ours, ScriptedModel } from "./libraries";

const question = { messages: [{ role: "user", content: "2 + 3?" }] };
const adding = () => new ScriptedModel([[call("add", { a: 2, b: 3 })], "It is 5"]);
const plainTool = (name, run, more = {}) => tool(run, { name, description: name, schema: z.object({}), ...more });
const calling = (...calls) => ({
  messages: [new HumanMessage("go"), new AIMessage({ content: "", tool_calls: calls })],
});

describe("createReactAgent", () => {
  test.each<[string, () => object]>([
    ["no prompt", () => ({})],
    ["text as its prompt, and a name", () => ({ prompt: "Be brief", name: "adder" })],
    ["a SystemMessage", () => ({ prompt: new SystemMessage("Be brief") })],
    [
      "a function of the state and the config",
      () => ({ prompt: ({ messages }, config) => [["system", config.configurable.thread_id], ...messages] }),
    ],
    [
      "a template",
      () => ({
        stateModifier: ChatPromptTemplate.fromMessages([
          ["system", "Be brief"],
          ["placeholder", "{messages}"],
        ]),
      }),
    ],
    ["a function of the messages", () => ({ messageModifier: (messages) => messages.slice(-1) })],
    ["a task for each call", () => ({ version: "v2" })],
    ["a hook before the model", () => ({ preModelHook: ({ messages }) => ({ llmInputMessages: messages.slice(-1) }) })],
    ["a hook after it", () => ({ postModelHook: () => ({}) })],
    ["a breakpoint", () => ({ interruptBefore: ["tools"] })],
  ])("runs as LangGraph.js's with %s", async (_title, options) => {
    const { result } = await onBoth(async ({ createReactAgent, MemorySaver }) => {
      const llm = adding();
      const agent = createReactAgent({ llm, tools: [add], checkpointer: new MemorySaver(), ...options() });
      const chunks = await collect(agent.stream(question, thread()));
      const result = await agent.invoke(null, thread());
      return { chunks, result, asked: llm.asked, offered: llm.offered, diagram: agent.getGraph().drawMermaid() };
    });
    expect(result.messages.map(({ content }) => content)).toEqual(["2 + 3?", "", "5", "It is 5"]);
  });

  test.each<[string, (llm) => unknown]>([
    ["bound to the tools", (llm) => llm.bindTools([add])],
    ["bound to tags", (llm) => llm.withConfig({ tags: ["mine"] })],
    ["in a sequence", (llm) => RunnableLambda.from((messages) => messages).pipe(llm)],
    ["chosen by a function", (llm) => () => llm.bindTools([add])],
  ])("takes a model that is %s", async (_title, wrap) => {
    const { offered } = await onBoth(async ({ createReactAgent }) => {
      const llm = adding();
      return {
        result: await createReactAgent({ llm: wrap(llm), tools: [add] }).invoke(question),
        offered: llm.offered,
      };
    });
    expect(offered).toEqual(["add"]);
  });

  test("ends with a structured answer, or at a tool that returns directly", async () => {
    const [structured, direct] = await onBoth(async ({ createReactAgent }) => {
      const llm = new ScriptedModel(["Five", { sum: 5 }]);
      const responseFormat = { schema: z.object({ sum: z.number() }), prompt: "Sum up" };
      const tools = [plainTool("stop", () => "stopped", { returnDirect: true })];
      return [
        await createReactAgent({ llm, tools: [add], responseFormat }).invoke(question),
        await createReactAgent({ llm: new ScriptedModel([[call("stop", {})]]), tools }).invoke(question),
        llm.asked,
      ];
    });
    expect([structured.structuredResponse, direct.messages.at(-1).content]).toEqual([{ sum: 5 }, "stopped"]);
  });

  test("its tools read the state, the store and the config, ask, and write to a state of the application's", async () => {
    const [paused, done] = await onBoth(async (library) => {
      const {
        Annotation,
        Command,
        createReactAgent,
        getCurrentTaskInput,
        getStore,
        interrupt,
        MemorySaver,
        MessagesAnnotation,
      } = library;
      const store = new InMemoryStore();
      await store.put(["users"], "ann", { city: "Oslo" });
      const look = plainTool("look", async (_args, config) => {
        const { value } = await getStore().get(["users"], config.configurable.user);
        const content = `${getCurrentTaskInput().mood} ${config.state.mood} ${value.city} ${interrupt("sure?")}`;
        return new Command({
          update: { mood: "glad", messages: [new ToolMessage({ content, tool_call_id: config.toolCall.id })] },
        });
      });
      const agent = createReactAgent({
        llm: new ScriptedModel([[call("look", {}), call("add", { a: 1, b: 1 })], "Done"]),
        tools: [look, add],
        stateSchema: Annotation.Root({ ...MessagesAnnotation.spec, mood: Annotation }),
        checkpointer: new MemorySaver(),
        store,
      });
      const config = { configurable: { thread_id: "t", user: "ann" } };
      return [
        await agent.invoke({ ...question, mood: "calm" }, config),
        await agent.invoke(new Command({ resume: "yes" }), config),
      ];
    });
    expect([paused.__interrupt__[0].value, done.mood, done.messages[2].content]).toEqual([
      "sure?",
      "glad",
      "calm calm Oslo yes",
    ]);
  });

  test("hands off between agents through a tool's Command for the parent", async () => {
    const { messages } = await onBoth(
      async ({ Command, createReactAgent, getCurrentTaskInput, MessagesAnnotation, START, StateGraph }) => {
        const transfer = plainTool("transfer", (_args, { toolCall }) => {
          const messages = [...getCurrentTaskInput().messages, new ToolMessage("transferred", toolCall.id)];
          return new Command({ graph: Command.PARENT, goto: "maths", update: { messages } });
        });
        return new StateGraph(MessagesAnnotation)
          .addNode("desk", createReactAgent({ llm: new ScriptedModel([[call("transfer", {})]]), tools: [transfer] }), {
            ends: ["maths"],
          })
          .addNode("maths", createReactAgent({ llm: adding(), tools: [add], name: "maths" }))
          .addEdge(START, "desk")
          .compile()
          .invoke(question);
      },
    );
    expect(messages.map(({ content }) => content)).toEqual(["2 + 3?", "", "transferred", "", "5", "It is 5"]);
  });

  test.each([
    [{ llm: "gpt" }, /llm must be a chat model/],
    [{ model: 1 }, /Unknown option 'model'/],
    [{ includeAgentName: "inline" }, /'includeAgentName'/],
    [{ prompt: "a", stateModifier: "b" }, /only one of prompt/],
    [{ prompt: 1 }, /prompt must be/],
    [{ tools: undefined }, /tools must be a list/],
    [{ stateSchema: z.object({ other: z.string() }) }, /must have the key 'messages'/],
  ])("refuses %o", (options, message) => {
    expect(() => ours.createReactAgent({ llm: adding(), tools: [add], ...options })).toThrow(message);
  });

  test("refuses a model that is bound to other tools", async () => {
    const agent = ours.createReactAgent({ llm: adding().bindTools([plainTool("other", () => "")]), tools: [add] });
    expect((await failure(agent.invoke(question))).message).toMatch(/bound to the tools .*other.*add/);
  });
});

describe("ToolNode", () => {
  const tools = [
    add,
    plainTool("data", () => ({ rows: [1] })),
    plainTool("file", () => ["a file", { bytes: 3 }], { responseFormat: "content_and_artifact" }),
    plainTool("broken", () => Promise.reject(new RangeError("out of order"))),
  ];

  test("answers every open call, of a state or of a list, as LangGraph.js's does", async () => {
    const [{ messages }] = await onBoth(async ({ ToolNode, toolsCondition }) => {
      const state = calling(
        call("add", { a: 1, b: 2 }),
        call("add", { a: "x" }, "unfit"),
        ...["data", "file", "broken", "ghost"].map((name) => call(name, {})),
      );
      const node = new ToolNode(tools);
      const halfAnswered = [...state.messages, new ToolMessage("3", "call-add")];
      return [
        await node.invoke(state),
        await node.invoke(halfAnswered),
        toolsCondition(state),
        toolsCondition(halfAnswered),
        toolsCondition([]),
      ];
    });
    expect(messages.map(({ status }) => status)).toEqual(["success", "error", "success", "success", "error", "error"]);
  });

  test("with handleToolErrors off, the run rejects with the tool's own error", async () => {
    const error = await onBoth(({ MessagesAnnotation, START, StateGraph, ToolNode }) => {
      const graph = new StateGraph(MessagesAnnotation).addNode(
        "tools",
        new ToolNode(tools, { handleToolErrors: false }),
      );
      return failure(
        graph
          .addEdge(START, "tools")
          .compile()
          .invoke(calling(call("broken", {}))),
      );
    });
    expect(error).toEqual({ error: "RangeError", message: "out of order" });
  });

  test("tools that ask at once each get their own answer", async () => {
    const { Command, interrupt, MemorySaver, MessagesAnnotation, START, StateGraph, ToolNode } = ours;
    const graph = new StateGraph(MessagesAnnotation)
      .addNode("tools", new ToolNode([plainTool("ask", () => interrupt("may I?"))]))
      .addEdge(START, "tools")
      .compile({ checkpointer: new MemorySaver() });
    const { __interrupt__: open } = await graph.invoke(
      calling(call("ask", {}, "one"), call("ask", {}, "two")),
      thread(),
    );
    const { messages } = await graph.invoke(
      new Command({ resume: { [open[1].id]: "second", [open[0].id]: "first" } }),
      thread(),
    );
    expect(messages.slice(2).map(({ content, tool_call_id }) => [tool_call_id, content])).toEqual([
      ["one", "first"],
      ["two", "second"],
    ]);
  });

  test("names an input that has no message of a model", async () => {
    expect((await failure(new ours.ToolNode(tools).invoke(question))).message).toMatch(/needs LangChain messages/);
  });
});
