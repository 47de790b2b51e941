import { toUIMessageStream } from "@ai-sdk/langchain";
import { dispatchCustomEvent } from "@langchain/core/callbacks/dispatch";
import { AIMessage } from "@langchain/core/messages";
import { RunnableLambda } from "@langchain/core/runnables";
import { RunCollectorCallbackHandler } from "@langchain/core/tracers/run_collector";
import * as flows from "model-state-graph/flows";
import { describe, expect, test } from "vitest";
import { collect, failure, gate, thread } from "../flows/graphs";
import { add, call, comparable, onBoth, ours, ScriptedModel } from "./libraries";

const question = { messages: [{ role: "user", content: "2 + 3?" }] };
const agentOf = ({ createReactAgent }, options = {}, bare = false) =>
  createReactAgent({
    llm: new ScriptedModel(bare ? ["It is 5"] : [[call("add", { a: 2, b: 3 })], "It is 5"], bare),
    tools: [add],
    ...options,
  });

/** A node that calls a model without passing its config, a router, and a subgraph. */
function nested({ Annotation, END, START, StateGraph }, options = {}) {
  const State = Annotation.Root({ text: Annotation });
  const model = new ScriptedModel(["one two", "three"]);
  const speak = async () => ({ text: (await model.invoke("hi")).content });
  const inner = new StateGraph(State).addNode("deep", speak).addEdge(START, "deep").compile({ name: "inner" });
  return new StateGraph(State)
    .addNode("first", async () => (await dispatchCustomEvent("note", { n: 1 }), speak()), { metadata: { own: 1 } })
    .addNode("sub", inner)
    .addEdge(START, "first")
    .addConditionalEdges("first", () => "sub", ["sub", END])
    .compile(options);
}

/** When a chunk is read is not promised, so chunks come apart from the other events. */
const inOrder = (events) => [
  events.filter(({ event }) => event !== "on_chain_stream"),
  events.filter(({ event }) => event === "on_chain_stream"),
];
const essence = ({ event, name, tags, data }) => ({ event, name, tags: tags.toSorted(), data });

describe("streamEvents", () => {
  test("gives LangGraph.js's events for an agent, with their metadata", async () => {
    const [events] = await onBoth(async (library) => {
      const options = { version: "v2", tags: ["mine"], metadata: { user: 7 }, ...thread() };
      const all = await collect(
        agentOf(library, { checkpointer: new library.MemorySaver() }).streamEvents(question, options),
      );
      // A run's input reaches callbacks as it was given, and a model's output has no place in this test.
      return inOrder(all.map((event) => ({ ...essence(event), metadata: event.metadata })));
    });
    expect(
      events.filter(({ event }) => event === "on_chat_model_stream").map(({ data }) => data.chunk.content),
    ).toEqual(["", "It", " is", " 5"]);
  });

  test.each([
    ["/langgraph", ours],
    ["/flows", flows],
  ])("of %s tells of nodes, routers, subgraphs, models and custom events", async (_entry, library) => {
    const [events] = await onBoth(
      async (one) => inOrder((await collect(nested(one).streamEvents({ text: "" }, { version: "v2" }))).map(essence)),
      library,
    );
    expect(events.filter(({ event }) => event === "on_chain_start").map(({ name }) => name)).toEqual([
      "LangGraph",
      "__start__",
      "first",
      "RunnableLambda",
      "sub",
      "inner",
      "__start__",
      "deep",
    ]);
  });

  test("takes a filter, a run's name and id, a stream mode, and an encoding", async () => {
    const runId = "11111111-1111-4111-8111-111111111111";
    const [filtered, hasId] = await onBoth(async (library) => {
      const options = { version: "v2", runName: "mine", runId, streamMode: "values" };
      const events = await collect(nested(library).streamEvents({ text: "" }, options, { includeNames: ["mine"] }));
      const bytes = nested(library).streamEvents(
        { text: "" },
        { version: "v2", encoding: "text/event-stream" },
        { includeNames: ["note"] },
      );
      return [
        events.map(essence),
        events.every((event) => event.run_id === runId),
        (await new Response(bytes).text()).replace(/^data: .*"event":"(\w+)".*/gm, "$1"),
      ];
    });
    expect([filtered.length, hasId]).toEqual([5, true]);
  });

  test("rejects with the node's error, ends at a question, and keeps withConfig's limit", async () => {
    const [error, last, limit] = await onBoth(async ({ Annotation, interrupt, MemorySaver, START, StateGraph }) => {
      const graphOf = (node, options = {}) =>
        new StateGraph(Annotation.Root({ n: Annotation }))
          .addNode("a", node)
          .addEdge(START, "a")
          .addEdge("a", "a")
          .compile(options);
      const events = (graph) => collect(graph.streamEvents({ n: 0 }, { version: "v2", ...thread() }));
      let steps = 0;
      await failure(events(graphOf(() => ({ n: ++steps })).withConfig({ recursionLimit: 40 })));
      return [
        await failure(events(graphOf(() => Promise.reject(new RangeError("no"))))),
        (await events(graphOf(() => interrupt("why?"), { checkpointer: new MemorySaver() }))).slice(-2).map(essence),
        steps,
      ];
    });
    expect([error.error, last[0].data.chunk.__interrupt__[0].value, limit]).toEqual(["RangeError", "why?", 40]);
  });

  test.each(["stream", "streamEvents"])(
    "leaving %s stops a node that is working, and frees the thread",
    async (method) => {
      const { Annotation, MemorySaver, START, StateGraph } = ours;
      const [started, stopped] = [gate(), gate()];
      const slow = (_state, { signal }) => (
        started.open(),
        new Promise(() => signal.addEventListener("abort", stopped.open))
      );
      const graph = new StateGraph(Annotation.Root({ n: Annotation }))
        .addNode("slow", slow)
        .addEdge(START, "slow")
        .compile({ checkpointer: new MemorySaver() });
      const reader = (
        await graph[method]({ n: 1 }, { ...thread(), ...(method === "streamEvents" && { version: "v2" }) })
      ).getReader();
      const reading = (async () => {
        while (!(await reader.read()).done);
      })();
      await started.opened;
      await reader.cancel();
      await Promise.all([stopped.opened, reading]);
      await graph.updateState(thread(), { n: 2 });
      expect((await graph.getState(thread())).next).toEqual(["slow"]);
    },
  );

  test("refuses version 3 by name", () => {
    expect(() => nested(ours).streamEvents({}, { version: "v3" })).toThrow(
      /version must be one of 'v2', 'v1', not 'v3'/,
    );
  });
});

