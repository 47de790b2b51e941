import { readdirSync, readFileSync } from "node:fs";

export const pages = ["README.md", ...readdirSync("docs").map((name) => `docs/${name}`)].filter((page) =>
  page.endsWith(".md"),
);

export const textOf = (page) => readFileSync(page, "utf8");

export const allBlocks = (text) =>
  [...text.matchAll(/^ *```(\w*)\n(.*?)^ *```$/gms)].map(([, language, code]) => ({ language, code: code! }));

export const blocksIn = (text, language) =>
  allBlocks(text)
    .filter((block) => block.language === language)
    .map(({ code }) => code);

export const blocks = (page, language) => blocksIn(textOf(page), language);
