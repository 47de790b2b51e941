import { STATUS_CODES } from "node:http";
import { attempt } from "../base/attempt";
import { ANYTHING } from "../base/expectations";
import type { ValuePath } from "../rules/violation";
import { jsonSafe } from "./json-safe";
import { preferredLanguage } from "./language";
import type { Problem, ProblemEntry } from "./problem";
import { checkProblemOptions } from "./problem-options";
import type { HttpRequest, ProblemOptions } from "./problem-options";
import { refusalOf } from "./refusal";
import type { Reason } from "./refusal";

type Options = ProblemOptions & { readonly language?: string | undefined };

/**
 * An error as RFC 9457 problem details, or `undefined` if it is not the client's to see.
 *
 * | Error | Status | Codes of its entries |
 * |---|---|---|
 * | `InvalidModelError` | 422, 409 or 404 | Those of its violations |
 * | `BusinessRuleViolationError`, outside a rule | 422 | Its own |
 * | `InvalidTransitionError` | 409 | `invalid_transition`, with `from`, `to` and `allowed` |
 * | `WriteConflictError` | 409 | `write_conflict`, for each field that changed |
 * | `WriteConflictError` for a `version` | 412 | `version_mismatch` |
 * | `ThreadBusyError`, `LeaseLostError`, `InvalidResumeError` | 409 | Their own |
 * | `EmptyInputError` | 422 | `empty_input` |
 * | `InboxFullError` | 429 | `inbox_full` |
 * | `RowNotFoundError`, or an id that cannot be a key | 404 | `row_not_found` |
 * | `ThreadNotFoundError`, `WrongFlowError`, or an impossible thread id | 404 | `thread_not_found` |
 * | A `checkpoint_id` that the thread lacks | 404 | `checkpoint_not_found` |
 * | A state or event that a machine lacks | 422 | `unknown_state`, `unknown_event` |
 * | A flow's input, a message or an `updateState` that is refused or cannot be stored | 422 | `invalid_input` |
 * | Input to an event that takes none | 422 | `invalid_input` |
 *
 * A violation gives 409 if an edge or the way back is missing, a unique value is taken or the row is referred to, and
 * 404 if it is `wrong_tenant`.
 *
 * The same errors have no problem where the program is at fault, as for a misspelt option or a node's result. Nor has a
 * `limit`, `status` or `after` that `threads.list` cannot take, so check those before you pass them on.
 *
 * @example
 * ```ts
 * await orders.save(order).catch((error) => {
 *   const problem = toProblem(error, { language: "de" });
 *   if (!problem) throw error;
 *   response.status(problem.status).json(problem);
 * });
 * ```
 */
export function toProblem(error: unknown, options: Options = {}): Problem | undefined {
  checkProblemOptions("toProblem", options, { language: ANYTHING });
  const refusal = refusalOf(error);
  if (!refusal) return undefined;
  const { reasons, total } = refusal;
  const errors = reasons.map((reason): ProblemEntry => ({
    pointer: pointerTo(reason.path),
    code: reason.code,
    detail: textOf(reason, options),
    params: (jsonSafe(reason.params) ?? {}) as Record<string, unknown>,
  }));
  const { detail } = errors[0]!;
  const isOneMessage = total === errors.length && errors.every((entry) => entry.detail === detail);
  const summary = {
    field: null,
    code: "invalid_model",
    params: { total },
    message: `The request has ${total} problems.`,
  };
  return problemWith(statusOf(reasons, options), isOneMessage ? detail : textOf(summary, options), errors);
}

/** As `toProblem`, in the request's language. */
export function problemFor(error: unknown, request: HttpRequest, options: ProblemOptions): Problem | undefined {
  const { translate, statuses } = options;
  return toProblem(error, { translate, statuses, language: preferredLanguage(request.headers["accept-language"]) });
}

export function problemWith(status: number, detail: string, errors: ProblemEntry[]): Problem {
  return { type: "about:blank", title: STATUS_CODES[status] ?? "Request Refused", status, detail, errors };
}

function pointerTo(path: ValuePath): string {
  return path.map((step) => `/${String(step).replaceAll("~", "~0").replaceAll("/", "~1")}`).join("");
}

/** 422 says that other values would do. That is not so while any reason calls for another status. */
function statusOf(reasons: readonly Reason[], { statuses = {} }: Options): number {
  const isMapped = ({ code }: Reason): boolean => Object.hasOwn(statuses, code);
  const wanted = [
    ...reasons.filter(isMapped).map(({ code }) => statuses[code]!),
    ...reasons.filter((reason) => !isMapped(reason)).map(({ status }) => status),
  ];
  return wanted.find((status) => status !== 422) ?? 422;
}

function textOf(
  { field, code, params, message }: Omit<Reason, "path" | "status">,
  { translate, language }: Options,
): string {
  const text: unknown = attempt(() => translate?.(code, params, language, { field, message }));
  // An asynchronous `translate` is too late to be used, and its rejection would end the process.
  if (text instanceof Promise) text.catch(() => undefined);
  return typeof text === "string" && text !== "" && text !== code ? text : message;
}
