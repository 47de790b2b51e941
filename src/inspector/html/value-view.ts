import { types } from "node:util";
import { InvalidArgumentError } from "../../base/invalid-argument-error";
import type { Violation } from "../../rules/violation";
import type { Redact } from "../inspector-options";
import { count, markup } from "./markup";
import type { Content, Markup } from "./markup";
import { facts, soft } from "./parts";

/** For one value, with all its parts. */
const MOST_CHARACTERS = 100_000;
const MOST_PARTS = 2000;
export const DEEPEST = 12;
/** A longer text is folded, and a list shows only its start. */
const LONGEST_OPEN = 5000;
const LONGEST_BRIEF = 300;
const ONE_LINE = 70;

export type Path = readonly (string | number)[];

/** What is left for the rest of a value. */
export class Budget {
  parts = MOST_PARTS;
  constructor(public characters = MOST_CHARACTERS) {}
}

/** An error as threads and work store it. */
export interface Failure {
  readonly name: string;
  readonly message: string;
  readonly code?: string;
  readonly violations?: readonly Violation[];
  readonly causes?: readonly Failure[];
}

/** Stands for a value in words. */
class Placeholder {
  constructor(readonly text: string) {}
}

const HIDDEN = new Placeholder("hidden");

/** A value after `redact`, cut to a size that a page can hold. An object is a Map of its entries. */
export type Shown = Placeholder | string | number | boolean | null | Shown[] | Map<string, Shown>;

export function toText(value: Shown, indent?: string): string {
  if (value instanceof Placeholder) return value.text;
  if (typeof value !== "object" || value === null)
    return typeof value === "string" ? JSON.stringify(value) : `${value}`;
  const inner = indent === undefined ? undefined : `${indent}  `;
  const items = Array.isArray(value)
    ? value.map((item) => toText(item, inner))
    : [...value].map(([key, item]) => `${key}: ${toText(item, inner)}`);
  const [open, close] = Array.isArray(value) ? "[]" : "{}";
  const flat = `${open}${items.join(", ")}${close}`;
  if (inner === undefined || flat.length <= ONE_LINE) return flat;
  return `${open}\n${inner}${items.join(`,\n${inner}`)}\n${indent}${close}`;
}

/** The first characters of a text, with no half of a pair at its end. */
const startOf = (text: string, length: number): string => text.slice(0, length).replace(/\p{Cs}$/u, "");

export function folded(summary: Content, whole: string): Markup {
  return markup`<details><summary>${summary}</summary><pre tabindex="0">${whole}</pre></details>`;
}

export function asMarkup(value: Shown): Markup {
  if (value instanceof Placeholder) return value === HIDDEN ? soft(value.text) : markup`${value.text}`;
  if (value === null || value === "") return soft(value === null ? "null" : "empty");
  if (typeof value === "string") {
    if (value.length > LONGEST_OPEN) return folded(`${startOf(value, LONGEST_BRIEF)}…`, value);
    return markup`<span class="text">${value}</span>`;
  }
  const line = toText(value);
  if (line.length <= ONE_LINE) return markup`<code>${line}</code>`;
  return folded(markup`<code>${startOf(line, ONE_LINE - 10)}…</code>`, toText(value, ""));
}

export const isList = (value: unknown): boolean => Array.isArray(value) || types.isSet(value);

/** Whether a value is shown by its entries. */
export const hasParts = (value: unknown): value is object =>
  typeof value === "object" &&
  value !== null &&
  !(value instanceof Placeholder || types.isDate(value) || ArrayBuffer.isView(value));

export function entriesOf(value: object): [string | number, unknown][] {
  if (types.isMap(value)) return [...value].map(([key, item]) => [String(key), item]);
  if (isList(value)) return [...(value as unknown[])].map((item, at) => [at, item]);
  return Object.entries(types.isNativeError(value) ? { name: value.name, message: value.message } : value);
}

/** The one way by which the application's data gets on a page, so that `redact` sees all of it. */
export class ValueView {
  constructor(
    private readonly redact: Redact | undefined,
    private readonly source: string,
  ) {}

  show(key: string, value: unknown): Markup {
    return asMarkup(this.walk([key], value, new Budget()));
  }

  /** For a list, whose item has a page that shows the value whole. */
  brief(key: string, value: unknown): Markup {
    return asMarkup(this.walk([key], value, new Budget(LONGEST_BRIEF)));
  }

  /** An object as a list of its entries, or nothing if it has none. */
  entries(key: string, value: unknown): Content {
    const shown = this.walk([key], value, new Budget());
    if (!(shown instanceof Map)) return shown !== null && asMarkup(shown);
    return shown.size > 0 && facts([...shown].map(([name, item]) => [name, asMarkup(item)]));
  }

  violations(violations: readonly Pick<Violation, "message" | "code" | "rule">[]): Content {
    return violations.map(
      ({ message, code, rule }) =>
        markup`<p>${this.show("violation", message)}<small>${code}${rule !== "anonymous" && ` · ${rule}`}</small></p>`,
    );
  }

  /** With violations, the message only repeats them. */
  failure(error: Failure): Markup {
    const line = ({ name, code, message }: Failure, lead?: Content): Markup =>
      markup`<p>${lead}${this.show("error", message)}<small>${[name !== "Error" && name, code].filter(Boolean).join(" · ")}</small></p>`;
    const causes = error.causes?.map((cause) => line(cause, soft("Caused by: ")));
    return markup`${error.violations?.length ? this.violations(error.violations) : line(error)}${causes}`;
  }

  /** What `redact` puts in place of a value, whose parts it is yet to see. */
  redacted(path: Path, given: unknown): unknown {
    if (given === undefined) return new Placeholder("undefined");
    const value = this.redact ? this.redact(given, { key: path.at(-1)!, path, source: this.source }) : given;
    if (!types.isPromise(value)) return value === undefined ? HIDDEN : value;
    value.catch(() => undefined);
    throw new InvalidArgumentError("redact", "`redact` must give the value to show, not a promise.");
  }

  /** A value that `redacted` gave, with its parts redacted, as far as the budget goes. */
  cut(path: Path, value: unknown, budget: Budget): Shown {
    budget.parts--;
    if (value instanceof Placeholder || value === null || typeof value === "number" || typeof value === "boolean")
      return value;
    if (typeof value === "string") {
      const room = Math.max(budget.characters, ONE_LINE);
      budget.characters -= value.length;
      return value.length > room ? `${startOf(value, room)}… ${count(value.length - room, "more character")}` : value;
    }
    if (typeof value !== "object") return new Placeholder(typeof value === "bigint" ? String(value) : typeof value);
    if (types.isDate(value)) return new Placeholder(value.toJSON() ?? "Invalid Date");
    if (ArrayBuffer.isView(value)) return new Placeholder(count(value.byteLength, "byte"));
    if (path.length > DEEPEST) return new Placeholder("…");

    const all = entriesOf(value);
    const shown: [string, Shown][] = [];
    for (const [key, item] of all) {
      if (budget.parts <= 0) break;
      shown.push([String(key), this.walk([...path, key], item, budget)]);
    }
    if (all.length > shown.length) shown.push(["…", new Placeholder(`${count(all.length - shown.length)} more`)]);
    return isList(value) ? shown.map(([, item]) => item) : new Map(shown);
  }

  walk(path: Path, given: unknown, budget: Budget): Shown {
    return this.cut(path, this.redacted(path, given), budget);
  }
}
