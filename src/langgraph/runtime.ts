import type { RunnableConfig, RunnableInterface } from "@langchain/core/runnables";
import { AsyncLocalStorageProviderSingleton } from "@langchain/core/singletons";
import { getStore as storeOf, getWriter as writerOf, GraphInterrupt, interrupt as ask } from "../flows/index";
import type { BaseStore as EngineStore, ExecutionInfo } from "../flows/index";
import { currentScope, type StoreItem } from "../flows/internal";
import type { Unchecked, UncheckedRecord } from "./unchecked";

export type Item = StoreItem<UncheckedRecord>;

/** Any store of LangGraph's, such as `InMemoryStore` from `@langchain/langgraph-checkpoint`. */
export interface BaseStore extends EngineStore<UncheckedRecord> {
  batch(operations: Unchecked[]): Promise<Unchecked>;
  start(): void | Promise<void>;
  stop(): void | Promise<void>;
}

/** What the engine adds to a node's config. */
export interface Runtime<Context = Record<string, unknown>, Interrupt = unknown, Writer = unknown> {
  configurable?: Context;
  context?: Context;
  store?: BaseStore;
  writer: unknown extends Writer ? (chunk: unknown) => void : Writer;
  interrupt: unknown extends Interrupt ? (value: unknown) => unknown : Interrupt;
  signal: AbortSignal;
  executionInfo?: ExecutionInfo;
}

/** The second argument of a node, a router or a tool. */
export interface LangGraphRunnableConfig<Context extends UncheckedRecord = UncheckedRecord>
  extends RunnableConfig<Context>, Partial<Runtime<Context>> {}

/** A function or a LangChain runnable. */
export type RunnableLike<Input, Output, Config = LangGraphRunnableConfig> =
  | ((input: Input, config: Config) => Output | Promise<Output>)
  | Pick<RunnableInterface<Input, Output, Unchecked>, "invoke">;

/**
 * The config of the node, tool or runnable that is running.
 *
 * @example
 * ```ts
 * const currentUser = () => getConfig().configurable?.user;
 * ```
 */
export function getConfig(): LangGraphRunnableConfig {
  return (AsyncLocalStorageProviderSingleton.getRunnableConfig() ??
    currentScope()?.attempt.config) as LangGraphRunnableConfig;
}

/**
 * The store of the node or tool that is running, if it has one.
 *
 * @example
 * ```ts
 * const remember = async (name: string) => getStore()?.put(["users"], "name", { name });
 * ```
 */
export function getStore(config: LangGraphRunnableConfig = getConfig()): BaseStore | undefined {
  return (config?.store ?? (config && !currentScope() ? undefined : storeOf())) as BaseStore | undefined;
}

/**
 * What sends a chunk to the `custom` stream. A tool that is called outside a graph has none.
 *
 * @example
 * ```ts
 * const download = () => getWriter()?.({ progress: 0.5 });
 * ```
 */
export function getWriter(config: LangGraphRunnableConfig = getConfig()): ((chunk: unknown) => void) | undefined {
  return config?.writer ?? (config && !currentScope() ? undefined : writerOf());
}

/**
 * Sends a chunk to the `custom` stream.
 *
 * @example
 * ```ts
 * const download = () => writer({ progress: 0.5 });
 * ```
 */
export function writer<Chunk>(chunk: Chunk): void {
  writerOf()(chunk);
}

/**
 * Asks the caller a question and pauses the run. On an answer the node runs again, and this call returns it.
 *
 * @example
 * ```ts
 * const approve = ({ total }: { total: number }) => ({ approved: interrupt<string, boolean>(`Refund ${total}?`) });
 * ```
 */
export const interrupt = ask as <Value = unknown, Answer = Unchecked>(
  value: Value,
  options?: { key?: string | number },
) => Answer;

export interface Interrupt<Value = Unchecked> {
  id?: string;
  value?: Value;
}

/** Whether an error is the one that unwinds a node that pauses. A `catch` should throw it on. */
export function isGraphInterrupt(error?: unknown): error is GraphInterrupt {
  return error instanceof GraphInterrupt;
}
