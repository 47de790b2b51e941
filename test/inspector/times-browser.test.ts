import { createInspector } from "model-state-graph/inspector";
import { DataSource } from "typeorm";
import { expect, onTestFinished, test } from "vitest";
import { inChromium } from "./browser";
import { openShop, serve } from "./site";

inChromium("where time goes", (browser) => {
  test("fits a phone, and comes back into view when a period is chosen by keyboard", async () => {
    const { dataSource } = await openShop((options) => new DataSource({ type: "sqljs", ...options }));
    const site = await serve(createInspector(dataSource, { authorize: () => true }));
    onTestFinished(() => (site.close(), dataSource.destroy()));
    const page = await browser().newPage({ viewport: { width: 390, height: 600 }, colorScheme: "dark" });
    page.setDefaultTimeout(100_000);
    await page.goto(`${site.url}/?view=graph&graph=Order.status`);
    const card = page.getByRole("region", { name: "Where time goes" });
    await card.getByRole("link", { name: "7 days" }).press("Enter");
    await page.waitForURL(/period=week/);
    await page.locator(".periods:focus").waitFor();
    expect(await card.locator("[aria-current=true]").innerText()).toBe("7 days");
    expect(await page.evaluate("scrollY")).toBeGreaterThan(0);
    const edges = await card.locator("td").evaluateAll((cells) => cells.map((td) => td.getBoundingClientRect().right));
    expect(edges).toHaveLength(10);
    expect(Math.max(...edges)).toBeLessThan(390);
    await card.getByRole("link", { name: "Order 1", exact: true }).press("Enter");
    await page.waitForURL(/view=row&graph=Order.status&id=1$/);
  });
});
