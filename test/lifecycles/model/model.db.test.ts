import { expect, test } from "vitest";
import { eachBackend } from "../../support/each-backend";
import type { Lab } from "../../support/each-backend";
import { tally, times } from "../../support/outcomes";
import { openApplication } from "./application";
import { FEATURES } from "./coverage";
import { randomSeries } from "./series";
import type { Series } from "./series";

// Its settings are described under "The lifecycle model test" in test/README.md.
const { LIFECYCLE_SEED, LIFECYCLE_GRAPHS } = process.env;
const firstSeed = Number(LIFECYCLE_SEED ?? 1);
const wanted = Number(LIFECYCLE_GRAPHS ?? 1);
const SPARE = 100;

async function compare(lab: Lab, { seed, plan, steps }: Series) {
  const told = [`LIFECYCLE_SEED=${seed}`, JSON.stringify(plan)];
  try {
    const run = await openApplication(lab, plan);
    for (const { operation, actor, expected } of steps) {
      told.push(`${actor}: ${JSON.stringify(operation)}`);
      expect(await run(operation, actor)).toEqual(expected);
    }
  } catch (error) {
    console.error(told.join("\n"));
    throw error;
  } finally {
    await lab.close(false);
  }
}

eachBackend("random lifecycles", (lab) => {
  test("do what the reference does", { timeout: 600_000 + wanted * 60_000 }, async () => {
    const reached: string[] = [];
    const unmet = () => FEATURES.filter((feature) => !reached.includes(feature));
    const run = async (series: Series) => {
      await compare(lab, series);
      reached.push(...series.features);
    };
    for (let count = 0; count < wanted; count++) await run(randomSeries(firstSeed + count));

    // Of the later seeds, those that add the most run until every feature is reached.
    const spare = times(SPARE, (count) => randomSeries(firstSeed + wanted + count));
    for (let missing = unmet(); missing.length > 0; missing = unmet()) {
      const gain = ({ features }: Series) => missing.filter((feature) => features.includes(feature)).length;
      const best = spare.reduce((one, other) => (gain(other) > gain(one) ? other : one));
      if (gain(best) === 0) break;
      await run(best);
    }
    if (LIFECYCLE_GRAPHS) console.log(lab.backend.name, tally(reached.toSorted()));
    expect(unmet()).toEqual([]);
  });
});
