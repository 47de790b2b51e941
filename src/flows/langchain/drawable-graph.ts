export interface DrawnNode {
  id: string;
  name: string;
  metadata?: Record<string, unknown> | undefined;
}

export interface DrawnEdge {
  source: string;
  target: string;
  /** Its label. */
  data?: string | undefined;
  conditional?: boolean | undefined;
}

/** What `getGraph()` gives: LangChain's `Graph`. */
export interface DrawableGraph {
  nodes: Record<string, DrawnNode>;
  edges: DrawnEdge[];
  drawMermaid(options?: {
    withStyles?: boolean;
    curveStyle?: string;
    nodeColors?: Record<string, string>;
    wrapLabelNWords?: number;
  }): string;
  toJSON(): Record<string, unknown>;
}
