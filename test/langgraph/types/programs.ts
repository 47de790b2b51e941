// Programs as they are written for LangGraph.js. This file only has to compile.
import type { BaseChatModel } from "@langchain/core/language_models/chat_models";
import { AIMessage, type BaseMessage } from "@langchain/core/messages";
import type { Runnable, RunnableConfig } from "@langchain/core/runnables";
import { InMemoryStore, type BaseStore as TheirStore } from "@langchain/langgraph-checkpoint";
import {
  Annotation,
  Command,
  createReactAgent,
  END,
  interrupt,
  MemorySaver,
  MessageGraph,
  MessagesAnnotation,
  MessagesValue,
  MessagesZodState,
  Overwrite,
  ReducedValue,
  registry,
  Send,
  START,
  StateGraph,
  StateSchema,
  ToolNode,
  toolsCondition,
  withLangGraph,
  type CompiledStateGraph,
  type GraphNode,
  type LangGraphRunnableConfig,
  type Runtime,
  type StateGraphArgs,
} from "model-state-graph/langgraph";
import { z } from "zod";
import { z as z3 } from "zod/v3";

declare const llm: BaseChatModel;
declare function is<Type>(value: Type): void;

const Chat = Annotation.Root({
  ...MessagesAnnotation.spec,
  topic: Annotation<string>,
  jokes: Annotation<string[]>({ reducer: (all, more) => all.concat(more), default: () => [] }),
});
const Settings = Annotation.Root({ user: Annotation<string> });

export async function annotated() {
  const remember = async (_state: typeof Chat.State, config: LangGraphRunnableConfig): Promise<typeof Chat.Update> => {
    is<TheirStore | undefined>(config.store);
    return { topic: (await config.store?.get(["users"], config.configurable?.user))?.value.topic };
  };
  const graph = new StateGraph(Chat, Settings)
    .addNode("remember", remember)
    .addNode("model", async ({ messages }, config: RunnableConfig) => ({
      messages: [await llm.invoke(messages, config)],
    }))
    .addNode("tools", new ToolNode([]))
    .addNode("joke", ({ subject }: { subject: string }, { context }) => ({ jokes: [subject + context?.user] }))
    .addNode("reset", () => new Command({ update: { jokes: new Overwrite([]) }, goto: interrupt("Where?").node }), {
      defer: true,
    })
    .addEdge(START, "remember")
    .addConditionalEdges("model", toolsCondition, ["tools", END])
    .addConditionalEdges("remember", ({ topic }) => [new Send("joke", { subject: topic })])
    .compile({ checkpointer: new MemorySaver(), store: new InMemoryStore(), interruptBefore: ["tools"] });
  graph.name = "Jokes";

  is<BaseMessage[]>(
    (await graph.invoke({ messages: [{ role: "user", content: "hi" }] }, { context: { user: "ann" } })).messages,
  );
  for await (const chunk of await graph.stream(new Command({ resume: true })))
    chunk.model?.messages.map((message) => message.text);
  for await (const [message, { langgraph_node }] of await graph.stream(null, { streamMode: "messages" }))
    is<string>(message.text + langgraph_node);
  for await (const [, mode, chunk] of await graph.stream({}, { streamMode: ["values", "custom"], subgraphs: true }))
    if (mode === "values") is<string>(chunk.topic);
  for await (const { data } of graph.streamEvents({}, { version: "v2" })) is<string>(data.chunk.content);
  is<Response>(new Response(await graph.stream({}, { encoding: "text/event-stream" })));
  is<string>((await graph.getState({ configurable: { thread_id: "1" } })).values.topic);
  is<Runnable>(graph.withConfig({ recursionLimit: 50 }));
  is<CompiledStateGraph<typeof Chat.State, typeof Chat.Update, string>>(graph);
  is<CompiledStateGraph<any, any, any>>(graph);
  is<CompiledStateGraph<unknown, unknown, string, any, any, any>>(graph);

  const builder = new StateGraph(Chat).addNode("a", () => ({}));
  // @ts-expect-error There is no such node.
  builder.addEdge("a", "b");
  // @ts-expect-error The topic is a string.
  builder.addNode("b", () => ({ topic: 1 }));
  // @ts-expect-error The same holds for an input.
  await graph.invoke({ topic: 1 });
}

