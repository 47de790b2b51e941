import { attempt } from "../../base/attempt";
import { MissingDependencyError } from "../../base/optional-peer";
import type { Chart } from "../charts/chart";
import { draw } from "../charts/drawing";
import type { Marks } from "../charts/drawing";
import { roughDuration } from "../charts/duration";
import type { Detail } from "../charts/layout";
import { count, markup } from "./markup";
import type { Content, Markup } from "./markup";

export const PAGE_SIZE = 25;
/** In characters of a link. A page may have three lists, and proxies take about 8,000. */
const LONGEST_TRAIL = 2000;
/** Graphviz blocks the process while it works, and needs seconds for more. */
const MOST_DRAWN = 400;

const TONES: Record<string, readonly string[]> = {
  good: ["allowed", "finished", "done"],
  bad: ["refused", "failed", "dead", "no verdict"],
  warn: ["waiting", "held", "due", "forced", "unknown", "begun"],
  accent: ["running", "ready"],
};

export type Query = Readonly<Record<string, string | number | null | undefined>>;

/** Links are queries alone, so they hold under any path and behind any proxy. */
export function href(query: Query): string {
  const given = Object.entries(query).filter(([, value]) => value !== undefined && value !== null);
  return `?${new URLSearchParams(given.map(([key, value]): [string, string] => [key, String(value)])).toString()}`;
}

export function link(query: Query, content: Content): Markup {
  return markup`<a href="${href(query)}">${content}</a>`;
}

export function badge(word: string): Markup {
  return markup`<span class="badge ${Object.keys(TONES).find((tone) => TONES[tone]!.includes(word))}">${word}</span>`;
}

export function stateName(state: string | number | null | undefined): Markup {
  return markup`<span class="state">${state ?? "NULL"}</span>`;
}

export function soft(content: Content): Markup {
  return markup`<span class="soft">${content}</span>`;
}

function timeParts(date: Date): [relative: Markup, exact: string] {
  const ahead = date.getTime() - Date.now();
  const words = ahead > 0 ? `in ${roughDuration(ahead)}` : `${roughDuration(-ahead)} ago`;
  const text = date.toISOString();
  return [
    markup`<time datetime="${text}">${Math.abs(ahead) < 1000 ? "just now" : words}</time>`,
    `${text.slice(0, -5).replace("T", " ")} UTC`,
  ];
}

/** For a sentence. */
export function when(date: Date): Markup {
  const [relative, exact] = timeParts(date);
  return markup`${relative} <span class="exact">(${exact})</span>`;
}

/** For a cell, on two lines. */
export function exactlyWhen(date: Date): Markup {
  const [relative, exact] = timeParts(date);
  return markup`${relative}<small>${exact}</small>`;
}

/** What the reader should see first. There is none without lines. */
export function notice(tone: "good" | "warn" | "bad", lines: readonly Content[]): Content {
  const shown = lines.filter(Boolean).map((line) => markup`<p>${line}</p>`);
  return (
    shown.length > 0 && markup`<div class="notice ${tone}" role="${tone === "bad" ? "alert" : "status"}">${shown}</div>`
  );
}

export function card(title: string, body: Content, note?: Content): Markup {
  return markup`<section class="card" aria-label="${title}"><header><h2>${title}</h2>${note && markup`<p>${note}</p>`}</header>${body}</section>`;
}

export function empty(what: string, advice: Content): Markup {
  return markup`<div class="empty"><strong>${what}</strong><p>${advice}</p></div>`;
}

/**
 * There is none without rows. A heading that ends in `#` is that of a column of numbers. Where there is no room, a
 * row's cells stand below each other, unless the table is a short list of numbers.
 */
