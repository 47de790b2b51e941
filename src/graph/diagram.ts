import type { DirectedGraph } from "./directed-graph";
import { printable } from "../base/message-text";

/** The nodes that a diagram marks as ways in and ways out. */
export interface Ends<Node> {
  readonly entries: readonly Node[];
  readonly exits: readonly Node[];
}

/** A box round some nodes and other boxes. */
export interface Cluster<Node> {
  readonly label: string;
  readonly nodes: readonly Node[];
  readonly clusters: readonly Cluster<Node>[];
}

/** How a format spells a node, and the two ends of a box. Boxes are numbered on from the nodes, outer ones first. */
interface Spelling<Node> {
  node(node: Node): string;
  open(cluster: Cluster<Node>, number: number): string;
  readonly close: string;
}

/** The statements that declare a graph's nodes: those outside every box, and then the boxes. */
export function declareNodes<Node>(
  nodes: readonly Node[],
  clusters: readonly Cluster<Node>[],
  spelling: Spelling<Node>,
): string[] {
  const boxed = new Set<Node>();
  let number = nodes.length;
  const box = (cluster: Cluster<Node>): string[] => {
    const opening = spelling.open(cluster, number++);
    for (const node of cluster.nodes) boxed.add(node);
    const inside = [...cluster.nodes.map((node) => spelling.node(node)), ...cluster.clusters.flatMap(box)];
    return [opening, ...inside.map((line) => `  ${line}`), spelling.close];
  };
  const boxes = clusters.flatMap(box);
  return [...nodes.filter((node) => !boxed.has(node)).map((node) => spelling.node(node)), ...boxes];
}

/** Names appear only inside labels, and nodes get ids of our own, so no name can be read as syntax. */
function idsOf<Node extends string | number>(graph: DirectedGraph<Node>): Map<Node, string> {
  return new Map(graph.nodes.map((node, index) => [node, `n${index}`]));
}

/** In quotes, and with nothing left that Mermaid reads as syntax. */
export function mermaidLabel(text: string | number): string {
  const escaped = printable(String(text)).replace(/[^\p{L}\p{N}\p{M} _,.-]/gu, (sign) => `#${sign.codePointAt(0)};`);
  // Mermaid reads labels as Markdown, where underscores at a word's edge mean emphasis.
  return `"${escaped.replace(/(?<![\p{L}\p{N}])_|_(?![\p{L}\p{N}])/gu, "#95;") || " "}"`;
}

function dotLabel(text: string | number): string {
  return `"${printable(String(text)).replace(/["\\]/g, "\\$&").replaceAll("&", "&amp;")}"`;
}

/** A Mermaid flowchart. Entries are rounded, and exits have a double border. */
export function toMermaid<Node extends string | number>(
  graph: DirectedGraph<Node>,
  ends: Ends<Node>,
  clusters: readonly Cluster<Node>[] = [],
): string {
  const ids = idsOf(graph);
  const nodes = declareNodes(graph.nodes, clusters, {
    node(node) {
      const label = mermaidLabel(node);
      if (ends.entries.includes(node)) return `${ids.get(node)}([${label}])`;
      return ends.exits.includes(node) ? `${ids.get(node)}[[${label}]]` : `${ids.get(node)}[${label}]`;
    },
    open: ({ label }, number) => `subgraph n${number}[${mermaidLabel(label)}]`,
    close: "end",
  });
  const edges = graph.edges.map(({ from, to, label, conditional }) => {
    const arrow = `${conditional ? "-.->" : "-->"}${label ? `|${mermaidLabel(label)}|` : ""}`;
    return `${ids.get(from)} ${arrow} ${ids.get(to)}`;
  });
  return ["flowchart TD", ...nodes, ...edges].join("\n  ");
}

/** Graphviz DOT. Entries are rounded, and exits have a double border. */
export function toDot<Node extends string | number>(
  graph: DirectedGraph<Node>,
  ends: Ends<Node>,
  clusters: readonly Cluster<Node>[] = [],
): string {
  const ids = idsOf(graph);
  const nodes = declareNodes(graph.nodes, clusters, {
    node(node) {
      const style = ends.entries.includes(node) ? ", style=rounded" : "";
      const border = ends.exits.includes(node) ? ", peripheries=2" : "";
      return `${ids.get(node)} [label=${dotLabel(node)}${style}${border}];`;
    },
    open: ({ label }, number) => `subgraph cluster_${number} { label=${dotLabel(label)};`,
    close: "}",
  });
  const edges = graph.edges.map(({ from, to, label, conditional }) => {
    const attributes = [label && `label=${dotLabel(label)}`, conditional && "style=dashed"].filter(Boolean).join(", ");
    return `${ids.get(from)} -> ${ids.get(to)}${attributes && ` [${attributes}]`};`;
  });
  return `${["digraph {", "node [shape=box];", ...nodes, ...edges].join("\n  ")}\n}`;
}
