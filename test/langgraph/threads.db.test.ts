import { Annotation, interrupt, Overwrite, reducers, START, StateGraph } from "model-state-graph/langgraph";
import { expect, test } from "vitest";
import { eachBackend } from "../support/each-backend";
import { on, openThreads } from "../threads/fixtures";

eachBackend("langgraph.threads", (lab) => {
  test("a ported graph's Overwrite and deferred join outlast a pause and pruning", async () => {
    const { threads } = await openThreads(lab);
    const log = Annotation<string[], string>({ reducer: reducers.append, default: () => [] });
    const graph = new StateGraph(Annotation.Root({ log }))
      .addNode("left", () => ({ log: "left" }))
      .addNode("right", () => ({ log: "right" }))
      .addNode("clear", () => ({ log: new Overwrite(["cleared"]) }))
      .addNode("ask", () => ({ log: interrupt("Go on?") }))
      .addNode("last", () => ({ log: "last" }), { defer: true })
      .addEdge(START, "left")
      .addEdge(START, "right")
      .addEdge("left", "clear")
      .addEdge("clear", "ask")
      .addEdge(["left", "right"], "last")
      .compile({ checkpointer: threads.saver, name: "ported" })
      .withConfig({ tags: ["ported"] });
    await threads.start(threads.register(graph), { id: "t", input: { log: "input" } });
    expect(await threads.run("t")).toMatchObject({ status: "waiting" });
    await threads.prune({ keep: 1 });
    expect(await threads.run("t", { data: "yes" })).toMatchObject({ status: "finished" });
    expect((await graph.getState(on("t"))).values).toEqual({ log: ["cleared", "yes", "last"] });
  });
});
