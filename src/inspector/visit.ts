import type { Actor, WriteContext } from "../rules/write-context";
import type { ActionLog } from "./actions/action-log";
import type { Application } from "./charts/application";
import type { Content } from "./html/markup";
import type { ValueView } from "./html/value-view";
import type { InspectorAction, InspectorOptions } from "./inspector-options";
import type { Counted } from "./reads/count-cache";

export interface Actions {
  readonly log: ActionLog;
  /** Who the visitor would do this as, if they may. */
  actorFor(action: InspectorAction): Promise<Actor | undefined>;
  /** Tells `onError` of a failure that the page does not explain. */
  report(this: void, error: unknown): void;
}

/** One authorized request. */
export interface Visit {
  readonly app: Application;
  readonly query: URLSearchParams;
  readonly tenant: string | undefined;
  /** The option that limits a list of threads or work to the tenant. */
  readonly scope: { readonly tenant?: string };
  readonly tenantField: InspectorOptions<never>["tenantField"];
  /** What rules judge a row's actions in. Its tenant is as the application gave it, which may be a number. */
  context(): Promise<WriteContext>;
  /** Absent while actions are off. */
  readonly actions: Actions | undefined;
  /** For the data of this entity or flow. */
  values(source: string | null | undefined): ValueView;
  /** What `read` gives, or gave a moment ago for the same key and tenant. */
  counted<Value>(key: readonly string[], read: () => Promise<Value>): Promise<Counted<Value>>;
}

/** The address names nothing that the visitor may see. It becomes a page, and never reaches the application. */
export class PageError extends Error {
  constructor(
    readonly status: 400 | 403 | 404 | 405 | 409 | 413 | 415 | 500 | 503,
    what: string,
    readonly advice: Content,
  ) {
    super(what);
  }
}

export function brokenLink(key: string): PageError {
  return new PageError(400, "This link is broken", `Its \`${key}\` cannot be read. Check that all of it was copied.`);
}

/** An id as it was given, and then without what pasting adds. A UUID is also tried in lower case. */
export function idsMeant(id: string): string[] {
  const bare = id.replace(/[\u200b\u2060]/g, "").trim();
  const isUuid = /^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/i.test(bare);
  return [...new Set([id, bare, isUuid ? bare.toLowerCase() : bare.replace(/^#/, "")])];
}

/** A parameter that must look a certain way if it is there. */
export function matching({ query }: Visit, key: string, pattern: RegExp): string | undefined {
  const value = query.get(key) ?? undefined;
  if (value === undefined || pattern.test(value)) return value;
  throw brokenLink(key);
}

export function choiceOf<Choice extends string>(
  visit: Visit,
  key: string,
  choices: readonly Choice[],
): Choice | undefined {
  return matching(visit, key, new RegExp(`^(${choices.join("|")})$`)) as Choice | undefined;
}
