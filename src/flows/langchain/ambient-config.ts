import { AsyncLocalStorage } from "node:async_hooks";
import { isRecord } from "../../base/option-checks";
import type { RunOptions } from "../running/run-options";
import type { PlainObject } from "../values/plain-object";
import type { LangChain } from "./langchain";

// LangChain finds the config of the call that it is inside under these two well-known symbols.
const STORAGE = Symbol.for("ls:tracing_async_local_storage");
const CONFIG = Symbol.for("lc:child_config");

/** Without it, LangChain hands no config down by itself. */
export function langChainStorage(): AsyncLocalStorage<unknown> {
  return ((globalThis as { [STORAGE]?: AsyncLocalStorage<unknown> })[STORAGE] ??= new AsyncLocalStorage());
}

/** Runs work so that the LangChain models and tools that it calls use `config` without being passed it. */
export function withLangChainConfig<Result>(config: RunOptions, work: () => Result, langChain?: LangChain): Result {
  const storage = langChainStorage();
  // LangChain's own way also places the work in LangSmith's trace, and takes as long as twenty steps.
  if (langChain && config.callbacks) return langChain.AsyncLocalStorageProviderSingleton.runWithConfig(config, work);
  const outer = storage.getStore();
  const extra = { [CONFIG]: config };
  if (!isRecord(outer)) return storage.run({ extra }, work);
  // The outer store has the trace and the context variables, which are kept in reach.
  const store = Object.create(outer) as PlainObject;
  store.extra = { ...(outer.extra as object | undefined), ...extra };
  return storage.run(store, work);
}
