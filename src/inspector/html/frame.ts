import { createHash } from "node:crypto";
import { markup, Markup } from "./markup";
import type { Content } from "./markup";
import { href } from "./parts";
import { STYLE } from "./style";

const SECTIONS = {
  Graphs: {},
  Threads: { view: "threads" },
  "Due work": { view: "work" },
  "Dead letters": { view: "work", status: "dead" },
  Actions: { view: "actions" },
};

export interface Page {
  readonly section?: keyof typeof SECTIONS;
  readonly title: string;
  /** Ends the title, in letters of one width, in which a thread's id fits a phone. */
  readonly id?: string | undefined;
  /** These four stand above, beside, below and opposite the title. */
  readonly crumbs?: readonly Content[];
  readonly tag?: Content;
  readonly summary?: Content;
  readonly tools?: Content;
  readonly body: Content;
  /** 200 by default. */
  readonly status?: number;
  /** Where a redirect leads. */
  readonly location?: string;
}

/**
 * There is no script, and the browser is told to load nothing. Under `no-referrer` a form would be sent with no origin,
 * so the page repeats its policy, in case a proxy sets that one.
 */
export const HEADERS = {
  "content-type": "text/html; charset=utf-8",
  "content-security-policy":
    `default-src 'none'; style-src 'sha256-${createHash("sha256").update(STYLE).digest("base64")}'; ` +
    "img-src data:; form-action 'self'; base-uri 'none'; frame-ancestors 'self'",
  "x-content-type-options": "nosniff",
  "referrer-policy": "strict-origin",
  "cache-control": "no-store",
};

const LOGO = new Markup(
  '<svg width="20" height="20" viewBox="0 0 20 20" aria-hidden="true"><path d="M16 4 4 10l12 6" fill="none" stroke-width="1.5"/>' +
    '<circle cx="4" cy="10" r="3"/><circle cx="16" cy="4" r="2.5"/><circle cx="16" cy="16" r="2.5"/></svg>',
);
const STYLE_ELEMENT = new Markup(`<style>${STYLE}</style>`);

export function framed(
  { section, title, id, crumbs, tag, summary, tools, body }: Page,
  tenant: string | undefined,
  hasActions: boolean,
): string {
  const sections = Object.entries(SECTIONS)
    .filter(([name]) => hasActions || name !== "Actions")
    .map(
      ([name, query], at) =>
        markup`<a href="${href(query)}" accesskey="${at + 1}" aria-current="${String(name === section)}">${name}</a>`,
    );
  return markup`<!doctype html><html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
    <meta name="referrer" content="strict-origin"><title>${title}${id !== undefined && ` ${id}`} · Inspector</title><link rel="icon" href="data:,">${STYLE_ELEMENT}</head>
    <body><a class="skip" href="#main">Skip to the content</a>
    <header class="top"><div><span class="brand">${LOGO}Inspector</span><nav aria-label="Sections">${sections}</nav>
    <span>${tenant !== undefined && markup`<span class="state">Tenant ${tenant}</span> `}<span class="badge">${hasActions ? "actions on" : "read-only"}</span></span></div></header>
    <main id="main" tabindex="-1"><div class="heading"><div>
    ${crumbs && markup`<nav class="crumbs" aria-label="Path">${crumbs.map((crumb) => markup`${crumb} / `)}</nav>`}
    <h1>${title} ${id !== undefined && markup`<code>${id}</code>`} ${tag}</h1>${summary && markup`<p>${summary}</p>`}</div>${tools}</div>
    ${body}</main></body></html>`.text;
}
