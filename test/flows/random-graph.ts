/** A small seeded generator, so that a failing seed can be run again. */
export function randomFrom(seed) {
  let state = Math.imul(seed, 0x9e3779b1) >>> 0;
  const next = () => {
    state = (Math.imul(state ^ (state >>> 15), 0x2c1b3c6d) + 0x297a2d39) >>> 0;
    return ((state ^ (state >>> 13)) >>> 0) / 2 ** 32;
  };
  const below = (count) => Math.floor(next() * count);
  return { below, chance: (odds) => next() < odds, pick: (items) => items[below(items.length)] };
}

/** Describes a graph as plain data. Its loops end once the state's `count` has passed a bound. */
export function randomGraph(random, depth = 0) {
  const { below, chance, pick } = random;
  // Names are out of order, because writes are applied by name and `next` lists nodes as declared.
  const names = ["m", "c", "x", "a", "t", "f", "k"].slice(0, 2 + below(depth === 0 ? 6 : 3));
  const nodes = names.map((name): any => ({
    name,
    kind: depth < 2 && chance(0.16) ? pick(["subgraph", "caller"]) : pick(["sync", "async", "async", "silent", "asks"]),
    edges: [],
    flashes: chance(0.2),
    writesCustom: chance(0.3),
    failures: chance(0.15) ? 1 + below(2) : 0,
  }));
  const joins: any[] = [];
  const joined = new Set();
  nodes.forEach((node, index) => {
    if (node.kind === "subgraph" || node.kind === "caller") node.inner = randomGraph(random, depth + 1);
    if (index === 0) return;
    const from = pick(nodes.slice(0, index));
    const other = pick(nodes.slice(0, index));
    const way = pick(["edge", "edge", "join", "router", "goto", "send"]);
    if (way === "join" && from !== other) {
      joins.push([[from.name, other.name], node.name]);
      joined.add(node.name);
    } else if (way === "router") (from.routes ??= []).push(node.name);
    else if (way === "goto" && from.kind !== "subgraph") (from.gotos ??= []).push(node.name);
    else if (way === "send" && node.kind !== "subgraph") (from.sends ??= []).push([node.name, 1 + below(3)]);
    else for (const source of new Set([from, other])) source.edges.push(node.name);
  });
  const open = names.filter((name) => !joined.has(name));
  // A subgraph that is a node does not count, so a loop through it alone would never end.
  const looping = pick(nodes);
  if (chance(0.4) && looping.kind !== "subgraph") looping.loop = { to: pick(open), until: 3 + below(6) };
  for (const node of nodes) {
    if (chance(0.12)) node.defer = true;
    if (node.inner) node.memory = pick([undefined, undefined, true, true, false]);
    // LangGraph.js would carry a half-met join into the next call.
    if (node.memory && node.inner.joins.length > 0) node.memory = undefined;
    // LangGraph.js's retry of such a call runs nothing.
    if (node.memory) node.failures = 0;
    if (node.kind === "caller" && !node.memory && chance(0.3)) node.inner.handsOff = true;
  }
  // A key takes one Overwrite in a step.
  const sent = nodes.flatMap(({ sends = [] }) => sends.map(([to]) => to));
  const overwriting = pick(nodes);
  if (chance(0.3) && !sent.includes(overwriting.name)) overwriting.overwrites = true;
  return {
    nodes,
    joins,
    entries: [...new Set([names[0], ...(chance(0.25) ? [pick(open)] : [])])],
    routesEntry: chance(0.25),
    interruptBefore: chance(0.15) ? [pick(names)] : [],
    interruptAfter: chance(0.15) ? [pick(names)] : [],
  };
}

/**
 * Builds a described graph with either library. A subgraph keeps its own memory only where it cannot run twice at once,
 * and one that stores nothing or hands off to its parent asks nothing.
 */
