import type { BaseStore } from "../running/base-store";
import type { NodeConfig } from "../running/run-options";
import { requireScope } from "./task-scope";

/**
 * The running node's `config`, for code that has none at hand.
 *
 * @example
 * ```ts
 * const download = (url: string) => fetch(url, { signal: getConfig().signal });
 * ```
 */
export function getConfig<Context = unknown>(): NodeConfig<Context> {
  return requireScope("getConfig").attempt.config as NodeConfig<Context>;
}

/**
 * The running node's `config.store`.
 *
 * @example
 * ```ts
 * const remember = async (name: string) => getStore()?.put(["users"], "name", { name });
 * ```
 */
export function getStore(config?: { store?: BaseStore | undefined }): BaseStore | undefined {
  return config ? config.store : requireScope("getStore").attempt.config.store;
}

/**
 * What the running node was given: the state, or a `Send`'s `args`. A tool reads the state through it.
 *
 * @example
 * ```ts
 * const currentUser = () => getCurrentTaskInput<{ user: string }>().user;
 * ```
 */
export function getCurrentTaskInput<Input = unknown>(_config?: object): Input {
  return requireScope("getCurrentTaskInput").attempt.input as Input;
}
