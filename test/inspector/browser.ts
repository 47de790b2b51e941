import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";
import { chromium } from "playwright-core";
import type { Browser } from "playwright-core";
import { afterAll, beforeAll, describe, test } from "vitest";

const { TEST_CHROMIUM, PATH = "", CI } = process.env;
const executablePath =
  TEST_CHROMIUM ??
  ["chromium", "chromium-browser", "google-chrome"]
    .flatMap((name) => PATH.split(delimiter).map((folder) => join(folder, name)))
    .find((path) => existsSync(path));

/** A suite with a real browser. Without one it says so, and in CI it fails. */
export function inChromium(title: string, suite: (browser: () => Browser) => void) {
  if (!executablePath) {
    const advice = `${title}: these tests need Chromium. Install it (apt-get install chromium), or set TEST_CHROMIUM.`;
    process.stderr.write(`${advice}\n`);
    test.runIf(CI)(advice, () => Promise.reject(new Error(advice)));
    return;
  }
  describe(`${title}, in Chromium`, () => {
    let browser: Browser;
    beforeAll(async () => {
      browser = await chromium.launch({ executablePath });
    });
    afterAll(() => browser?.close());
    suite(() => browser);
  });
}
