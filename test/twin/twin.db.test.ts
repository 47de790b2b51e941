import "./counted-uuids";
import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { eachBackend } from "../support/each-backend";
import { requiredFeatures } from "./coverage";
import { whenEnforced } from "./excuses";
import { Survey } from "./survey";
import { describeFailure, shrink } from "./trial";

// Its settings are described under "The twin test" in test/README.md.
const { CI, TWIN_OPERATIONS, TWIN_SEED, TWIN_REPLAY, TWIN_MODE, TWIN_SURVEY, TWIN_SHRINK, TWIN_CONTROL } = process.env;
const wanted = Number(TWIN_OPERATIONS ?? (CI ? 500 : 150));
const modes = (["accept", "report"] as const).filter((mode) => mode === (TWIN_MODE ?? mode));
const isControl = Boolean(TWIN_CONTROL);
const isLong = wanted >= 10_000;
// Making tables on a server takes about as long as a series, so longer runs use each schema for several.
const series = [...Array(wanted > 1000 ? 4 : 1).keys()];

test("the manual still allows each excuse", () => {
  const manual = readFileSync(new URL("../../docs/guard.md", import.meta.url), "utf8");
  expect(whenEnforced.map(({ reason }) => reason).filter((reason) => !manual.includes(reason))).toEqual([]);
});

eachBackend("twins", (lab) => {
  test("a guarded application does what the plain one does", { timeout: 600_000 + wanted * 500 }, async () => {
    const survey = new Survey(lab.kind, lab.options, isControl);
    const { failures, compared, features, tally } = survey;
    const required = requiredFeatures(lab.kind, isLong);
    const unmet = (mode: (typeof modes)[number]) => required.filter((feature) => !features[mode].has(feature));
    const unfinished = () => {
      if ((failures.size > 0 && !TWIN_SURVEY) || tally.schemas > wanted / 10 + 200) return [];
      return modes.filter((mode) => compared[mode] < wanted || unmet(mode).length > 0);
    };

    if (TWIN_REPLAY) {
      for (const replay of TWIN_REPLAY.split(",")) {
        const [seed, index = 0] = replay.split(":").map(Number);
        await survey.add(seed!, [index], modes);
      }
    } else {
      for (let seed = Number(TWIN_SEED ?? 1); unfinished().length > 0; seed++) {
        const hasEnough = modes.every((mode) => compared[mode] >= wanted);
        if (hasEnough) await survey.add(seed, [0, 1, 2], unfinished(), modes.flatMap(unmet));
        else await survey.add(seed, series, unfinished());
      }
    }
    if (TWIN_OPERATIONS)
      console.log(lab.backend.name, { compared, ...tally, excused: survey.excused, unmet: modes.flatMap(unmet) });

    const reports: string[] = [];
    for (const kind of TWIN_SURVEY ? [...failures.keys()].sort() : [...failures.keys()].slice(0, 1)) {
      const failure = failures.get(kind)!;
      const isShown = new RegExp(TWIN_SURVEY ?? "").test(kind);
      const text = isShown
        ? describeFailure(await shrink(failure, lab.options, Number(TWIN_SHRINK ?? 100), isControl))
        : kind;
      reports.push(`${failure.count} x [${failure.replay}] ${text}`);
    }
    if (reports.length > 0) expect.fail(`The twins differ on ${lab.backend.name}:\n${reports.join("\n")}`);
    if (TWIN_REPLAY) return;

    // Twins that both did nothing would be equal too.
    expect(modes.flatMap(unmet)).toEqual([]);
    for (const mode of modes) expect(compared[mode]).toBeGreaterThanOrEqual(wanted);
    expect(tally.rejected).toBeLessThan((compared.accept + compared.report) / 3);
    if (isControl) return;
    expect(tally.rulesRun).toBeGreaterThanOrEqual(compared.accept / 4);
    expect(tally.violations).toBeGreaterThanOrEqual(compared.report / 4);
  });
});
