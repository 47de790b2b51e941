// Compiled by programs.test.ts, never run.
import { AIMessage, HumanMessage, type BaseMessage } from "@langchain/core/messages";
import { tool } from "@langchain/core/tools";
import { FakeListChatModel } from "@langchain/core/utils/testing";
import {
  addMessages,
  Annotation,
  Command,
  createReactAgent,
  END,
  EphemeralValue,
  interrupt,
  LastValue,
  llmNode,
  MemorySaver,
  MessagesAnnotation,
  reducers,
  Send,
  START,
  StateGraph,
  toolNode,
  Topic,
} from "model-state-graph/flows";
import { z } from "zod";

type Equal<A, B> = (<T>() => T extends A ? 1 : 2) extends <T>() => T extends B ? 1 : 2 ? true : false;
const is =
  <Expected>() =>
  <Actual>(_value: Actual, ..._proof: Equal<Actual, Expected> extends true ? [] : [never]) => {};

const State = Annotation.Root({
  name: Annotation<string>,
  total: Annotation<number, string>({ reducer: (sum, digits) => sum + Number(digits), default: () => 0 }),
  tags: Annotation<string[]>({ reducer: reducers.append, default: () => [] }),
});

export async function annotations() {
  const builder = new StateGraph(State)
    .addNode("a", (state) => (is<number>()(state.total), { total: "1" }))
    .addNode("b", async () => new Command({ update: { name: "x" }, goto: "a" }))
    .addNode("sent", ({ item }: { item: string }) => [{ tags: [item] }, new Send("a", {})])
    .addNode("quiet", async () => {})
    .addNode("whole", (state: typeof State.State): typeof State.Update => ({ name: state.name }))
    .addNode("asks", () => ({ name: interrupt("name?") }))
    .addEdge(START, ["a", "b"])
    .addEdge(["a", "b"], END)
    .addConditionalEdges("a", ({ total }) => (total > 1 ? "b" : END))
    .addConditionalEdges("a", async ({ tags }) => tags.map((item) => new Send("sent", { item })))
    .addConditionalEdges("b", ({ name }) => name, { x: "a", default: END });

  // @ts-expect-error a key that the state lacks
  builder.addNode("c", () => ({ nmae: "x" }));
  // @ts-expect-error the same beside a right key
  builder.addNode("c", async () => ({ name: "x", nmae: "x" }));
  // @ts-expect-error the same in a Command
  builder.addNode("c", () => new Command({ update: { name: "x", nmae: "x" } }));
  // @ts-expect-error a wrong type in a Command
  builder.addNode("c", () => new Command({ update: { name: 1 } }));
  // @ts-expect-error the value's type where the update's is needed
  builder.addNode("c", () => ({ total: 1 }));
  // @ts-expect-error no update at all
  builder.addNode("c", () => "text");
  // @ts-expect-error an unknown target
  builder.addEdge("a", "z");
  // @ts-expect-error out of END
  builder.addEdge(END, "a");
  // @ts-expect-error an unknown target from a router
  builder.addConditionalEdges("a", () => "z");
  // @ts-expect-error an unknown target in a path map
  builder.addConditionalEdges("a", () => "x", { x: "z" });
  // @ts-expect-error an unknown breakpoint
  builder.compile({ interruptBefore: ["z"] });

  const graph = builder.compile({ checkpointer: new MemorySaver() });
  is<string[]>()((await graph.invoke({ total: "2" })).tags);
  is<string>()((await graph.getState({})).values.name);
  await graph.invoke(new Command({ resume: true }));
  // @ts-expect-error an unknown input key
  await graph.invoke({ nmae: "x" });
  for await (const chunk of await graph.stream(null)) is<string | undefined>()(chunk.a?.total);
  for await (const [mode, chunk] of await graph.stream(null, { streamMode: ["values", "custom"] }))
    if (mode === "values") is<number>()(chunk.total);
  new StateGraph(State)
    .addNode("sub", graph)
    .addSequence([
      ["x", ({ name }) => ({ name })],
      ["y", () => ({})],
    ])
    .addEdge("sub", "x");
}

export async function otherDefinitions() {
  const plain = await new StateGraph({
    sum: { reducer: reducers.add, default: () => 0 },
    list: { reducer: reducers.append<string>, default: () => [] },
    loose: { reducer: reducers.append, default: () => [] },
    typed: { reducer: reducers.append, default: (): number[] => [] },
    merged: { reducer: reducers.merge, default: () => ({}) },
    chat: { reducer: reducers.addMessages, default: () => [] },
    flag: { default: () => false },
    any: {},
  })
    .addNode("a", () => ({ sum: 1, list: "x", loose: [1], typed: 2, merged: { a: 1 }, chat: "hi", flag: true, any: 1 }))
    .compile()
    .invoke({});
  is<[number, string[], number[], boolean, unknown]>()([
    plain.sum,
    plain.list,
    plain.typed,
    plain.flag,
    plain.any,
  ] as const as [typeof plain.sum, typeof plain.list, typeof plain.typed, typeof plain.flag, typeof plain.any]);

  new StateGraph({
    channels: { a: new LastValue<number>(), b: new Topic<string>(), c: new EphemeralValue<Date>() },
  }).addNode("n", ({ b }) => (is<string[]>()(b), { b: "one" }));
  new StateGraph<{ count: number }>({ channels: { count: null } }).addNode("n", ({ count }) => ({ count: count + 1 }));

  const narrow = new StateGraph({
    state: z.object({ q: z.string(), a: z.number() }),
    input: z.object({ q: z.string() }),
    output: z.object({ a: z.number() }),
    context: z.object({ user: z.string() }),
  })
    .addNode("n", ({ q }, { context }) => ({ a: q.length + context.user.length }))
    .compile();
  // @ts-expect-error not in the output
  is<unknown>()((await narrow.invoke({ q: "x" }, { context: { user: "u" } })).q);
  // @ts-expect-error not in the input
  await narrow.invoke({ a: 1 });
  new StateGraph(State, Annotation.Root({ user: Annotation<string> })).addNode("n", (_state, { context }) => ({
    name: context.user,
  }));
}

export async function langChain() {
  const model = new FakeListChatModel({ responses: [] });
  const double = tool(({ n }) => n * 2, { name: "double", schema: z.object({ n: z.number() }) });
  await new StateGraph(MessagesAnnotation)
    .addNode("model", async ({ messages }, config) => ({ messages: [await model.invoke(messages, config)] }))
    .addNode("llm", llmNode({ client: model }))
    .addNode("tools", toolNode([double]))
    .compile()
    .invoke({ messages: [new HumanMessage("hi"), { role: "user", content: "hi" }] });
  new StateGraph(
    Annotation.Root({ messages: Annotation<BaseMessage[]>({ reducer: addMessages, default: () => [] }) }),
  ).addNode("n", () => ({ messages: [new AIMessage("x")] }));
  createReactAgent({ model, tools: [double] });
}