export async function withTypeArguments() {
  interface State {
    count: number;
    messages: BaseMessage[];
  }
  const channels: StateGraphArgs<State>["channels"] = {
    count: null,
    messages: { value: (all: BaseMessage[], more: BaseMessage[]) => all.concat(more), default: () => [] },
  };
  const first = new StateGraph<State>({ channels }).addNode("a", (state) => ({ count: state.count + 1 }));
  is<number>((await first.compile().invoke({ count: 1 })).count);
  new StateGraph<State, State, Partial<State>, "a" | "b">({ channels }).addEdge("a", "b");
  new StateGraph<typeof Chat.spec, typeof Chat.State, typeof Chat.Update, string>(Chat).addEdge("any", "name");
  new StateGraph<
    typeof Chat,
    typeof Chat.State,
    typeof Chat.Update,
    string,
    typeof Chat.spec,
    typeof Chat.spec,
    typeof Settings.spec,
    unknown,
    unknown,
    unknown
  >(Chat, Settings);

  const Question = Annotation.Root({ question: Annotation<string> });
  const Answer = Annotation.Root({ answer: Annotation<string> });
  const Both = Annotation.Root({ ...Question.spec, ...Answer.spec });
  const asking = new StateGraph({ stateSchema: Both, input: Question, output: Answer }).addNode(
    "a",
    ({ question }) => ({ answer: question }),
    { input: Question },
  );
  const result = await asking.compile().invoke({ question: "?" });
  is<string>(result.answer);
  // @ts-expect-error The output has no question.
  is<string>(result.question);
  new StateGraph({ input: Question, output: Answer }).addNode("a", ({ question }) => ({ answer: question }));
  new MessageGraph().addNode("a", (messages) => new AIMessage(messages.at(-1)!.text));
}

export async function withSchemas() {
  const Three = MessagesZodState.extend({ mood: z3.string().optional() });
  new StateGraph(Three).addNode("a", ({ messages }: z3.infer<typeof Three>) => ({
    messages: "hi",
    mood: messages[0]?.text,
  }));
  const Four = z.object({
    log: z
      .array(z.string())
      .register(registry, { reducer: { fn: (all, more) => all.concat(more) }, default: () => [] }),
    sum: withLangGraph(z.number(), { reducer: { fn: (sum, more) => sum + more } }),
  });
  const Context = z.object({ user: z.string() });
  const four = new StateGraph(Four, Context).addNode("a", ({ log }, { context }: Runtime<z.infer<typeof Context>>) => ({
    sum: log.length,
    log: [context!.user],
  }));
  is<number>((await four.compile().invoke({})).sum);

  const State = new StateSchema({
    messages: MessagesValue,
    steps: new ReducedValue(
      z.array(z.string()).default(() => []),
      { inputSchema: z.string(), reducer: (all, step) => [...all, step] },
    ),
    count: z.number().default(0),
  });
  const node: GraphNode<typeof State> = ({ count, steps }) => ({ count: count + steps.length, steps: "a" });
  is<typeof State.State>(await new StateGraph(State).addNode("a", node).compile().invoke({ messages: "hi" }));
}

export async function agents() {
  const agent = createReactAgent({
    llm,
    tools: [],
    stateSchema: Chat,
    prompt: ({ topic, messages }) => [["system", topic], ...messages],
    responseFormat: z.object({ sum: z.number() }),
  });
  const { structuredResponse, jokes } = await agent.invoke({ messages: "hi", topic: "cats" });
  is<[number, string[]]>([structuredResponse.sum, jokes]);
  new StateGraph(MessagesAnnotation)
    .addNode("agent", createReactAgent({ llm, tools: new ToolNode([]) }))
    .addEdge(START, "agent");
}
