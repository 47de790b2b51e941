import { isDeepStrictEqual } from "node:util";
import { count, markup } from "./markup";
import type { Content, Markup } from "./markup";
import { soft } from "./parts";
import { asMarkup, Budget, DEEPEST, entriesOf, folded, hasParts, isList, toText } from "./value-view";
import type { Path, ValueView } from "./value-view";

const OPEN_LINES = 10;
const MOST_LINES = 1000;
/** The characters shown on each side of the place where a long text changed. */
const AROUND = 60;

/** How a value changed: a line for each part that differs, however deep in it or far down a list. */
export function changeOf(view: ValueView, key: string, before: unknown, after: unknown): Content {
  const lines: Markup[] = [];
  for (const line of new Comparison(view).linesFor([key], before, after)) {
    if (lines.length === MOST_LINES) return arranged([...lines, soft("More has changed than is listed here.")]);
    lines.push(line);
  }
  return arranged(lines);
}

function arranged(lines: readonly Markup[]): Content {
  if (lines.length === 1) return markup`<span class="change">${lines}</span>`;
  const blocks = lines.map((line) => markup`<div class="change">${line}</div>`);
  const rest = blocks.splice(OPEN_LINES);
  return [blocks, rest.length > 0 && markup`<details><summary>Further changes</summary>${rest}</details>`];
}

function placeOf(path: Path): Content {
  const steps = path.slice(1).map((step) => (typeof step === "number" ? `item ${count(step + 1)}` : step));
  return steps.length > 0 && markup`${soft(`${steps.join(" › ")}:`)} `;
}

class Comparison {
  private readonly budgets = { before: new Budget(), after: new Budget() };

  constructor(private readonly view: ValueView) {}

  /** Each level is redacted before its parts are compared, so nothing inside a hidden value is named. */
  *linesFor(path: Path, givenBefore: unknown, givenAfter: unknown): Generator<Markup> {
    const [before, after] = [this.view.redacted(path, givenBefore), this.view.redacted(path, givenAfter)];
    let isListed = false;
    if (hasParts(before) && hasParts(after) && isList(before) === isList(after) && path.length <= DEEPEST) {
      for (const line of isList(after) ? this.ofLists(path, before, after) : this.ofObjects(path, before, after)) {
        isListed = true;
        yield line;
      }
    }
    if (!isListed) yield markup`${placeOf(path)}${this.replaced(path, before, after)}`;
  }

  private *ofObjects(path: Path, before: object, after: object): Generator<Markup> {
    const [old, now] = [new Map(entriesOf(before)), new Map(entriesOf(after))];
    for (const key of new Set([...now.keys(), ...old.keys()])) {
      const inner = [...path, key];
      if (!old.has(key)) yield this.added(inner, now.get(key));
      else if (!now.has(key)) yield this.removed(inner, old.get(key));
      else if (!isDeepStrictEqual(old.get(key), now.get(key))) yield* this.linesFor(inner, old.get(key), now.get(key));
    }
  }

  /** The ends that are equal are left out, so an item that is put in or taken out does not change all after it. */
  private *ofLists(path: Path, before: object, after: object): Generator<Markup> {
    const [old, now] = [[...(before as unknown[])], [...(after as unknown[])]];
    let start = 0;
    while (start < Math.min(old.length, now.length) && isDeepStrictEqual(old[start], now[start])) start++;
    const isAppended = start === old.length;
    while (start < Math.min(old.length, now.length) && isDeepStrictEqual(old.at(-1), now.at(-1)))
      for (const list of [old, now]) list.pop();
    for (let at = start; at < Math.max(old.length, now.length); at++) {
      const inner = [...path, at];
      if (at >= old.length) yield this.added(inner, now[at], !isAppended || path.length > 1);
      else if (at >= now.length) yield this.removed(inner, old[at]);
      else if (!isDeepStrictEqual(old[at], now[at])) yield* this.linesFor(inner, old[at], now[at]);
    }
  }

  private added(path: Path, value: unknown, hasPlace = true): Markup {
    return markup`${hasPlace && placeOf(path)}${soft("added")} ${asMarkup(this.view.walk(path, value, this.budgets.after))}`;
  }

  private removed(path: Path, value: unknown): Markup {
    return markup`${placeOf(path)}${soft("removed")} ${asMarkup(this.view.walk(path, value, this.budgets.before))}`;
  }

  private replaced(path: Path, before: unknown, after: unknown): Markup {
    const old = this.view.cut(path, before, this.budgets.before);
    const now = this.view.cut(path, after, this.budgets.after);
    if (typeof before === "string" && typeof after === "string" && before !== after) {
      let at = 0;
      while (before[at] === after[at]) at++;
      if (at > 2 * AROUND) {
        const near = (text: string): Markup =>
          asMarkup(
            `…${text.slice(at - AROUND, at + AROUND)}${text.length > at + AROUND ? "…" : ""}`.replace(/\p{Cs}/gu, ""),
          );
        return markup`${soft(`from character ${count(at + 1)}:`)} <del>${near(before)}</del> → ${near(after)}
          ${folded("The whole text before", old as string)}${folded("The whole text after", now as string)}`;
      }
    }
    if (toText(old) === toText(now)) return markup`${asMarkup(now)} ${soft("(what changed in it is not shown)")}`;
    return markup`<del>${asMarkup(old)}</del> → ${asMarkup(now)}`;
  }
}
