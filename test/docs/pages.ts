import { readdirSync, readFileSync } from "node:fs";

export const pages = ["README.md", ...readdirSync("docs").map((name) => `docs/${name}`)].filter((page) =>
  page.endsWith(".md"),
);

export const textOf = (page) => readFileSync(page, "utf8");

export const allBlocks = (page) =>
  [...textOf(page).matchAll(/^ *```(\w*)\n(.*?)^ *```$/gms)].map(([, language, code]) => ({ language, code: code! }));

export const blocks = (page, language) =>
  allBlocks(page)
    .filter((block) => block.language === language)
    .map(({ code }) => code);
