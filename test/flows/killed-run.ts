import { Annotation, END, FileSaver, reducers, START, StateGraph } from "model-state-graph/flows";

/** Two nodes a step, for 40 steps. */
export function counter(directory, format, onStep = (_step) => {}) {
  const list = () => Annotation<number[]>({ reducer: reducers.append, default: () => [] });
  return new StateGraph(Annotation.Root({ left: list(), right: list() }))
    .addNode("a", ({ left }) => (onStep(left.length), { left: [left.length] }))
    .addNode("b", ({ right }) => ({ right: [right.length] }))
    .addEdge(START, ["a", "b"])
    .addConditionalEdges("a", ({ left }) => (left.length < 40 ? ["a", "b"] : END))
    .compile({ checkpointer: new FileSaver(directory, { format }) });
}

export const config = { configurable: { thread_id: "killed" }, recursionLimit: 100 };

if (process.argv[2] === "--run") {
  const graph = counter(process.argv[3], process.argv[4], (step) => console.log(step));
  void graph.getState(config).then(({ metadata }) => graph.invoke(metadata ? null : {}, config));
}