describe("callbacks", () => {
  const treeOf = ({ name, run_type, error, child_runs }) => ({
    name,
    run_type,
    failed: Boolean(error),
    child_runs: child_runs.map(treeOf),
  });
  const collector = () => Object.assign(new RunCollectorCallbackHandler(), { awaitHandlers: true });

  test.each([
    ["/langgraph", ours],
    ["/flows", flows],
  ])("of %s give a tracer LangGraph.js's tree of runs, by call or by withConfig", async (_entry, library) => {
    const [byCall, byConfig] = await onBoth(async (one) => {
      const tracers = [collector(), collector()];
      await nested(one).invoke({ text: "" }, { callbacks: [tracers[0]] });
      await collect(
        nested(one)
          .withConfig({ callbacks: [tracers[1]], runName: "mine" })
          .stream({ text: "" }, { streamMode: "messages" }),
      );
      return tracers.map(({ tracedRuns }) => tracedRuns.map(treeOf));
    }, library);
    expect([byCall[0].child_runs.map(({ name }) => name), byConfig[0].name]).toEqual([
      ["__start__", "first", "sub"],
      "mine",
    ]);
  });

  test("a graph in a LangChain runnable or a sequence is part of its trace, and has its config", async () => {
    const [user] = await onBoth(async ({ Annotation, getConfig, START, StateGraph }) => {
      const tracer = collector();
      const graph = new StateGraph(Annotation.Root({ user: Annotation }))
        .addNode("a", () => ({ user: getConfig().configurable.user }))
        .addEdge(START, "a")
        .compile();
      const chain = RunnableLambda.from(() => graph.invoke({}))
        .pipe(graph.withRetry())
        .pick("user");
      return [
        await chain.invoke(1, { callbacks: [tracer], configurable: { user: "ann" } }),
        tracer.tracedRuns.map(treeOf),
        await collect(graph.pipe((chunk) => chunk).stream({})),
      ];
    });
    expect(user).toBe("ann");
  });

  test("each attempt at a node is a run of its own", async () => {
    const runs = await onBoth(async ({ Annotation, START, StateGraph }) => {
      const tracer = collector();
      const shaky = (_state, { executionInfo }) =>
        executionInfo.nodeAttempt < 2 ? Promise.reject(new Error("again")) : {};
      const retryPolicy = { initialInterval: 0, jitter: false, logWarning: false };
      await new StateGraph(Annotation.Root({ n: Annotation }))
        .addNode("a", shaky, { retryPolicy })
        .addEdge(START, "a")
        .compile()
        .invoke({ n: 1 }, { callbacks: [tracer] });
      return treeOf(tracer.tracedRuns[0]!).child_runs;
    });
    expect(runs.map(({ failed }) => failed)).toEqual([false, true, false]);
  });

  test("a run with no callbacks gives its nodes none", async () => {
    const { Annotation, START, StateGraph } = ours;
    const graph = new StateGraph(Annotation.Root({ has: Annotation }))
      .addNode("a", (_state, config) => ({ has: "callbacks" in config }))
      .addEdge(START, "a");
    expect(await graph.compile().invoke({})).toEqual({ has: false });
  });
});

