import { Annotation, Overwrite, reducers, START, StateGraph } from "model-state-graph/flows";

declare function is<Type>(value: Type): void;

export async function idioms() {
  const state = {
    count: { default: 0 },
    total: { reducer: reducers.add, default: 0 },
    text: { reducer: reducers.add, default: "" },
    log: Annotation<string[]>({ reducer: reducers.add, default: [] }),
  };
  const greet = () => ({ text: "hi", total: 1, log: new Overwrite([]) });
  const graph = new StateGraph(state).addNode(greet, { retryPolicy: { retryOn: RangeError } }).addEdge(START, "greet");
  const { count, total, text, log } = await graph.compile({ interruptBefore: ["*"] }).invoke({ log: ["in"] });
  is<[number, number, string, string[]]>([count, total, text, log]);
  // @ts-expect-error A sum takes numbers.
  graph.addNode("wrong", () => ({ total: "1" }));

  is<unknown>(
    (
      await new StateGraph()
        .addNode("a", ({ any }) => ({ other: any }))
        .compile()
        .invoke({ any: 1 })
    ).other,
  );
}
