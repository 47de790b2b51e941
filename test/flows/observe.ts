import { build, randomFrom, randomGraph } from "./random-graph";

const options = { recursionLimit: 200 };

const text = (value) => JSON.stringify(value);
const sorted = (items) => items.toSorted((one, other) => text(one).localeCompare(text(other)));
const questions = (interrupts) => sorted(interrupts.map(({ value }) => value));
const withoutIds = (values) =>
  values?.__interrupt__ ? { ...values, __interrupt__: questions(values.__interrupt__) } : values;
const namesIn = (namespace) => namespace.map((part) => part.split(":")[0]);

/** Chunks by graph. Those of one step are sorted, because the order in which its tasks finish is not promised. */
function comparable(chunks) {
  const byNamespace = new Map<string, any[][]>();
  for (const [namespace, mode, chunk] of chunks) {
    const steps = byNamespace.get(text(namespace)) ?? [[]];
    byNamespace.set(text(namespace), steps);
    if (mode === "values" && !chunk.__interrupt__) steps.push([chunk], []);
    else steps.at(-1)!.push([mode, withoutIds(chunk)]);
  }
  return sorted([...byNamespace].map(([namespace, steps]) => [namesIn(JSON.parse(namespace)), steps.map(sorted)]));
}

/**
 * Two things are left out. LangGraph.js goes on listing a question that has been answered, and in a step that is half
 * done it hides the ephemeral values that the finished tasks wrote.
 */
function snapshot({ values, next, metadata, tasks, parentConfig, config }, answered) {
  const isHalfDone = next.length < tasks.length;
  return {
    values: isHalfDone ? { ...values, flash: undefined } : values,
    next,
    source: metadata?.source,
    step: metadata?.step,
    hasParent: parentConfig !== undefined,
    map: Object.keys((config.configurable.checkpoint_ns && config.configurable.checkpoint_map) || {}).map((namespace) =>
      namesIn(namespace.split("|")),
    ),
    tasks: tasks.map(({ name, path, result, interrupts, state }) => ({
      name,
      path,
      result,
      asked: questions(interrupts.filter(({ id }) => !answered.has(id))),
      inner: state?.values ? snapshot(state, answered) : state && "config",
    })),
  };
}

const idOf = (config) => config?.configurable.checkpoint_id;
const remembers = ({ nodes }) => nodes.some(({ memory, inner }) => memory || (inner && remembers(inner)));

/** Whether a subgraph with its own memory is due for a new call, which LangGraph.js would skip when it goes on. */
function wouldSkipCall({ nodes }, { tasks }) {
  return tasks.some(({ name, state, result }) => {
    const { memory, inner } = nodes.find((node) => node.name === name) ?? {};
    if (result || !state?.metadata) return false;
    return (memory && state.next.length === 0) || wouldSkipCall(inner, state);
  });
}

/**
 * The node that an update at this checkpoint counts as, if both libraries plan alike after it. They differ on purpose
 * where a `goto`, a `Send` of a sibling or a half-done step is pending, and where several nodes ran last.
 */
function plainlyLast(described, state, history) {
  const parent = history.find(({ config }) => idOf(config) === idOf(state.parentConfig));
  const node = described.nodes.find(({ name }) => name === parent?.tasks[0]?.name);
  if (state.metadata.source !== "loop" || parent.tasks.length !== 1 || !node || node.gotos) return undefined;
  // After an update that sets off no ordinary node, LangGraph.js lets every deferred one go.
  const deferred = described.nodes.flatMap(({ name, defer }) => (defer ? [name] : []));
  if (deferred.length > 0 && node.edges.every((to) => deferred.includes(to))) return undefined;
  // LangGraph.js cannot tell by itself that a `Send` or a deferred node ran last.
  return { name: node.name, isEvident: parent.tasks[0].path[0] === "__pregel_pull" && deferred.length === 0 };
}

export const SEQUELS = ["replay", "fork", "fork", "copy", "input in the past", "second turn", "end"];

/**
 * Drives one thread of a random graph to its end, answering every question and now and then editing it or replaying a subgraph. One of the
 * `SEQUELS` follows. Gives all that a user could see, and what was done.
 */
