import { type BaseMessage, type AIMessage } from "@langchain/core/messages";
import type { RunnableConfig } from "@langchain/core/runnables";
import { addMessages, Annotation, Command, END, START, StateGraph } from "model-state-graph/flows";

const Count = Annotation.Root({ count: Annotation<number> });
const increment: typeof Count.Node = ({ count }) => ({ count: count + 1 });
const config: RunnableConfig = { configurable: { thread_id: "1" } };

export const result = new StateGraph(Count)
  .addNode([
    ["one", increment],
    ["two", ({ count }) => ({ count })],
  ])
  .addNode("annotated", (): Command => new Command({ update: { count: 1 }, goto: "one" }))
  .addNode("up", () => new Command({ graph: Command.PARENT, update: { parentKey: 1 }, goto: "parentNode" }))
  .addEdge(START, "one")
  .addConditionalEdges({ source: "one", path: ({ count }) => count > 1, pathMap: { true: END, false: "two" } })
  .compile()
  .invoke({ count: 1 }, config);

// @ts-expect-error A command's update is still checked.
new StateGraph(Count).addNode("wrong", () => new Command({ update: { count: "1" } }));
// @ts-expect-error So are its keys.
new StateGraph(Count).addNode("wrong", () => new Command({ update: { count: 1, cuont: 1 } }));

const Chat = Annotation.Root({ messages: Annotation<BaseMessage[]>({ reducer: addMessages, default: () => [] }) });
export const calls = ({ messages }: typeof Chat.State) => (messages.at(-1) as AIMessage).tool_calls;
