import { setTimeout as sleep } from "node:timers/promises";
import { AIMessage, ToolMessage } from "@langchain/core/messages";
import { tool } from "@langchain/core/tools";
import { FakeListChatModel, FakeStreamingChatModel } from "@langchain/core/utils/testing";
import {
  Command,
  createReactAgent,
  getWriter,
  interrupt,
  llmNode,
  MemorySaver,
  MessagesAnnotation,
  toolNode,
} from "model-state-graph/flows";
import { describe, expect, test } from "vitest";
import { z } from "zod";
import { chain, collect, failure, gate, NO_SAVER, thread } from "./graphs";

const chat = (nodes, options: any = NO_SAVER) => chain(nodes, options, MessagesAnnotation);
const hello = { messages: [{ role: "user", content: "hello" }] };
const streamed = (graph, options?) => collect(graph.stream(hello, { streamMode: "messages", ...options }));
const contents = (chunks) => chunks.map(([{ content }]) => content);
const calling = (...calls) => ({
  role: "assistant",
  content: "",
  tool_calls: calls.map(([name, args], index) => ({ id: `call${index}`, name, args })),
});

async function* tokens() {
  yield* ["Hi", " there"];
}

describe("llmNode", () => {
  test("streams tokens as they come, under the id of the message that it appends", async () => {
    const heard = gate();
    let given;
    async function* client(messages) {
      given = messages;
      yield "Hi";
      await heard.opened;
      yield { content: " there", usage: 2 };
    }
    const graph = chat({ model: llmNode({ client, systemPrompt: "Be brief", tags: ["final"] }) }, {});
    const chunks: any[] = [];
    for await (const chunk of await graph.stream(hello, { ...thread(), streamMode: "messages" }))
      heard.open(chunks.push(chunk));
    const { messages } = (await graph.getState(thread())).values;
    expect(messages).toMatchObject([hello.messages[0], { role: "assistant", content: "Hi there", usage: 2 }]);
    expect(chunks).toMatchObject(
      ["Hi", " there"].map((content) => [
        { content, id: messages[1].id },
        { langgraph_node: "model", tags: ["final"] },
      ]),
    );
    expect(given).toMatchObject([{ role: "system", content: "Be brief" }, hello.messages[0]]);
  });

  test.each([
    ["tokens with streaming off", () => ({ client: tokens, streaming: false })],
    [
      "a chat model with streaming off",
      () => ({ client: new FakeListChatModel({ responses: ["Hi there"] }), streaming: false }),
    ],
    ["a message", () => ({ client: async () => ({ role: "assistant", content: "Hi there" }) })],
    ["text", () => ({ client: () => "Hi there" })],
  ])("gives one whole message for %s", async (_what, options) => {
    expect(await streamed(chat({ model: llmNode({ ...options(), tags: ["t"] }) }))).toMatchObject([
      [{ content: "Hi there" }, { tags: ["t"] }],
    ]);
  });

  test("stops reading tokens when the reader leaves", async () => {
    let made = 0;
    const closed = gate();
    async function* client() {
      try {
        for (;;) yield String(made++);
      } finally {
        closed.open();
      }
    }
    for await (const [{ content }] of await chat({ model: llmNode({ client }) }).stream(hello, {
      streamMode: "messages",
    }))
      if (content === "2") break;
    await closed.opened;
    expect(made).toBeLessThan(6);
  });

  test("names a client that is none, and a reply that is none", async () => {
    expect(() => llmNode({} as any)).toThrow("must be a function or a LangChain chat model");
    expect(
      (await failure(chat({ model: llmNode({ client: () => undefined as any }) }).invoke(hello))).message,
    ).toContain("client gave undefined");
  });
});

