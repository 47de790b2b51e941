import express from "express";
import { withContext } from "model-state-graph";
import { createInspector } from "model-state-graph/inspector";
import type { Page } from "playwright-core";
import { afterAll, beforeAll, beforeEach, expect, onTestFinished, test } from "vitest";
import * as common12 from "../../node_modules/nestjs-12/node_modules/@nestjs/common/index.js";
import * as core12 from "../../node_modules/nestjs-12/node_modules/@nestjs/core/index.js";
import { FastifyAdapter } from "../../node_modules/nestjs-12/node_modules/@nestjs/platform-fastify/index.js";
import { inChromium } from "./browser";
import { CLAIM, DEAD, LONG_QUESTION, openDesk, THREAD } from "./desk";
import type { Desk } from "./desk";
import { behindProxy, inExpress, inFastify, inNest } from "./mounts";
import { readerAt } from "./reader";
import { serve } from "./site";

const MARKUP = `</textarea>"><x-mark>`;

/** The texts that are off the screen or cut off, and the words that are split over two lines. */
const MISPLACED = `(() => {
  const found = [];
  const texts = document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT);
  for (let text; (text = texts.nextNode()); ) {
    if (text.parentElement.closest(".picture, .skip, thead, option, textarea") || !text.parentElement.checkVisibility()) continue;
    for (const word of text.data.matchAll(/[\\p{L}\\d]{2,}/gu)) {
      const range = new Range();
      range.setStart(text, word.index);
      range.setEnd(text, word.index + word[0].length);
      const boxes = [...range.getClientRects()];
      const edge = (text.parentElement.closest(".card") ?? document.body).getBoundingClientRect().right;
      if (boxes.some(({ right }) => right > Math.min(edge, innerWidth)) || (boxes.length > 1 && word[0].length < 32)) found.push(word[0]);
    }
  }
  return found;
})()`;

