import "./counted-uuids";
import { expect, test } from "vitest";
import { eachBackend } from "../support/each-backend";
import { FIRST_COMPARABLE_SEED, FIRST_UNHEARD_SEED } from "./schema";
import { Survey } from "./survey";
import { describeFailure, shrink } from "./trial";
import { waysOn } from "./ways";

const { CI, TWIN_OPERATIONS, TWIN_SEED } = process.env;
/** How often each way must be compared. */
const wanted = Math.ceil(Number(TWIN_OPERATIONS ?? (CI ? 500 : 150)) / 15);

eachBackend("twins without listeners", (lab) => {
  test("each way of saving does what plain TypeORM does", { timeout: 600_000 + wanted * 10_000 }, async () => {
    const survey = new Survey(lab.kind, lab.options, false);
    const { failures, features, tally } = survey;
    const unmet = () => waysOn(lab.kind).filter((way) => (features.accept.get(way) ?? 0) < wanted);
    let seed = Number(TWIN_SEED ?? 1);
    while (unmet().length > 0 && failures.size === 0 && tally.schemas < wanted * 7 + 20) {
      const first = unmet().every((way) => way.endsWith("without a read")) ? FIRST_COMPARABLE_SEED : FIRST_UNHEARD_SEED;
      await survey.add(first + seed++, [0, 1], ["accept"]);
    }
    if (TWIN_OPERATIONS)
      console.log(lab.backend.name, tally, ...waysOn(lab.kind).map((way) => [way, features.accept.get(way)]));

    for (const failure of failures.values())
      expect.fail(`[${failure.replay}] ${describeFailure(await shrink(failure, lab.options, 100, false))}`);
    expect(unmet()).toEqual([]);
  });
});
