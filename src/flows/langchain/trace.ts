import { attempt } from "../../base/attempt";
import { isRecord } from "../../base/option-checks";
import { START } from "../constants";
import { thrownByNode } from "../flow-errors";
import type { Action } from "../running/flow";
import type { Run } from "../running/run";
import type { NodeConfig, RunOptions } from "../running/run-options";
import type { RunResult } from "../running/run-steps";
import type { ChunkStream } from "../streams/chunk-stream";
import { warnOnce } from "../warn-once";
import { withLangChainConfig } from "./ambient-config";
import { loadLangChain, type ChainManager, type ChainRun, type LangChain } from "./langchain";

/** What traces call a graph that has no name. Front ends look for it. */
export const GRAPH_NAME = "LangGraph";

const HIDDEN = "langsmith:hidden";

const asFields = (value: unknown, key: string): object => (isRecord(value) ? value : { [key]: value });

/** A graph, a node or a router, as LangChain's callbacks hear of it. */
export class Span {
  private constructor(readonly run: ChainRun) {}

  static async start(manager: ChainManager, name: string, input: unknown, runId?: string): Promise<Span> {
    const chain = { lc: 1, type: "not_implemented", id: ["langgraph", name] };
    return new Span(
      await manager.handleChainStart(chain, asFields(input, "input"), runId, undefined, undefined, undefined, name),
    );
  }

  end(output: unknown): Promise<void> {
    return this.run.handleChainEnd(asFields(output, "output"));
  }

  fail(error: unknown): Promise<void> {
    return this.run.handleChainError(thrownByNode(error));
  }
}

const managerOf = (
  { CallbackManager }: LangChain,
  callbacks: unknown,
  tags: unknown,
  metadata: unknown,
): ChainManager | undefined => CallbackManager.configure(callbacks, undefined, tags, undefined, metadata);

/** Tells LangChain's callbacks of the parts of one run. */
export class Trace {
  constructor(
    readonly langChain: LangChain,
    private readonly graph: Span,
  ) {}

  callbacksAt(step: number): object {
    return this.graph.run.getChild(`graph:step:${step}`);
  }

  /** Starts a span, and makes it the parent of all that is given `config`. */
  async enter(config: RunOptions, name: string, input: unknown): Promise<Span> {
    const tags = name === START ? [...config.tags!, HIDDEN] : config.tags;
    const span = await Span.start(managerOf(this.langChain, config.callbacks, tags, config.metadata)!, name, input);
    config.callbacks = span.run.getChild();
    return span;
  }

  async route(node: NodeConfig, route: Action, state: unknown): Promise<unknown> {
    const config = { ...node };
    const span = await this.enter(config, "RunnableLambda", state);
    try {
      const targets: unknown = await withLangChainConfig(config, () => route(state, config), this.langChain);
      await span.end(targets);
      return targets;
    } catch (error) {
      await span.fail(error);
      throw error;
    }
  }
}

/**
 * Does a run's work, and tells its callbacks of it if it has any. In a LangGraph.js program, LangChain may also take
 * them from the environment.
 */
export function traced(
  run: Run,
  input: unknown,
  stream: ChunkStream | undefined,
  work: () => Promise<RunResult>,
): Promise<RunResult> {
  const { flow, options } = run;
  const { callbacks, tags, metadata, configurable } = options;
  if (!callbacks && !flow.langChain) return work();
  const langChain = flow.langChain ?? attempt(() => loadLangChain("Callbacks"));
  if (!langChain)
    warnOnce(flow.warned, "ignored_option", "Without @langchain/core, callbacks only reach config.callbacks.");
  const threadId = configurable?.thread_id;
  const about: Record<string, unknown> = { ls_integration: "langgraph" };
  if (threadId !== undefined) about.thread_id = threadId;
  if (metadata) Object.assign(about, metadata);
  const manager = langChain && managerOf(langChain, callbacks, tags, about);
  if (!manager) return work();

  return Span.start(manager, options.runName ?? flow.name ?? GRAPH_NAME, input, options.runId).then(async (span) => {
    run.trace = new Trace(langChain, span);
    try {
      const result = await work();
      // `streamEvents` drops the chunks that it reads after the end of their run.
      const reading = stream?.drained();
      if (reading) await run.halt.race(reading).catch(() => {});
      await span.end(result.state.copy(stream?.showsAllKeys ? flow.schema.fields : flow.schema.output));
      return result;
    } catch (error) {
      await span.fail(error);
      throw error;
    }
  });
}