export function build(
  library,
  { nodes, joins, entries, routesEntry, handsOff = false, ...breakpoints },
  checkpointer?,
  {
    asks = Boolean(checkpointer),
    mayRemember = Boolean(checkpointer),
    exported = undefined as string | undefined,
  } = {},
) {
  const { Annotation, Command, END, EphemeralValue, interrupt, Overwrite, Send, START, StateGraph } = library;
  const keys = {
    log: Annotation({ reducer: (log, more) => log.concat(more), default: () => [] }),
    count: Annotation({ reducer: (sum, more) => sum + more, default: () => 0 }),
    trail: Annotation({ reducer: (trail, more) => trail + more, default: () => "" }),
    flash: new EphemeralValue(false),
    ...Object.fromEntries(
      nodes
        .filter(({ kind }) => kind === "subgraph")
        .map(({ name }) => [`${exported ?? "from"}_${name}`, Annotation()]),
    ),
    ...(exported && { [exported]: Annotation({ reducer: (_old, value) => value }) }),
  };
  // A subgraph that is a node shares only a key that it alone writes, since lists shared with it differ on purpose.
  const graph = exported
    ? new StateGraph({
        stateSchema: Annotation.Root(keys),
        input: Annotation.Root({ flash: Annotation() }),
        output: Annotation.Root({ [exported]: Annotation() }),
      })
    : new StateGraph(Annotation.Root(keys));

  const sent = nodes.flatMap(({ sends = [] }) => sends.map(([to]) => to));
  for (const { name, kind, inner, gotos, flashes, writesCustom, failures, defer, memory, overwrites } of nodes) {
    const isAlone = mayRemember && memory !== false && !sent.includes(name);
    const child =
      inner &&
      build(library, inner, memory && !isAlone ? undefined : memory, {
        asks: asks && memory !== false && !inner.handsOff,
        mayRemember: isAlone,
        exported: kind === "subgraph" ? `${exported ?? "from"}_${name}` : undefined,
      });
    const finish = (state, note) => {
      const trail = overwrites ? new Overwrite(name.toUpperCase()) : name;
      const update =
        kind === "silent"
          ? { count: 1 }
          : {
              log: [`${name}(${state.count},${state.flash ?? ""}${note})`],
              count: 1,
              trail,
              ...(flashes && { flash: name }),
            };
      if (gotos) return new Command({ update, goto: gotos.filter((_to, index) => (state.count + index) % 3 !== 2) });
      return kind === "silent" && !nodes.some(({ loop }) => loop) ? undefined : update;
    };
    const action = (state, config) => {
      if (config.executionInfo.nodeAttempt <= failures) throw new Error(`${name} fails`);
      if (writesCustom) config.writer({ from: name, count: state.count });
      if (kind === "asks" && asks) return finish(state, `,${interrupt({ from: name, count: state.count })}`);
      if (kind === "caller")
        return child.invoke({ count: state.count % 2 }).then(({ log }) => finish(state, `,[${log}]`));
      return kind === "async" ? Promise.resolve().then(() => finish(state, "")) : finish(state, "");
    };
    graph.addNode(name, kind === "subgraph" ? child : action, {
      ends: gotos,
      defer,
      ...(failures > 0 && { retryPolicy: { initialInterval: 0, jitter: false, logWarning: false } }),
      ...(kind === "caller" && { subgraphs: [child] }),
    });
  }
  if (exported)
    graph
      .addNode("export", (state) => ({ [exported]: `saw ${state.flash} after ${state.trail}` }))
      .addEdge(START, "export");
  if (handsOff) {
    const handOff = ({ log }) => new Command({ graph: Command.PARENT, update: { log: [`up[${log}]`], count: 1 } });
    graph.addNode("up", handOff, { defer: true }).addEdge(START, "up");
  }
  for (const { name, edges, routes, sends, loop } of nodes) {
    for (const to of edges) graph.addEdge(name, to);
    if (!routes && !sends && !loop) continue;
    const targets = [...(routes ?? []), ...(sends ?? []).map(([to]) => to), ...(loop ? [loop.to] : []), END];
    const router = ({ count, log }) => [
      ...(routes ?? []).filter((_to, index) => (count + log.length + index) % 4 !== 3),
      ...(sends ?? []).flatMap(([to, times]) =>
        Array.from({ length: times }, (_, index) => new Send(to, { count: count * 10 + index })),
      ),
      loop && count < loop.until && log.length < loop.until ? loop.to : END,
    ];
    graph.addConditionalEdges(name, router, targets);
  }
  for (const [from, to] of joins) graph.addEdge(from, to);
  if (routesEntry) graph.addConditionalEdges(START, () => entries, entries);
  else for (const name of entries) graph.addEdge(START, name);
  return graph.compile({ checkpointer, ...(asks && breakpoints) });
}
