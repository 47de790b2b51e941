import { setMaxListeners } from "node:events";
import * as langgraphRoot from "@langchain/langgraph";
import { EphemeralValue } from "@langchain/langgraph/channels";
import * as ours from "model-state-graph/flows";
import { expect, test } from "vitest";
import { build, randomFrom, randomGraph } from "./random-graph";

const langgraph = { ...langgraphRoot, EphemeralValue };
// LangGraph.js adds a listener to one signal for each task of a step.
setMaxListeners(0);

const SEEDS = Number(process.env.FLOW_SEEDS ?? (process.env.CI ? 120 : 40));
const FIRST = Number(process.env.FLOW_FIRST_SEED ?? 1);
const seeds = Array.from({ length: SEEDS }, (_, index) => FIRST + index);
const options = { recursionLimit: 200 };

const text = (value) => JSON.stringify(value);
const sorted = (items) => items.toSorted((one, other) => text(one).localeCompare(text(other)));
const questions = (interrupts) => sorted(interrupts.map(({ value }) => value));
const withoutIds = (values) =>
  values?.__interrupt__ ? { ...values, __interrupt__: questions(values.__interrupt__) } : values;

/** Chunks by graph. Those of one step are sorted, because the order in which its tasks finish is not promised. */
function comparable(chunks) {
  const byNamespace = new Map<string, any[][]>();
  for (const [namespace, mode, chunk] of chunks) {
    const steps = byNamespace.get(text(namespace)) ?? [[]];
    byNamespace.set(text(namespace), steps);
    if (mode === "values" && !chunk.__interrupt__) steps.push([chunk], []);
    else steps.at(-1)!.push([mode, withoutIds(chunk)]);
  }
  return sorted(
    [...byNamespace].map(([namespace, steps]) => [
      JSON.parse(namespace).map((part) => part.split(":")[0]),
      steps.map(sorted),
    ]),
  );
}

/**
 * Two things are left out. LangGraph.js goes on listing a question that has been answered, and in a step that is half
 * done it hides the ephemeral values that the finished tasks wrote.
 */
function snapshot({ values, next, metadata, tasks, parentConfig }, answered) {
  const isHalfDone = next.length < tasks.length;
  return {
    values: isHalfDone ? { ...values, flash: undefined } : values,
    next,
    source: metadata?.source,
    step: metadata?.step,
    hasParent: parentConfig !== undefined,
    tasks: tasks.map(({ name, path, result, interrupts, state }) => ({
      name,
      path,
      result,
      asked: questions(interrupts.filter(({ id }) => !answered.has(id))),
      inner: state?.values ? snapshot(state, answered) : state && "config",
    })),
  };
}

/** Drives one thread to its end, answering every question, then replays and forks it. Gives all that a user could see. */
async function observe(library, seed, streams) {
  const graph = build(library, randomGraph(randomFrom(seed)), new library.MemorySaver());
  const config = { ...options, configurable: { thread_id: "thread" } };
  const seen: any[] = [];
  const answered = new Set();
  const history = async () => {
    const all: any[] = [];
    for await (const state of graph.getStateHistory(config)) all.push(state);
    return all;
  };
  const runToEnd = async (input, start = config) => {
    for (let at = start, calls = 0; ; at = config) {
      if (++calls > 200) throw new Error("The thread does not end");
      if (streams) {
        const chunks: any[] = [];
        for await (const chunk of await graph.stream(input, {
          ...at,
          streamMode: ["values", "updates", "custom"],
          subgraphs: true,
        }))
          chunks.push(chunk);
        seen.push(comparable(chunks));
      } else seen.push(withoutIds(await graph.invoke(input, at)));
      const state = await graph.getState(config, { subgraphs: true });
      seen.push(snapshot(state, answered));
      if (state.next.length === 0) return;
      const open = state.tasks.flatMap(({ interrupts }) => interrupts).filter(({ id }) => !answered.has(id));
      for (const { id } of open) answered.add(id);
      input =
        open.length > 0
          ? new library.Command({ resume: Object.fromEntries(open.map(({ id, value }) => [id, `to ${value.from}`])) })
          : null;
    }
  };
  await runToEnd({ log: ["input"] });
  const past = await history();
  seen.push(past.map((state) => snapshot(state, answered)));
  await runToEnd(null, { ...options, ...past[1 + (seed % (past.length - 1))].config });
  seen.push((await history()).map((state) => snapshot(state, answered)));
  return seen;
}

test.each(seeds)("random graph %i gives the same results, streams and history on both engines", async (seed) => {
  const streams = seed % 2 === 0;
  expect(await observe(ours, seed, streams)).toEqual(await observe(langgraph, seed, streams));

  const plain = (library) => build(library, randomGraph(randomFrom(seed))).invoke({ count: 1 }, options);
  expect(await plain(ours)).toEqual(await plain(langgraph));
});

test("the random graphs have every feature", () => {
  const graphs = seeds.map((seed) => text(randomGraph(randomFrom(seed))));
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
  ];
  expect(features.filter((feature) => graphs.filter((graph) => graph.includes(feature)).length < SEEDS / 20)).toEqual(
    [],
  );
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
