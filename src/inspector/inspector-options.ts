import type { IncomingMessage } from "node:http";
import { FUNCTION, unshown } from "../base/expectations";
import { BY_NAME, checkArgument, checkOptions, checkValues, isRecord } from "../base/option-checks";
import type { Expected } from "../base/option-checks";
import type { Actor, WriteContext } from "../rules/write-context";

/**
 * Gives what a page shows in place of a value, or `undefined` to hide it. It is called for a value first, and then for
 * each of its parts. It cannot be async, and if it throws the page shows nothing.
 *
 * | `path` starts with | For |
 * |---|---|
 * | The field's name | A row's fields. Columns with `select: false` are never shown |
 * | The key | A `StateGraph`'s state |
 * | `actorId`, `reason` | History, and the record of actions |
 * | `metadata` | That of history, a thread or a Decision |
 * | `payload`, `message`, `question` | An outbox message's payload, a thread's message, an interrupt's value |
 * | `violation`, `error` | The text of a refusal, or of a failure and its causes. It may quote other values |
 */
export type Redact = (
  value: unknown,
  place: {
    /** The last step of `path`. */
    readonly key: string | number;
    /** Such as `["email"]` for a row's field, or `["metadata", "card"]`. */
    readonly path: readonly (string | number)[];
    /** The name of the entity or the flow that the value belongs to. */
    readonly source: string;
  },
) => unknown;

/** What someone wants to do in the inspector. */
export interface InspectorAction {
  /**
   * On a row: `fire`, or `transition` along an edge that has no event. On a dead letter: `replay` and `discard`. On a
   * thread: the others.
   */
  readonly name: "fire" | "transition" | "replay" | "discard" | "retry" | "cancel" | "answer" | "move";
  /** The name of the row's entity, the dead letter's `name`, or the thread's flow, which is `""` if it has no name. */
  readonly source: string;
  /** The row's key as text, or the id of the dead letter or the thread. */
  readonly id: string;
  /** Of a row: the status field. */
  readonly field?: string;
  /** Of `fire`. */
  readonly event?: string;
  /** Of `transition`. */
  readonly to?: string | number;
}

type Verdict = Actor | false | null | undefined;

type Tenant = string | number;

export interface InspectorOptions<Request = IncomingMessage> {
  /** Asked first, on every request. Anything but `true` answers 403. */
  readonly authorize: (request: Request) => boolean | Promise<boolean>;
  /**
   * Turns actions on. Gives the actor who takes this action, or nothing to refuse it. It is asked after `authorize`:
   * for each button that a page may show, for the form, and again when the form is sent.
   */
  readonly authorizeAction?: ((request: Request, action: InspectorAction) => Verdict | Promise<Verdict>) | undefined;
  /** Shows only this tenant's data. A request for which the function gives no tenant answers 403. */
  readonly tenant?: Tenant | ((request: Request) => Tenant | null | undefined | Promise<Tenant | null | undefined>);
  /** The field that holds a row's tenant, for all entities or by entity name. By default the guard's, else `tenantId` or `tenant`. */
  readonly tenantField?: string | Readonly<Record<string, string>> | undefined;
  readonly redact?: Redact | undefined;
  /**
   * The context in which a row's actions are judged and taken. The tenant is added, and so are `authorizeAction`'s actor
   * and the form's reason. While a button's action is only judged, a fixed text stands for that reason.
   */
  readonly context?: ((request: Request) => WriteContext | Promise<WriteContext>) | undefined;
  /** How long counts are kept, in milliseconds. 30,000 by default. */
  readonly cacheMs?: number | undefined;
  /** Hears why a request answered 500. `console.error` by default. */
  readonly onError?: ((error: unknown) => unknown) | undefined;
}

export const isTenant = (value: unknown): value is Tenant =>
  (typeof value === "string" && value !== "") || Number.isFinite(value);

const OPTIONS: Record<keyof InspectorOptions, Expected> = {
  authorize: FUNCTION,
  tenant: {
    text: "a string, a number or a function",
    fits: (value) => isTenant(value) || typeof value === "function",
    refusesUndefined: true,
  },
  tenantField: {
    text: "a field's name, or one for each entity",
    fits: (value) => (isRecord(value) ? Object.values(value) : [value]).every((field) => typeof field === "string"),
  },
  cacheMs: { text: "a number of milliseconds", fits: (value) => typeof value === "number" && value >= 0 },
  authorizeAction: FUNCTION,
  redact: FUNCTION,
  context: FUNCTION,
  onError: FUNCTION,
};
const WITHOUT_TENANT = { tenantField: { text: "left out if there is no `tenant`", fits: () => false } };

export function checkInspectorOptions<Request>(options: InspectorOptions<Request>): void {
  const text = "`authorize`, a function that gives true for the requests that may see your data";
  checkArgument("authorize", options?.authorize, unshown({ ...FUNCTION, text }), "createInspector needs");
  checkOptions("createInspector", options, OPTIONS, BY_NAME);
  if (!("tenant" in options)) checkValues(options, WITHOUT_TENANT);
}