export async function observe(library, seed) {
  const random = randomFrom(seed);
  const described = randomGraph(random);
  const graph = build(library, described, new library.MemorySaver());
  const config = { ...options, configurable: { thread_id: "thread" } };
  const defers = described.nodes.some(({ defer }) => defer);
  const seen: any[] = [];
  const done = new Set<string>();
  const answered = new Set();
  const history = async (of = config) => {
    const all: any[] = [];
    for await (const state of graph.getStateHistory(of)) all.push(state);
    return all;
  };
  const note = (states) => seen.push(states.map((state) => snapshot(state, answered)));
  const edit = (at, { name, isEvident }) =>
    graph.updateState(at, { log: ["edit"], count: 1 }, random.chance(0.5) && isEvident ? undefined : name);

  const call = async (input, at) => {
    if (seed % 2 === 1) return seen.push(withoutIds(await graph.invoke(input, { ...options, ...at })));
    const chunks: any[] = [];
    const streaming = { ...options, ...at, streamMode: ["values", "updates", "custom"], subgraphs: true };
    for await (const chunk of await graph.stream(input, streaming)) chunks.push(chunk);
    seen.push(comparable(chunks));
  };
  const runToEnd = async (input, start = config, edits = false) => {
    for (let next = start, calls = 0; ;) {
      if (++calls > 200) throw new Error("The thread does not end");
      await call(input, next);
      next = config;
      const state = await graph.getState(config, { subgraphs: true });
      note([state]);
      if (state.next.length === 0) return true;
      if (wouldSkipCall(described, state)) return false;
      const inside =
        edits &&
        !remembers(described) &&
        !done.has("subgraph replay") &&
        state.tasks.length === 1 &&
        state.tasks[0].state;
      if (inside?.parentConfig && random.chance(0.5)) {
        const past = await history({
          configurable: { thread_id: "thread", checkpoint_ns: inside.config.configurable.checkpoint_ns },
        });
        note(past);
        done.add("subgraph replay");
        for (const { id } of state.tasks[0].interrupts) answered.add(id);
        [input, next] = [null, random.pick(past.slice(1)).config];
        continue;
      }
      const open = state.tasks.flatMap(({ interrupts }) => interrupts).filter(({ id }) => !answered.has(id));
      const isUntouched =
        open.length === 0 &&
        state.tasks.every((task) => !task.result && !task.state?.metadata) &&
        state.next.length === state.tasks.length;
      const last = edits && isUntouched && random.chance(0.6) && plainlyLast(described, state, await history());
      if (last) {
        done.add("edit");
        await edit(config, last);
      }
      for (const { id } of open) answered.add(id);
      const resume = Object.fromEntries(open.map(({ id, value }) => [id, `to ${value.from}`]));
      input = open.length > 0 ? new library.Command({ resume }) : null;
    }
  };
  // LangGraph.js's subgraphs remember a branch that was left from the second call on.
  const goOnFrom = async (input, at) => {
    if (!remembers(described)) return runToEnd(input, at);
    await call(input, at);
    note([await graph.getState(config)]);
  };

  // Compared as JSON, in which an `Overwrite` is its plain form.
  const outcome = () => ({ done: [...done], seen: JSON.parse(text(seen)) });
  if (!(await runToEnd({ log: ["input"] }, config, true))) return outcome();
  const past = await history();
  note(past);
  const earlier = past.slice(1);
  const forkable = earlier.filter((state) => plainlyLast(described, state, past));
  // The others meet differences that the manual lists: what a new run keeps, and what a subgraph remembers.
  const joins = (graph) =>
    graph.joins.length > 0 || graph.nodes.some(({ inner }) => inner && remembers(described) && joins(inner));
  const isAlike = {
    fork: forkable.length > 0,
    copy: !remembers(described),
    "input in the past": !remembers(described) && !joins(described) && !defers,
    "second turn": !joins(described),
  };
  const sequel = random.pick(SEQUELS.filter((name) => isAlike[name] ?? true));
  done.add(sequel);

  if (sequel === "replay") await goOnFrom(null, random.pick(earlier).config);
  else if (sequel === "copy")
    await goOnFrom(null, await graph.updateState(random.pick(earlier).config, null, "__copy__"));
  else if (sequel === "second turn") await runToEnd({ log: ["again"] });
  else if (sequel === "input in the past") await goOnFrom({ log: ["instead"] }, random.pick(earlier).config);
  else if (sequel === "end") note([await graph.getState(await graph.updateState(config, null, "__end__"))]);
  else {
    const from = random.pick(forkable);
    await goOnFrom(null, await edit(from.config, plainlyLast(described, from, past)));
  }
  note(await history());
  return outcome();
}

/** The result of the same graph with no saver. */
export const observeUnstored = (library, seed) =>
  build(library, randomGraph(randomFrom(seed))).invoke({ count: 1 }, options);