describe("stream", () => {
  const ofMessage = ([
    message,
    { langgraph_node, langgraph_step, langgraph_path, langgraph_triggers, checkpoint_ns },
  ]) => [message, langgraph_node, langgraph_step, langgraph_path, langgraph_triggers, checkpoint_ns];

  test.each([false, true])("in messages mode gives LangGraph.js's chunks (subgraphs: %s)", async (subgraphs) => {
    const chunks = await onBoth(async (library) => {
      const { MessagesAnnotation, START, StateGraph } = library;
      const graph = new StateGraph(MessagesAnnotation)
        .addSequence([
          ["greet", () => ({ messages: [new AIMessage("Hello"), { role: "assistant", content: "plain" }] })],
          ["agent", agentOf(library)],
        ])
        .addEdge(START, "greet");
      const all = await collect(graph.compile().stream(question, { streamMode: "messages", subgraphs }));
      return all.map((chunk) => (subgraphs ? [chunk[0], ofMessage(chunk[1])] : ofMessage(chunk)));
    });
    expect(chunks.length).toBe(subgraphs ? 6 : 4);
  });

  test.each(["tools", "tasks", "checkpoints", "debug"])(
    "in %s mode gives LangGraph.js's chunks",
    async (streamMode) => {
      const chunks = await onBoth(async (library) => {
        const all = await collect(
          agentOf(library, { checkpointer: new library.MemorySaver() }).stream(question, { streamMode, ...thread() }),
        );
        const payloadOf = ({ config, parentConfig, metadata, ...rest }) =>
          config
            ? {
                ...rest,
                metadata,
                id: config.configurable.checkpoint_id,
                parent: parentConfig?.configurable.checkpoint_id,
              }
            : rest;
        return all.map((chunk) =>
          streamMode === "debug" ? [chunk.type, chunk.step, payloadOf(chunk.payload)] : payloadOf(chunk),
        );
      });
      expect(chunks.length).toBeGreaterThan(1);
    },
  );

  test("with an encoding gives LangGraph.js's server-sent events, and a failure as the last", async () => {
    const events = await onBoth(async (library) => {
      const options = { encoding: "text/event-stream", streamMode: ["updates", "custom"], subgraphs: true };
      const agent = library.createReactAgent({ llm: new ScriptedModel([[call("add", { a: 2, b: 3 })]]), tools: [add] });
      const texts = [
        await new Response(await agent.stream(question, options)).text(),
        await new Response(await nested(library).stream({ text: "" }, options)).text(),
      ];
      return texts
        .join("")
        .trim()
        .split("\n\n")
        .map((event) => event.split("\ndata: "))
        .map(([name, data]) => [name, JSON.parse(data!.replaceAll("run-", ""))]);
    });
    expect(events[2]).toEqual(["event: error", { error: "Error", message: "The script has ended" }]);
  });
});

describe("the AI SDK's adapter", () => {
  const textOf = (parts) => parts.flatMap(({ type, delta }) => (type === "text-delta" ? delta : [])).join("");

  test.each<[string, (agent) => unknown]>([
    ["stream", (agent) => agent.stream(question, { streamMode: ["values", "messages"] })],
    ["streamEvents", (agent) => agent.streamEvents(question, { version: "v2" })],
  ])("makes the same parts of %s", async (_method, start) => {
    const parts = await onBoth(async (library) => collect(toUIMessageStream((await start(agentOf(library))) as any)));
    expect([textOf(parts), parts.some(({ type }) => type === "tool-output-available")]).toEqual(["It is 5", true]);
  });

  test.each([
    ["/langgraph", () => agentOf(ours, {}, true)],
    ["/flows", () => flows.createReactAgent({ model: new ScriptedModel(["It is 5"], true), tools: [] })],
  ])("finds the text of a model that reports bare tokens, under %s", async (_entry, agent) => {
    const chunks = await collect(agent().stream(question, { streamMode: "messages" }));
    expect(comparable(chunks.map(([chunk]) => chunk))).toMatchObject(
      ["It", " is", " 5"].map((content) => ({ class: "AIMessageChunk", content })),
    );
    expect(textOf(await collect(toUIMessageStream(await agent().stream(question, { streamMode: ["messages"] }))))).toBe(
      "It is 5",
    );
  });
});
