import { DirectedGraph, type DeclaredEdge } from "../../graph/directed-graph";
import { END, START } from "../constants";
import type { LangChain } from "../langchain/langchain";
import type { Join, Router } from "../running/flow";
import type { Definitions } from "../state/state-schema";
import type { NodeOptions, NodePolicies } from "./node-options";

export interface NodeDraft {
  readonly name: string;
  readonly action: unknown;
  readonly options: NodeOptions;
}

/** All that a builder has been told. Nothing in it is checked before `compile`. */
export class Blueprint {
  readonly nodes: NodeDraft[] = [];
  readonly edges: { readonly from: string; readonly to: string }[] = [];
  readonly joins: Join[] = [];
  readonly routers: Router[] = [];
  /** Calls that made no sense. */
  readonly faults: string[] = [];

  defaults: NodePolicies = {};
  langChain: LangChain | undefined;

  constructor(readonly definitions: Definitions) {}

  /** Every way that a run can take. A router without a path map may lead anywhere. */
  toGraph(): DirectedGraph<string> {
    const names = this.nodes.map(({ name }) => name);
    const routes = this.routers.flatMap((chooser): DeclaredEdge<string>[] => {
      const { from, paths } = chooser;
      if (!paths) return [...names, END].map((to) => ({ from, to, conditional: true }));
      return [...paths].map(([label, to]) => ({ from, to, label, conditional: true, chooser, answers: [label] }));
    });
    const gotos = this.nodes.flatMap(({ name, options: { ends } }) =>
      (Array.isArray(ends) ? ends : []).map((to: string) => ({ from: name, to, conditional: true })),
    );
    const joins = this.joins.flatMap((join) => join.from.map((from) => ({ from, to: join.to, chooser: join })));
    return new DirectedGraph([START, ...names, END], [...this.edges, ...joins, ...routes, ...gotos]);
  }
}
