import { loadPeer } from "../../base/optional-peer";
import type { DrawableGraph, DrawnEdge, DrawnNode } from "./drawable-graph";

/** One run of a chain, as LangChain's callback manager gives it. */
export interface ChainRun {
  getChild(tag?: string): object;
  handleChainEnd(output: object): Promise<void>;
  handleChainError(error: unknown): Promise<void>;
}

export interface ChainManager {
  handleChainStart(
    chain: object,
    input: object,
    runId?: string,
    type?: string,
    tags?: string[],
    metadata?: object,
    name?: string,
  ): Promise<ChainRun>;
}

export interface LangChainGraph extends DrawableGraph {
  addNode(data: object, id: string, metadata?: object): DrawnNode;
  addEdge(source: { id: string }, target: { id: string }, label?: string, conditional?: boolean): DrawnEdge;
  extend(graph: LangChainGraph, prefix: string): ({ id: string } | undefined)[];
  trimFirstNode(): void;
  trimLastNode(): void;
  reid(): LangChainGraph;
}

/**
 * As much of `@langchain/core` as the engine uses. `/langgraph` hands over the copy that it imports, which is the
 * application's own in either module format.
 */
export interface LangChain {
  readonly CallbackManager: {
    configure(
      callbacks: unknown,
      local: undefined,
      tags: unknown,
      localTags: undefined,
      metadata: unknown,
    ): ChainManager | undefined;
  };
  readonly AsyncLocalStorageProviderSingleton: { runWithConfig<Result>(config: object, work: () => Result): Result };
  readonly Runnable: new () => {
    streamEvents(input: unknown, options: object, filter?: object): AsyncGenerator<unknown, void>;
  };
  readonly Graph: new (parts?: Pick<DrawableGraph, "nodes" | "edges">) => LangChainGraph;
}

let loaded: LangChain | undefined;

/** For `/flows`, which loads it only for a feature that needs it. */
export function loadLangChain(feature: string): LangChain {
  return (loaded ??= loadPeer<LangChain>("@langchain/core", feature, () => ({
    ...require("@langchain/core/callbacks/manager"),
    ...require("@langchain/core/singletons"),
    ...require("@langchain/core/runnables"),
    ...require("@langchain/core/runnables/graph"),
  })));
}
