import { setMaxListeners } from "node:events";
import * as ours from "model-state-graph/flows";
import * as ported from "model-state-graph/langgraph";
import { expect, test } from "vitest";
import { langgraph } from "../langgraph/libraries";
import { observe, observeUnstored, SEQUELS } from "./observe";
import { randomFrom, randomGraph } from "./random-graph";

// LangGraph.js adds a listener to one signal for each task of a step.
setMaxListeners(0);

const SEEDS = Number(process.env.FLOW_SEEDS ?? (process.env.CI ? 200 : 60));
const FIRST = Number(process.env.FLOW_FIRST_SEED ?? 1);
const seeds = Array.from({ length: SEEDS }, (_, index) => FIRST + index);

test.each(seeds)("random graph %i gives the same results, streams and history on both engines", async (seed) => {
  const expected = [await observe(langgraph, seed), await observeUnstored(langgraph, seed)];
  for (const library of [ours, ported])
    expect([await observe(library, seed), await observeUnstored(library, seed)]).toEqual(expected);
});

test("the random graphs have every feature, and their threads are put through every kind of call", async () => {
  const sample = seeds.slice(0, 200);
  const graphs = sample.map((seed) => JSON.stringify(randomGraph(randomFrom(seed))));
  const features = [
    '"routes"',
    '"joins":[[',
    '"loop"',
    '"sends"',
    '"gotos"',
    '"asks"',
    '"subgraph"',
    '"caller"',
    '"interruptBefore":["',
    '"interruptAfter":["',
    '"memory":true',
    '"memory":false',
    '"failures":2',
    '"defer"',
    '"overwrites"',
    '"handsOff"',
  ];
  expect(
    features.filter((feature) => graphs.filter((graph) => graph.includes(feature)).length < sample.length / 20),
  ).toEqual([]);
  const done = new Set<string>();
  for (const seed of sample) for (const kind of (await observe(ours, seed)).done) done.add(kind);
  expect(done).toEqual(new Set([...SEQUELS, "edit", "subgraph replay"]));
});

test.each([1, 2, 3, 4])("a recursion limit of %i stops each kind of call where LangGraph.js does", async (limit) => {
  async function observeLimit({ Annotation, Command, MemorySaver, START, StateGraph }: any) {
    const builder = new StateGraph(Annotation.Root({ last: Annotation }))
      .addSequence(["a", "b", "c"].map((name) => [name, () => ({ last: name })]))
      .addEdge(START, "a");
    const graph = builder.compile({ checkpointer: new MemorySaver() });
    const paused = async (config) => {
      await graph.invoke({}, { ...config, interruptBefore: ["a"] });
      return (await graph.getState(config)).config;
    };
    const calls = {
      input: async () => [{}],
      before: async () => [{}, { interruptBefore: ["c"] }],
      after: async () => [{}, { interruptAfter: ["b"] }],
      goto: async () => [new Command({ goto: "a" })],
      resumed: async (config) => (await paused(config), [null]),
      replayed: async (config) => {
        const past = await paused(config);
        await graph.invoke(null, config);
        return [null, past];
      },
    };
    const seen = {};
    for (const [kind, prepare] of Object.entries(calls)) {
      const config = { configurable: { thread_id: kind } };
      const [input, more] = await prepare(config);
      const end = await graph.invoke(input, { ...config, ...more, recursionLimit: limit }).catch(({ name }) => name);
      const { values, next } = await graph.getState(config);
      seen[kind] = { failure: typeof end === "string" && end, values, next };
    }
    return seen;
  }
  expect(await observeLimit(ours)).toEqual(await observeLimit(langgraph));
});
