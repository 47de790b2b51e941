export interface Edge<Node> {
  readonly from: Node;
  readonly to: Node;
  readonly label?: string | undefined;
  /** Taken only if something decides so at run time. Drawn dashed. */
  readonly conditional?: boolean | undefined;
}

/** The one graph type under status graphs and flows. Nodes and edges keep their declared order. */
export class DirectedGraph<Node extends string | number> {
  readonly nodes: readonly Node[];
  readonly edges: readonly Edge<Node>[];
  private readonly targets = new Map<Node, Set<Node>>();

  /** Edges that touch an undeclared node are left out: callers report those in their own words. @internal */
  constructor(nodes: Iterable<Node>, edges: Iterable<Edge<Node>>) {
    for (const node of nodes) this.targets.set(node, new Set());
    this.nodes = [...this.targets.keys()];
    this.edges = [...edges].filter(({ from, to }) => this.has(from) && this.has(to));
    for (const { from, to } of this.edges) this.targets.get(from)?.add(to);
  }

  /** @internal */
  has(node: unknown): node is Node {
    return this.targets.has(node as Node);
  }

  /** @internal */
  hasEdge(from: Node, to: Node): boolean {
    return this.targets.get(from)?.has(to) ?? false;
  }

  /** @internal */
  neighbors(node: Node): Node[] {
    return [...(this.targets.get(node) ?? [])];
  }

  /** The given nodes and all that edges lead to from them. @internal */
  reachableFrom(starts: Iterable<Node>): Set<Node> {
    return new Set(this.search(starts).keys());
  }

  /** The nodes of a shortest path, both ends included, or `undefined` if there is none. @internal */
  shortestPath(from: Node, to: Node): Node[] | undefined {
    const previous = this.search([from]);
    if (!previous.has(to)) return undefined;
    const path: Node[] = [];
    for (let node: Node | undefined = to; node !== undefined; node = previous.get(node)) path.push(node);
    return path.reverse();
  }

  /** Breadth first. Maps each node reached to the one that it was reached from. */
  private search(starts: Iterable<Node>): Map<Node, Node | undefined> {
    const previous = new Map<Node, Node | undefined>();
    for (const start of starts) if (this.has(start)) previous.set(start, undefined);
    for (const node of previous.keys()) {
      for (const next of this.targets.get(node) ?? []) if (!previous.has(next)) previous.set(next, node);
    }
    return previous;
  }
}
