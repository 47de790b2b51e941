import {
  Command,
  FileSaver,
  interrupt,
  llmNode,
  MemorySaver,
  reducers,
  registerClass,
  Send,
  START,
  Topic,
} from "model-state-graph/flows";
import { describe, expect, test } from "vitest";
import { chain, collect, failure, logs, NO_SAVER, thread, withNodes } from "./graphs";

const sparse = (length) => Object.assign([], { length });

// Without its guard, each of these takes minutes or all of the memory.
describe("a value that is small in memory and vast when read", () => {
  const vast = { code: "serialization", message: expect.stringContaining("empty slots") };

  test.each([
    ["a saver", {}],
    ["no saver", NO_SAVER],
  ])("a sparse list is refused with %s", async (_title, options) => {
    const run = (node, input = {}) => failure(chain({ a: node }, options).invoke(input, thread()));
    expect(await run(logs("a"), { value: sparse(1e9) })).toMatchObject({ ...vast, path: ["value"] });
    expect(await run(() => ({ log: sparse(1e9) }))).toMatchObject({ ...vast, path: ["log"] });
    expect(
      await run(
        () =>
          new Send(
            "a",
            Array.from({ length: 500 }, () => sparse(2 ** 26)),
          ),
      ),
    ).toMatchObject(vast);

    const state = { value: { reducer: () => sparse(1e9), default: () => [] } };
    const reduced = chain({ a: () => ({ value: 1 }) }, options, state).invoke({}, thread());
    expect(await failure(reduced)).toMatchObject({ code: "serialization" });
  });

  test("a list with fewer empty slots is stored", async () => {
    const graph = chain({ a: () => ({ value: sparse(1000) }) });
    await graph.invoke({}, thread());
    expect((await graph.getState(thread())).values.value).toEqual(Array.from({ length: 1000 }));
  });

  test("shared parts are stored as often as they occur, up to the checkpoint's limit", async () => {
    const doubled = (times) => Array.from({ length: times }).reduce((part) => [part, { part }], "leaf");
    const graph = chain({ a: logs("a") });
    await graph.invoke({ value: doubled(10) }, thread());
    expect((await graph.getState(thread())).values.value).toEqual(doubled(10));
    expect((await failure(graph.invoke({ value: doubled(60) }, thread()))).message).toContain("larger than");
  });
});

test.each([
  ["updates", () => new Command({ updates: {} } as any)],
  ["'next'", () => new Command("next" as any)],
  ["fromat", () => new FileSaver("threads", { fromat: "yaml" } as any)],
  ["'yaml'", () => new FileSaver("threads", "yaml" as any)],
  ["maxBytes", () => new MemorySaver({ maxBytes: 1 } as any)],
  ["serialize", () => registerClass(class Plain {}, { serialize: String } as any)],
  ["acumulate", () => new Topic({ acumulate: true } as any)],
  ["responseSchema", () => chain({ a: () => interrupt("?", { responseSchema: {} } as any) }).invoke({}, thread())],
  ["subgraph'", () => chain({ a: logs("a") }).getState(thread(), { subgraph: true })],
  ["system", () => llmNode({ client: () => "", system: "" } as any)],
  ["tags", () => llmNode({ client: () => "", tags: "one" as any })],
  ["filter", () => collect(chain({ a: logs("a") }).getStateHistory(thread(), { filter: null }))],
  ["before", () => collect(chain({ a: logs("a") }).getStateHistory(thread(), { before: "an-id" }))],
  ["null", () => collect(chain({ a: logs("a") }).getStateHistory(thread(), null))],
  ["returnException", () => chain({ a: logs("a") }).batch([], {}, { returnException: true })],
])("a wrong option is named: %s", async (culprit, call) => {
  const error = await failure(Promise.resolve().then(call));
  expect(error).toMatchObject({ code: "invalid_argument", message: expect.stringContaining(culprit) });
});

test("an async reducer is refused, and its rejection is handled", async () => {
  const state = { value: { reducer: () => Promise.reject(new Error("late")), default: () => 0 } };
  expect(await failure(chain({ a: () => ({ value: 1 }) }, NO_SAVER, state).invoke({}))).toMatchObject({
    code: "invalid_update",
    key: "value",
    message: expect.stringContaining("gave a promise"),
  });
});

test("updateState refuses a Command for the parent graph", async () => {
  const command = new Command({ graph: Command.PARENT, update: { value: 1 } });
  expect((await failure(chain({ a: logs("a") }).updateState(thread(), command))).code).toBe("invalid_update");
});

test("a Topic refuses a stored value that is no list", async () => {
  const checkpointer = new MemorySaver();
  await chain({ a: () => ({ value: 1 }) }, { checkpointer }, { value: { reducer: reducers.add } }).invoke({}, thread());
  const changed = withNodes({ a: () => {} }, { value: new Topic() })
    .addEdge(START, "a")
    .compile({ checkpointer });
  expect((await failure(changed.getState(thread()))).code).toBe("serialization");
});
