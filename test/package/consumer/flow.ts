// A user's program that has this package and no other.
import { Annotation, MemorySaver, START, StateGraph } from "model-state-graph/flows";

export const doubling = new StateGraph(Annotation.Root({ count: Annotation<number> }))
  .addNode("double", ({ count }) => ({ count: count * 2 }))
  .addEdge(START, "double")
  .compile({ checkpointer: new MemorySaver() });

export const Count = Annotation.Root({ count: Annotation<number>() });
export const snapshot = () => doubling.getState({});
export const chunks = () => doubling.stream({}, { streamMode: ["messages", "debug"], subgraphs: true });

void doubling.invoke({ count: 21 }, { configurable: { thread_id: "a" } }).then(({ count }) => console.log(count));