inChromium("the inspector on a phone, in the dark and with JavaScript off", (browser) => {
  let desk: Desk;
  let page: Page;
  let inspector;
  const closing: (() => unknown)[] = [];
  const urls: Record<string, string> = {};
  const MOUNTS = {
    Express: () => inExpress(inspector, express.urlencoded({ extended: true })),
    Fastify: () => inFastify(inspector),
    NestJS: () => inNest(inspector),
  };

  beforeAll(async () => {
    desk = await openDesk({ type: "sqljs" });
    inspector = createInspector(desk.dataSource, {
      authorize: () => true,
      authorizeAction: () => ({ id: "sam" }),
      tenant: "acme",
    });
    for (const [name, mount] of Object.entries(MOUNTS)) {
      const { url, close } = await mount();
      urls[name] = url;
      closing.push(close);
    }
    page = await browser().newPage({
      javaScriptEnabled: false,
      colorScheme: "dark",
      viewport: { width: 390, height: 844 },
    });
    page.setDefaultTimeout(100_000);
  });
  afterAll(async () => {
    for (const close of closing) await close();
    await desk.dataSource.destroy();
  });
  beforeEach(() => void (desk.world.isDown = true));

  const main = async () => {
    expect(await page.evaluate(MISPLACED), page.url()).toEqual([]);
    return (await page.locator("main").innerText()).replace(/\s+/g, " ");
  };
  /** Presses Tab until the control with this text, name or value has the focus. */
  async function tabTo(wanted: string) {
    for (let presses = 0; presses < 150; presses++) {
      const known = await page.evaluate<string[]>(
        "(({ localName, name, textContent }) => [name, /^(a|button)$/.test(localName) && textContent])(document.activeElement)",
      );
      if (known.includes(wanted)) return;
      await page.keyboard.press("Tab");
    }
    throw new Error(`Tab does not reach ${wanted} on ${page.url()}`);
  }
  async function press(text: string) {
    await tabTo(text);
    await Promise.all([page.waitForEvent("load"), page.keyboard.press("Enter")]);
    return main();
  }
  async function fill(fields: Record<string, string>) {
    for (const [name, text] of Object.entries(fields)) {
      await tabTo(name);
      await page.keyboard.type(text);
    }
  }
  async function take(from: string, label: string, fields: Record<string, string> = {}, confirms = false) {
    await page.goto(from);
    await press(`${label}…`);
    await fill({ ...fields, reason: "Call", ...(confirms && { confirmed: " " }) });
    return press(label);
  }

  test.each(Object.keys(MOUNTS))("takes every action by keyboard, in %s", async (name) => {
    const url = urls[name]!;
    const id = await desk.claim();
    const refused = await take(
      url + CLAIM + id,
      "Fire pay",
      { "input.amount": "501", "input.method": "t", "input.payee%5B0%5D.name": MARKUP },
      true,
    );
    expect(refused).toMatch(/Nothing was changed.* amount The limit is 500 method/);
    expect(await page.locator("[aria-invalid=true]:focus").getAttribute("name")).toBe("input.amount");
    await page.keyboard.press("Control+A");
    await page.keyboard.type("50");
    expect(await press("Fire pay")).toMatch(/Done: fire pay, by sam.* open → paid pay sam Call/);
    expect(desk.world.inputs.at(-1)).toEqual({ amount: 50, method: "transfer", "payee[0]": { name: MARKUP } });

    await desk.workers.runDue();
    expect(await take(url + CLAIM + id, "Replay")).toContain("Done: replay receipt");
    await desk.workers.runDue();
    expect(await take(url + DEAD, "Discard", {}, true)).toMatch(/Done: discard receipt.* There are no dead letters/);

    const [failed, moved, asking] = [
      await desk.thread("payout"),
      await desk.thread("payout"),
      await desk.thread("asking"),
    ];
    desk.world.isDown = false;
    expect(await take(url + THREAD + failed, "Retry")).toMatch(/waiting .*Done: retry/);
    expect(await take(url + THREAD + failed, "Cancel", {}, true)).toMatch(/cancelled .*Done: cancel/);
    expect(await take(url + THREAD + moved, "Move", { to: "d" }, true)).toMatch(/finished .*Done: move to done/);
    expect(await take(url + THREAD + asking, "Answer", { kind: " " })).toMatch(
      /Done: answer.* Open questions (?!.*clause).*Which discount/,
    );
  });

  test("shows why things are stuck, with every word whole and in view", async () => {
    const [express, fastify, nest] = Object.values(urls);
    const read = async (url: string) => (await page.goto(url), main());
    expect(await read(express + CLAIM + (await desk.claim("audit")))).toMatch(
      /2 of 3 actions could not be judged.* → open allowed .* → paid no verdict A rule failed The ledger is unreachable .* → void no verdict Its rules did not answer within 2 s. Timeline/,
    );
    const subject = await desk.claim();
    expect(await read(fastify + THREAD + (await desk.thread("annotate", { subject })))).toContain(
      "may also have changed its subject",
    );
    expect(await read(nest + THREAD + (await desk.edited()))).toContain("item 121 › sku: lamp → desk");
    expect(await read(express + THREAD + (await desk.thread("asking")))).toContain(LONG_QUESTION);
    expect(await read(fastify + THREAD + (await desk.thread("refused")))).toContain("Node close Cause");
    const parallel = await desk.thread("parallel", { subject: { target: desk.Claim, id: subject } });
    await page.goto(`${nest}?view=threads`);
    await fill({ id: ` ${parallel} ` });
    expect(await press("Find")).toMatch(/Node charge .*Caused by: Connection refused/);
    expect(await page.locator(".node.failed title").allTextContents()).toEqual(["charge"]);

    await desk.deadLetter();
    await desk.abandon(parallel);
    await withContext({ tenant: "acme" }, () => desk.machine.fire(subject, "hold"));
    expect(await read(express + CLAIM + subject)).toMatch(/is overdue.* its runner has died.* held for investigation/);
    expect(await read(`${fastify}?view=threads`)).toMatch(/its runner has died.* Asks: Which discount/);
    expect(await read(nest + DEAD)).toContain("The bank did not answer");
    for (const query of [
      "",
      "view=graph&graph=Claim.status",
      "view=rows&graph=Claim.status",
      "view=flow&flow=payout",
      "view=actions",
    ])
      expect(await read(`${express}?${query}`)).not.toContain("This page failed");

    for (let made = 0; made < 25; made++) await desk.claim();
    const first = await read(`${express}?view=rows&graph=Claim.status&after=${subject + 26}`);
    await press("Next page");
    expect((await press("Previous page")).match(/Claim \d+/g)).toEqual(first.match(/Claim \d+/g));
    expect(await read(`${express}?view=rows&graph=Claim.status&after=0`)).toContain("There is nothing further");
  });

  test.each([
    ["Express with no parser", () => inExpress(inspector)],
    ["Express with a parser for JSON", () => inExpress(inspector, express.json())],
    ["Express with one for bytes", () => inExpress(inspector, express.raw({ type: "*/*" }))],
    ["Express with one for text", () => inExpress(inspector, express.text({ type: "*/*" }))],
    ["NestJS 12 on Fastify", () => inNest(inspector, { ...common12, ...core12 }, new FastifyAdapter())],
    ["NestJS behind a proxy", () => behindProxy(inNest(inspector))],
    [
      "Fastify behind a proxy that it trusts, on plain HTTP",
      () => behindProxy(inFastify(inspector, { trustProxy: true }), true),
    ],
  ])("takes a form in %s", async (_name, mount) => {
    const { url, close } = await mount();
    onTestFinished(close);
    const id = await desk.claim();
    await page.goto(`${url}?view=action&name=fire&id=${id}&graph=Claim.status&event=nudge`);
    await fill({ reason: `é\n${MARKUP}` });
    expect(await press("Fire nudge")).toContain(`é ${MARKUP}`);
    expect(page.url()).toContain(url + CLAIM + id);
    expect(await desk.machine.history(id)).toMatchObject([{}, { reason: `é\n${MARKUP}` }]);
  });

  test("refuses a copy of its form that another origin serves, and one that is too large", async () => {
    const { url, close } = await inExpress(inspector);
    onTestFinished(close);
    const id = await desk.claim();
    const query = `?view=action&name=fire&id=${id}&graph=Claim.status&event=nudge`;
    const html = (await readerAt(url)(query)).html.replace('method="post"', `method="post" action="${url}/${query}"`);
    const other = await serve((_request, response) => response.setHeader("content-type", "text/html").end(html));
    onTestFinished(other.close);
    await page.goto(other.url);
    await fill({ reason: "Copied" });
    expect(await press("Fire nudge")).toContain("This form came from another origin");
    const send = await readerAt(url).open(query);
    expect((await send({ reason: "x".repeat(300_000) }, { origin: new URL(url).origin })).status).toBe(413);
    expect(await desk.machine.history(id)).toHaveLength(1);
  });
});
