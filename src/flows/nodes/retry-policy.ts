import { messageOf, quote } from "../../base/message-text";
import { ModelStateGraphError } from "../../base/model-state-graph-error";
import { LONGEST_TIMER_MS } from "../../base/option-checks";
import { thrownByNode } from "../flow-errors";

type ErrorClass = abstract new (...args: never[]) => unknown;
type HttpError = { name?: unknown; status?: unknown; response?: { status?: unknown } };

/** When and how often a node that throws runs again. Times are in milliseconds. */
export interface RetryPolicy {
  /** Counts the first attempt. 3 by default. */
  maxAttempts?: number | undefined;
  /** 500 by default. */
  initialInterval?: number | undefined;
  /** 2 by default. */
  backoffFactor?: number | undefined;
  /** 128,000 by default. */
  maxInterval?: number | undefined;
  /** Adds a random wait, up to the interval itself and at most a second. On by default. */
  jitter?: boolean | undefined;
  /** By default everything but aborts, mistakes in the graph, and the HTTP statuses 400 to 407 and 409. */
  retryOn?: ((error: Error) => boolean) | ErrorClass | readonly ErrorClass[] | undefined;
  /** Logs each retry to the console. Off by default. */
  logWarning?: boolean | undefined;
}

const PERMANENT_STATUSES = new Set([400, 401, 402, 403, 404, 405, 406, 407, 409]);
const PERMANENT_CODES = new Set([
  "invalid_argument",
  "invalid_graph",
  "invalid_update",
  "unknown_node",
  "serialization",
  "graph_recursion",
  "task_limit",
  "task_not_found",
]);

const isErrorClass = (value: object): value is ErrorClass =>
  value === Error || (value as { prototype?: unknown }).prototype instanceof Error;

function isTransient(error: unknown): boolean {
  if (error instanceof ModelStateGraphError) return !PERMANENT_CODES.has(error.code);
  const { name, status, response } = Object(error) as HttpError;
  return name !== "AbortError" && !PERMANENT_STATUSES.has(Number(response?.status ?? status));
}

/** How long to wait after the given attempt has failed, or `undefined` if it was the last. */
export function retryDelay(policy: RetryPolicy, attempt: number, thrown: unknown): number | undefined {
  const { maxAttempts = 3, initialInterval = 500, backoffFactor = 2, maxInterval = 128_000, jitter = true } = policy;
  const { retryOn = isTransient } = policy;
  if (attempt >= maxAttempts) return undefined;
  // A subgraph's failure is judged by what its node threw.
  const error = thrownByNode(thrown);
  const retries =
    typeof retryOn === "function" && !isErrorClass(retryOn)
      ? (retryOn as (error: Error) => boolean)(error as Error)
      : [retryOn].flat().some((type) => error instanceof type);
  if (!retries) return undefined;
  const interval = Math.min(maxInterval, initialInterval * backoffFactor ** (attempt - 1) || 0);
  return Math.min(LONGEST_TIMER_MS, interval + (jitter ? Math.random() * Math.min(interval, 1000) : 0));
}

export function logRetry(name: string, attempt: number, delay: number, error: unknown): void {
  console.log(
    `Node ${quote(name)} failed on attempt ${attempt}, and runs again in ${Math.round(delay)} ms: ${quote(messageOf(error))}`,
  );
}
