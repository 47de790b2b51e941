import { withTwins } from "./application";
import { kindOf } from "./comparison";
import { mayReach } from "./coverage";
import { randomOperations } from "./operations";
import { Random } from "./random";
import type { Mode } from "./rules";
import { Run } from "./run";
import { FIRST_UNHEARD_SEED, randomSchema } from "./schema";
import type { Schema } from "./schema";
import { trial } from "./trial";
import type { Failure } from "./trial";

const SERIES_LENGTH = 24;

class Counts extends Map<string, number> {
  add(names: Iterable<string>) {
    for (const name of names) this.set(name, (this.get(name) ?? 0) + 1);
  }
}

/** What the trials on one database have found so far. */
export class Survey {
  /** The earliest example of each kind of difference. */
  readonly failures = new Map<string, Failure & { replay: string; count: number }>();
  readonly compared = { accept: 0, report: 0 };
  readonly features = { accept: new Counts(), report: new Counts() };
  readonly excused = new Counts();
  readonly tally = { schemas: 0, operations: 0, rejected: 0, repeatedInOrder: 0, rulesRun: 0, violations: 0 };

  constructor(
    private readonly kind: Schema["kind"],
    private readonly options: object,
    private readonly isControl: boolean,
  ) {}

  /** Runs these series of the seed's schema. Given `sought` features, it passes over a series that reaches none. */
  async add(seed: number, indexes: number[], modes: Mode[], sought?: string[]) {
    const schema = randomSchema(seed, this.kind);
    this.tally.schemas++;
    if (sought && !sought.some((feature) => mayReach(schema, feature))) return;
    await withTwins(schema, this.options, async (twins) => {
      for (const index of indexes) {
        const series = randomOperations(new Random(seed).for(index), SERIES_LENGTH, seed >= FIRST_UNHEARD_SEED);
        const open = sought?.filter(
          (feature) => mayReach(schema, feature) && modes.some((mode) => !this.features[mode].has(feature)),
        );
        if (open?.length === 0) break;
        const scouted = sought && (await new Run(twins.plain, modes[0]!).perform(series));
        if (scouted && !scouted.some(({ facts }) => open!.some((feature) => facts.has(feature)))) continue;
        for (const mode of modes) {
          const {
            plain: steps,
            compared,
            excused,
            differences,
            wasRepeated,
            ways,
          } = await trial(twins, mode, series, this.isControl);
          // Neither a transaction's ends count, nor an operation that found nothing to act on.
          const acting = compared.filter(
            ({ operation, calls }) => operation.kind !== "transaction" && calls.length > 0,
          );
          this.compared[mode] += acting.length;
          this.tally.operations += series.length;
          this.tally.rejected += acting.filter(({ error }) => error).length;
          if (wasRepeated) this.tally.repeatedInOrder++;
          this.excused.add(new Set(excused));
          for (const { facts } of compared) this.features[mode].add(facts);
          this.features[mode].add(ways);
          for (const difference of differences) {
            this.keep({ schema, series, steps, difference }, `TWIN_REPLAY=${seed}:${index} TWIN_MODE=${mode}`);
          }
        }
      }
      this.tally.rulesRun += twins.accept.rulesRun;
      this.tally.violations += twins.report.violations;
    }).catch((error) => {
      throw new Error(`TWIN_SEED=${seed} could not be run`, { cause: error });
    });
  }

  private keep(failure: Failure, replay: string) {
    const kind = kindOf(failure.difference);
    const known = this.failures.get(kind);
    const example = known && known.difference.at <= failure.difference.at ? known : { ...failure, replay };
    this.failures.set(kind, { ...example, count: (known?.count ?? 0) + 1 });
  }
}
