import { createInspector } from "model-state-graph/inspector";
import type { Page } from "playwright-core";
import { DataSource } from "typeorm";
import { afterAll, beforeAll, expect } from "vitest";
import { test } from "vitest";
import { inChromium } from "./browser";
import { openShop, serve } from "./site";

const MARKUP = `"'></title></svg><x-mark>&amp;`;
const mark = (text: string) => text + MARKUP;

inChromium("the inspector", (browser) => {
  let site: Awaited<ReturnType<typeof serve>>;
  let dataSource: DataSource;
  let page: Page;
  let home: string;
  const requests: string[] = [];
  const complaints: string[] = [];

  beforeAll(async () => {
    ({ dataSource } = await openShop((options) => new DataSource({ type: "sqljs", ...options }), { mark }));
    site = await serve(createInspector(dataSource, { authorize: () => true, tenant: mark("acme") }));
    home = `${site.url}/deep/down/inspector`;
    page = await browser().newPage();
    page.setDefaultTimeout(100_000);
    page.on("request", (request) => requests.push(request.url()));
    page.on("console", (message) => complaints.push(message.text()));
  });
  afterAll(() => (site.close(), dataSource.destroy()));

  test("keeps markup as text on every kind of page, and loads nothing else", async () => {
    // Two links that differ only in such a value lead to the same kind of page.
    const kindOf = (url: string) =>
      url.replace(/(state|after)=[^&]*/g, "$1").replace(/&id=\d+$/, (id) => (id === "&id=1" ? id : ""));
    const queue = new Map([[home, home]]);
    let seen = "";
    for (const url of queue.values()) {
      expect((await page.goto(url))!.status(), url).toBe(200);
      const found = await page.evaluate<any>(`({
        injected: document.querySelectorAll("x-mark, script").length,
        text: document.body.textContent,
        overflow: document.documentElement.scrollWidth - innerWidth,
        links: [...document.querySelectorAll("a[href^='?v']")].map((a) => new URL(a.getAttribute("href"), location).href),
      })`);
      expect(found, url).toMatchObject({ injected: 0, overflow: 0 });
      seen += found.text;
      const links = found.links.filter((link) => !/view=threads&.*status=(?!failed)/.test(link));
      for (const link of links) if (!queue.has(kindOf(link))) queue.set(kindOf(link), link);
    }
    const views = new Set([...queue.values()].map((url) => new URL(url).searchParams.get("view")));
    expect(views).toEqual(new Set([null, "graph", "rows", "row", "flow", "threads", "thread", "work"]));
    const texts =
      "Order,review,submit,NeedsManager,Ask a manager,forbidden,approval,score,low,The bank is down,notes,look,found it," +
      "Refund it?,chat,receipt,Mailbox full,acme,acme-ann,By phone,via,web,acme note,source,acme-chat";
    expect(texts.split(",").filter((text) => !seen.includes(mark(text)))).toEqual([]);
    expect(requests).toEqual([...queue.values()]);
    expect(complaints).toEqual([]);
  });

  test("finds a row by keyboard alone, at a link that can be shared", async () => {
    await page.goto(home);
    for (const key of ["Tab", "Enter", "Tab", "Tab", "1", "Enter"]) await page.keyboard.press(key);
    await page.waitForURL(/view=row/);
    const colleague = await browser().newPage();
    await colleague.goto(page.url());
    expect(await colleague.getByRole("region", { name: "Actions" }).innerText()).toContain(mark("Ask a manager"));
    expect(await colleague.locator(".node.current title").textContent()).toBe(mark("review"));
  });

  test("leads from a state in the picture to its rows, page by page", async () => {
    await page.goto(`${home}?${new URLSearchParams({ view: "graph", graph: `${mark("Order")}.status` }).toString()}`);
    await page.locator("svg.chart a").first().focus();
    await page.keyboard.press("Enter");
    await page.getByRole("link", { name: "Next page" }).click();
    await page.waitForURL(/after=/);
    expect(await page.locator("tbody td:first-child").allInnerTexts()).toEqual(["5", "4", "3"]);
  });

  test("follows the reader's choice of light or dark", async () => {
    const brightness = async (colorScheme) => {
      await page.emulateMedia({ colorScheme });
      return Number(/\d+/.exec(await page.evaluate<string>("getComputedStyle(document.body).backgroundColor"))![0]);
    };
    expect(await brightness("light")).toBeGreaterThan(200);
    expect(await brightness("dark")).toBeLessThan(50);
  });

  test("keeps markup in the address as text", async () => {
    for (const query of [{ view: "thread" }, { view: "row", graph: `${mark("Order")}.status` }, { view: "threads" }]) {
      await page.goto(`${home}?${new URLSearchParams({ ...query, id: MARKUP, flow: MARKUP } as any).toString()}`);
      expect(await page.locator("x-mark").count()).toBe(0);
      expect(await page.locator("main").innerText()).toContain(MARKUP);
    }
  });
});
