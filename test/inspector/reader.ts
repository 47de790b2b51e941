import { expect } from "vitest";

const decode = (html: string) => html.replace(/&#(\d+);/g, (_all, code) => String.fromCharCode(code));
export const words = (html = "") =>
  decode(html.replace(/<(style|svg)[^]*?<\/\1>/g, "").replace(/<[^>]*>/g, " ")).replace(/\s+/g, " ");

function pageOf(html: string) {
  const card = (name) =>
    words(new RegExp(`<section class="card" aria-label="${name}">[^]*?</section>`).exec(html)?.[0]);
  const links = (view) =>
    [...decode(html).matchAll(new RegExp(`href="\\?view=${view}&[^"]*id=([^"&]*)`, "g"))].map((m) => m[1]);
  const linkTo = (rel) => new RegExp(`rel="${rel}" href="([^"]*)"`).exec(decode(html))?.[1];
  const buttons = new Map(
    [...html.matchAll(/class="button[^"]*" href="([^"]*)">([^<]*)…/g)].map(([, to, label]) => [label!, decode(to!)]),
  );
  const hidden = Object.fromEntries(
    [...html.matchAll(/"hidden" name="(\w+)" value="([^"]*)"/g)].map((m) => m.slice(1)),
  );
  const faultsAt = (name) =>
    words(new RegExp(`id="field-${name}-notes">[^]*?</div>`).exec(html)![0].replace(/^[^>]*>/, ""));
  return {
    html,
    text: words(html),
    card,
    links,
    buttons,
    hidden,
    faultsAt,
    next: linkTo("next"),
    previous: linkTo("prev"),
  };
}

/** Reads the pages of an inspector over HTTP, and expects a status of each. */
export function readerAt(url: string, headers = {}) {
  const get = async (query: string, status = 200) => {
    const response = await fetch(`${url}/${query}`, { headers });
    const html = await response.text();
    expect(response.status, `${query}: ${words(html)}`).toBe(status);
    return pageOf(html);
  };
  /** Sends fields as a page of that inspector would. */
  const post = async (query: string, fields: Record<string, string>, more = {}) => {
    const sent = Object.entries<string | undefined>({ origin: url, ...headers, ...more }).filter(([, value]) => value);
    const options = { method: "POST", body: new URLSearchParams(fields), redirect: "manual" } as const;
    const response = await fetch(`${url}/${query}`, { ...options, headers: sent as [string, string][] });
    return { ...pageOf(await response.text()), status: response.status, location: response.headers.get("location")! };
  };
  /** Opens a form, and gives a function that sends it. */
  const open = async (query: string) => {
    const { hidden } = await get(query);
    return (fields = {}, more = {}) =>
      post(query, { ...hidden, reason: "Ticket 7", confirmed: "yes", ...fields }, more);
  };
  return Object.assign(get, { post, open });
}
