import { cpSync, mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { FileSaver } from "model-state-graph/flows";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { checksumOf, folderOf, versions } from "./fixture-files";
import { compileGraphs } from "./flows";
import { testPausedGraphs } from "./paused-graphs";

/** Users have stored data like these. If a checksum differs, restore the fixture: never change its line here. */
const RELEASED = {
  1: "8a22493cfe11f88a075f5144c07fb6293c09b6e1c20cb3938aecc0493d055646",
};

test("No released fixture has been changed or removed", () => {
  expect(Object.fromEntries(versions().map((version) => [version, checksumOf(version)]))).toEqual(RELEASED);
});

describe.each(versions())("Stored format %s", (version) => {
  describe.each(["json", "yaml"] as const)("in FileSaver's %s files", (format) => {
    let copy: string;
    let graphs: ReturnType<typeof compileGraphs>;
    beforeAll(() => {
      copy = mkdtempSync(join(tmpdir(), "state-graph-"));
      cpSync(join(folderOf(version), format), copy, { recursive: true });
      graphs = compileGraphs(new FileSaver(copy, { format }));
    });
    afterAll(() => rmSync(copy, { recursive: true }));
    testPausedGraphs(() => graphs);
  });
});