describe("a LangChain chat model", () => {
  const model = () => new FakeListChatModel({ responses: ["abc"] });

  test.each([
    [
      "called in a node",
      () =>
        async ({ messages }) => (await sleep(1), { messages: [await model().invoke(messages)] }),
    ],
    [
      "given the node's config",
      () =>
        async ({ messages }, config) => ({ messages: [await model().invoke(messages, config)] }),
    ],
    ["as llmNode's client", () => llmNode({ client: model() })],
    ["streamed by llmNode's client", () => llmNode({ client: (messages) => model().stream(messages) })],
  ])("streams each token once when %s", async (_how, node) => {
    const graph = chat({ model: node() }, {});
    const chunks = await streamed(graph, thread());
    expect(contents(chunks)).toEqual(["a", "b", "c"]);
    expect(chunks[0][1]).toMatchObject({ langgraph_node: "model", tags: [] });
    expect((await graph.getState(thread())).values.messages[1].content).toBe("abc");
  });

  test("brings its tags, is silenced by nostream, and in a subgraph needs subgraphs: true", async () => {
    const call =
      (tags) =>
      async ({ messages }) => {
        await model().withConfig({ tags }).invoke(messages);
      };
    expect((await streamed(chat({ a: call(["joke"]), b: call(["nostream"]) }))).map(([, { tags }]) => tags)).toEqual([
      ["joke"],
      ["joke"],
      ["joke"],
    ]);
    const graph = chat({ sub: chat({ model: llmNode({ client: model() }) }) });
    expect(contents(await streamed(graph))).toEqual(["abc"]);
    expect(
      (await streamed(graph, { subgraphs: true })).map(
        ([[namespace], [{ content }]]) => namespace.slice(0, 4) + content,
      ),
    ).toEqual(["sub:a", "sub:b", "sub:c"]);
  });

  test("has tools bound in an agent, and LangChain tools answer it", async () => {
    const double = tool(({ n }) => String(n * 2), {
      name: "double",
      description: "Doubles",
      schema: z.object({ n: z.number() }),
    });
    const fake = new FakeStreamingChatModel({
      sleep: 0,
      chunks: [new AIMessage(calling(["double", { n: 2 }], ["double", { n: "x" }])) as any],
    });
    const agent = createReactAgent({
      model: fake,
      tools: [double],
      checkpointer: new MemorySaver(),
      interruptAfter: ["tools"],
    });
    const { messages } = await agent.invoke(hello, thread());
    expect(messages[2]).toBeInstanceOf(ToolMessage);
    expect(messages.slice(2)).toMatchObject([
      { content: "4", tool_call_id: "call0" },
      { status: "error", tool_call_id: "call1" },
    ]);
  });
});

describe("toolNode", () => {
  const add = {
    name: "add",
    schema: z.object({ a: z.number(), b: z.number().default(1) }),
    invoke: ({ a, b }) => ({ sum: a + b }),
  };
  const answers = async (tools, message) =>
    (await chat({ tools: toolNode(tools) }).invoke({ messages: [message] })).messages.slice(1);

  test("runs the calls at once, and answers in their order", async () => {
    const second = gate();
    const tools = [
      { name: "waits", invoke: () => second.opened },
      { name: "opens", invoke: () => second.open("opened") },
    ];
    expect(await answers(tools, calling(["waits"], ["opens"]))).toMatchObject([
      { role: "tool", name: "waits", tool_call_id: "call0", content: "opened", status: "success" },
      { tool_call_id: "call1", content: "" },
    ]);
  });

  test("turns every failure into a message", async () => {
    function explode() {
      throw new Error("boom");
    }
    const message: any = calling(["add", { a: "x" }], ["ad", {}], ["explode", {}], ["add", "{"], ["add", { a: 1 }]);
    message.tool_calls.push({ id: "openai", type: "function", function: { name: "add", arguments: '{"a":2}' } });
    expect(
      (await answers([add, explode], message)).map(
        ({ tool_call_id: id, status, content }) => `${id} ${status} ${content}`,
      ),
    ).toEqual([
      expect.stringMatching(/^call0 error Error: The arguments are invalid. a: /),
      expect.stringMatching(/^call1 error .*no tool 'ad'.*Did you mean 'add'/),
      "call2 error Error: boom",
      expect.stringMatching(/^call3 error .*not JSON/),
      'call4 success {"sum":2}',
      'openai success {"sum":3}',
    ]);
    expect(() => toolNode([add, add])).toThrow("Two tools are named 'add'");
  });

  test("lets a tool write, ask and return a Command, and keeps equal questions apart", async () => {
    let delays = [0, 5];
    async function confirm({ index }, { toolCall }) {
      await sleep(delays[index]);
      getWriter()(toolCall.id);
      return new Command({
        update: { messages: [{ role: "tool", tool_call_id: toolCall.id, content: interrupt("sure?") }] },
      });
    }
    const model = (messages) =>
      messages.length === 1
        ? calling(["confirm", { index: 0 }], ["confirm", { index: 1 }])
        : messages
            .slice(2)
            .map(({ content }) => content)
            .join();
    const agent = createReactAgent({ model, tools: [confirm], checkpointer: new MemorySaver() });
    expect(await collect(agent.stream(hello, { ...thread(), streamMode: "custom" }))).toEqual(["call0", "call1"]);
    const [first, second] = (await agent.getState(thread())).tasks[0]!.interrupts;
    delays = [5, 0];
    const { messages } = await agent.invoke(
      new Command({ resume: { [first!.id]: "yes", [second!.id]: "no" } }),
      thread(),
    );
    expect(messages.at(-1)!.content).toBe("yes,no");
  });
});
