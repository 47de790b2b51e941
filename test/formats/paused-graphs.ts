import { Command } from "model-state-graph/flows";
import { expect, test } from "vitest";
import { afterEdit, beforeEdit, everyKind, ODD_ID, on } from "./flows";
import type { compileGraphs } from "./flows";

/** The tests that every saver's fixture passes. */
export function testPausedGraphs(graphsOf: () => ReturnType<typeof compileGraphs>) {
  test("every kind of value and of patch is read, and a question is answered", async () => {
    const { values } = graphsOf();
    const edits: unknown[] = [];
    for await (const snapshot of values.getStateHistory(on(ODD_ID))) edits.push(snapshot.values.edited);
    expect(edits).toStrictEqual([afterEdit(), beforeEdit(), undefined]);
    const { tasks } = await values.getState(on(ODD_ID));
    expect(tasks).toMatchObject([{ name: "ask", interrupts: [{ value: { asked: new Date(0) } }] }]);

    await values.invoke(new Command({ resume: "yes" }), on(ODD_ID));
    const { kinds, message, answer } = (await values.getState(on(ODD_ID))).values as any;
    expect([kinds, answer]).toStrictEqual([everyKind(), "yes"]);
    expect(message.constructor.name).toBe("AIMessage");
    expect(message).toMatchObject({ id: "m1", content: "Hi", tool_calls: [{ id: "c1", args: { q: 1 } }] });
  });

  const openQuestions = async (id: string): Promise<Record<string, string>> => {
    const { tasks } = await graphsOf().trip.getState(on(id));
    return Object.fromEntries(tasks.flatMap(({ interrupts }) => interrupts.map(({ id, value }) => [value, id])));
  };

  test("a step of Sends and a subgraph goes on to its join, and repeats no finished task", async () => {
    const { trip, ran } = graphsOf();
    const ids = await openQuestions("trip");
    expect(Object.keys(ids)).toEqual(["Rome?", "Purpose?"]);
    ran.length = 0;
    const resume = { [ids["Rome?"]!]: "twice", [ids["Purpose?"]!]: "work" };
    expect(await trip.invoke(new Command({ resume }), on("trip"))).toEqual({
      log: ["budget", "plan", "form", "Ann for work", "Oslo", "Rome twice", "book", "car"],
    });
    expect(ran.toSorted()).toEqual(["Ann for work", "Rome twice", "book", "car"]);
  });

  test("tasks that updateState has carried over keep their questions", async () => {
    const { trip } = graphsOf();
    const ids = await openQuestions("edited");
    const resume = { [ids["Rome?"]!]: "once", [ids["Name?"]!]: "Bob" };
    await trip.invoke(new Command({ resume }), on("edited"));
    expect(await trip.invoke(new Command({ resume: "fun" }), on("edited"))).toEqual({
      log: ["budget", "plan", "Oslo", "edited", "form", "Bob for fun", "Rome once", "book", "car"],
    });
  });

  test("a failed task shows its error, and is run again", async () => {
    const { trip } = graphsOf();
    const { tasks } = await trip.getState(on("failed"));
    expect(tasks).toMatchObject([{ name: "car", error: { message: expect.stringContaining("No cars") } }]);
    expect(await trip.invoke(null, on("failed"))).toEqual({ log: ["short cut", "car"] });
  });

  test("Sends wait at a breakpoint, and a subgraph has kept its own memory", async () => {
    const { batch } = graphsOf();
    expect(await batch.invoke(null, on("batch"))).toEqual({ log: ["entry 1", "bigint 1", "string two"] });
    expect((await batch.invoke({}, on("batch"))).log.at(-1)).toBe("entry 2");
  });
}
