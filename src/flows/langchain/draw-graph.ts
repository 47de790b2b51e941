import { isRecord } from "../../base/option-checks";
import { mermaidLabel } from "../../graph/diagram";
import { END, START } from "../constants";
import type { Flow, FlowNode } from "../running/flow";
import { byName } from "../running/task";
import type { DrawnEdge } from "./drawable-graph";
import { loadLangChain, type LangChain, type LangChainGraph } from "./langchain";

/** A flow's edges, in the order in which LangGraph.js draws them. */
function edgesOf({ graph, storedNames, nodes }: Flow): DrawnEdge[] {
  const plain = graph.edges
    .filter(({ conditional }) => !conditional)
    .toSorted((one, other) => byName({ name: one.from }, { name: other.from }))
    .map(({ from, to }) => ({ source: from, target: to, conditional: false }));
  const routing = new Set(graph.edges.flatMap(({ from, conditional }) => (conditional ? from : [])));
  const routes = [...routing].flatMap((source) =>
    storedNames.get(source)!.routers.flatMap(({ paths }) => {
      const ways = paths ?? [...nodes.keys(), END].filter((to) => to !== source).map((to) => [to, to] as const);
      return [...ways].map(([label, target]) => ({
        source,
        target,
        data: label === target ? undefined : label,
        conditional: true,
      }));
    }),
  );
  const gotos = [...nodes.values()].flatMap(({ name, ends }) =>
    ends.map((target) => ({ source: name, target, conditional: true })),
  );
  const declared = [...plain, ...routes, ...gotos];
  const sources = new Set([END, ...declared.map(({ source }) => source)]);
  const last = [...new Set(plain.map(({ target }) => target))].filter((name) => !sources.has(name)).sort();
  return [...declared, ...last.map((source) => ({ source, target: END, conditional: false }))];
}

function metadataOf(flow: Flow, { name, metadata, given }: FlowNode): object {
  const breaks = Object.entries({ before: flow.interruptBefore, after: flow.interruptAfter })
    .flatMap(([when, names]) => (Array.isArray(names) && names.includes(name) ? when : []))
    .join();
  const tools = isRecord(given) && Array.isArray(given.tools) ? (given.tools as { name: string }[]) : [];
  return {
    ...metadata,
    ...(breaks && { __interrupt: breaks }),
    ...(tools.length > 0 && { __tools: tools.map((tool) => tool.name) }),
  };
}

function draw(flow: Flow, langChain: LangChain, depth: number): LangChainGraph {
  const graph = new langChain.Graph();
  const start = graph.addNode({ schema: {} }, START);
  /** For each node, where its edges arrive and leave. A subgraph that has no single way out shows none. */
  const ends = new Map<string, ({ id: string } | undefined)[]>([[START, [start, start]]]);
  for (const node of flow.nodes.values()) {
    const { name, given, subgraphs } = node;
    const inner = depth > 0 && subgraphs[0] ? draw(subgraphs[0], langChain, depth - 1) : undefined;
    inner?.trimFirstNode();
    inner?.trimLastNode();
    if (inner && Object.keys(inner.nodes).length > 1) ends.set(name, graph.extend(inner, name));
    else {
      const data =
        isRecord(given) && given.lc_runnable
          ? given
          : { lc_runnable: true, lc_id: ["langgraph", "RunnableCallable"], getName: () => name };
      const drawn = graph.addNode(data, name, metadataOf(flow, node));
      ends.set(name, [drawn, drawn]);
    }
  }
  for (const { source, target, data, conditional } of edgesOf(flow)) {
    if (!ends.has(target)) ends.set(END, [graph.addNode({ schema: {} }, END)]);
    const [from, to] = [ends.get(source)![1], ends.get(target)![0]];
    if (from && to) graph.addEdge(from, to, data, conditional);
  }
  return graph;
}

const isPlain = (text: string): boolean =>
  /^\w[\w -]*$/.test(text) && !/--|^(end|graph|subgraph|style|class|click)$/.test(text);

/** LangChain draws names as they are, where Mermaid could read them as syntax, and gives all other letters one id. */
function escaped(graph: LangChainGraph, { Graph }: LangChain): LangChainGraph {
  const owners = new Map<string, string>();
  const safePart = (part: string): string => {
    const drawn = part.replaceAll(" ", "_");
    if (!owners.has(drawn)) owners.set(drawn, part);
    return isPlain(part) && owners.get(drawn) === part ? part : `n_${Buffer.from(part).toString("hex")}`;
  };
  const safeId = (id: string): string => id.split(":").map(safePart).join(":");
  const nodes = Object.values(graph.nodes).map((node) => {
    const drawn = { ...node, id: safeId(node.id), name: isPlain(node.name) ? node.name : mermaidLabel(node.name) };
    return [drawn.id, drawn] as const;
  });
  const edges = graph.edges.map(({ source, target, data, conditional }) => {
    const label =
      data === undefined || /^[\w ]+$/.test(data)
        ? data
        : mermaidLabel(data)
            .slice(1, -1)
            .replace(/[.-]/g, (sign) => `#${sign.charCodeAt(0)};`);
    return { source: safeId(source), target: safeId(target), data: label, conditional };
  });
  return new Graph({ nodes: Object.fromEntries(nodes), edges });
}

/** `xray` also draws the inside of subgraphs: all of them, or as many levels as it counts. */
export function drawGraph(flow: Flow, xray: boolean | number = false): LangChainGraph {
  const langChain = flow.langChain ?? loadLangChain("getGraph (unlike toMermaid)");
  const graph = draw(flow, langChain, xray === true ? Infinity : Number(xray));
  // `drawMermaid` draws what this gives.
  return Object.defineProperty(graph, "reid", { value: () => escaped(graph, langChain) });
}