export function table(headings: readonly string[], rows: readonly (readonly Content[])[]): Markup | undefined {
  if (rows.length === 0) return undefined;
  const kinds = headings.map((heading) => heading.endsWith("#") && "number");
  const names = headings.map((heading) => heading.replace(/#$/, ""));
  const size = names.length > 4 ? "broad" : (names.length > 3 || !kinds.includes("number")) && "narrow";
  const head = names.map((name, at) => markup`<th scope="col" class="${kinds[at]}">${name}</th>`);
  const cellAt = (cell: Content, at: number): Markup =>
    size
      ? markup`<td class="${kinds[at]}" data-label="${names[at]}"><div>${cell}</div></td>`
      : markup`<td class="${kinds[at]}">${cell}</td>`;
  const body = rows.map((row) => markup`<tr>${row.map(cellAt)}</tr>`);
  return markup`<div class="scroll"><table class="${size}"><thead><tr>${head}</tr></thead><tbody>${body}</tbody></table></div>`;
}

/** Those without content are left out. */
export function facts(entries: readonly (readonly [string, Content])[]): Markup {
  const shown = entries.filter(([, content]) => content !== undefined && content !== null && content !== false);
  return markup`<dl>${shown.map(([name, content]) => markup`<dt>${name}</dt><dd>${content}</dd>`)}</dl>`;
}

export interface Paged<Item> {
  readonly items: Item[];
  readonly pager: Content;
  /** What a later page says if it is empty. The list itself may be full. */
  readonly end: Markup | undefined;
}

/**
 * Lists are read with one item more than a page, which tells whether there is a next one. They are read in one
 * direction, so a link carries the starts of the pages before it. The first page's is empty.
 */
export function paged<Item>(
  items: readonly Item[],
  query: URLSearchParams,
  key: string,
  cursorOf: (last: Item) => string | number,
): Paged<Item> {
  const trailKey = `${key}.trail`;
  const trail = query.has(key) ? (query.get(trailKey)?.split(" ") ?? []) : [];
  const pageLink = (rel: string, text: string, cursor: string | number | undefined, starts: string[]): Markup => {
    while (encodeURIComponent(starts.join(" ")).length > LONGEST_TRAIL) starts.shift();
    const place = { [key]: cursor, [trailKey]: starts.length > 0 ? starts.join(" ") : undefined };
    return markup`<a rel="${rel}" href="${href({ ...Object.fromEntries(query), ...place })}">${text}</a>`;
  };
  const earlier = attempt(() => decodeURIComponent(trail.at(-1)!)) || undefined;
  const links = [
    query.has(key) && pageLink("first", "First page", undefined, []),
    trail.length > 0 && pageLink("prev", "Previous page", earlier, trail.slice(0, -1)),
    items.length > PAGE_SIZE &&
      pageLink("next", "Next page", cursorOf(items[PAGE_SIZE - 1]!), [
        ...trail,
        encodeURIComponent(query.get(key) ?? ""),
      ]),
  ];
  return {
    items: items.slice(0, PAGE_SIZE),
    pager: links.some(Boolean) && markup`<nav class="pager" aria-label="Pages">${links}</nav>`,
    end: query.has(key) ? empty("There is nothing further.", "The list ends before this page.") : undefined,
  };
}

/** A link for each choice of the parameter `key`. The one that `query` has is the current one. */
export function tabs<Choice extends Query[string]>(
  label: string,
  query: Query,
  key: string,
  choices: readonly Choice[],
  textOf: (choice: Choice) => Content,
): Markup {
  const links = choices.map(
    (choice) =>
      markup`<a href="${href({ ...query, [key]: choice })}" aria-current="${String(choice === query[key])}">${textOf(choice)}</a>`,
  );
  return markup`<nav class="tabs" aria-label="${label}">${links}</nav>`;
}

/** The pages say everything in words too, so they serve without a picture. */
export async function picture(chart: Chart, detail: Detail, marks?: Marks): Promise<Markup> {
  const size = chart.graph.nodes.length + chart.edges.length;
  if (size > MOST_DRAWN) {
    const advice = markup`It has ${count(size)} nodes and edges. <code>model-state-graph diagram</code> writes it to a file.`;
    return empty("This graph is too large to draw here.", advice);
  }
  try {
    return markup`<div class="picture ${detail}">${await draw(chart, detail, marks)}</div>`;
  } catch (error) {
    if (!(error instanceof MissingDependencyError)) throw error;
    return empty("Pictures need Graphviz.", markup`Run <code>npm install @viz-js/viz</code>, and restart.`);
  }
}

export function legend(entries: Readonly<Record<string, string>>): Markup {
  return markup`<ul class="legend">${Object.entries(entries).map(([look, text]) => markup`<li class="is-${look}">${text}</li>`)}</ul>`;
}
