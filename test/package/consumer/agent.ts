import { HumanMessage } from "@langchain/core/messages";
import { Runnable } from "@langchain/core/runnables";
import { FakeListChatModel } from "@langchain/core/utils/testing";
import {
  Annotation,
  Command,
  createReactAgent,
  MemorySaver,
  MessagesAnnotation,
  MessagesValue,
  MessagesZodState,
  Send,
  START,
  StateGraph,
  StateSchema,
  ToolNode,
} from "model-state-graph/langgraph";

export const State = Annotation.Root({ ...MessagesAnnotation.spec, turns: Annotation<number> });
const model = new FakeListChatModel({ responses: ["Hi"] });

export const graph = new StateGraph(State)
  .addNode("reply", async ({ messages }) => ({ messages: [await model.invoke(messages)], turns: 1 }))
  .addEdge(START, "reply")
  .compile({ checkpointer: new MemorySaver() });

// A library that exports these must be able to name their types.
export const agent = createReactAgent({ llm: model, tools: new ToolNode([]) });
export const builders = [
  new StateGraph(MessagesZodState.extend({})),
  new StateGraph(new StateSchema({ messages: MessagesValue })),
] as const;
export const ask = () => agent.invoke({ messages: "Hello" });
export const follow = () =>
  graph.stream({ messages: "Hello" }, { streamMode: ["updates", "messages", "debug", "tasks"] });
export const tasks = async () => (await graph.getState({})).tasks;
export const parts = [
  State.Node,
  new ToolNode([]).tools,
  graph.withConfig({}),
  graph.checkpointer,
  new Command({ resume: 1 }),
  new Send("reply", {}),
] as const;

async function main() {
  const config = { configurable: { thread_id: "chat" } };
  const tokens: string[] = [];
  for await (const { event, data } of graph.streamEvents({ messages: "Hello" }, { ...config, version: "v2" }))
    if (event === "on_chat_model_stream") tokens.push(data.chunk.content);
  const [first] = (await graph.getState(config)).values.messages;
  console.log(tokens.join(" "), String(first.constructor === HumanMessage), String(graph instanceof Runnable));
}

void main();
