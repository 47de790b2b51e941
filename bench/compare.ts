const median = (values: number[]): number => values.toSorted((a, b) => a - b)[values.length >> 1]!;

/** One way of doing the measured work. Only `run` is timed. */
export interface Contender {
  prepare?(): unknown;
  run(): unknown;
  /** `run` gives its own milliseconds, as when it repeats its work. */
  readonly timesItself?: boolean;
}

/**
 * The median milliseconds of each contender's `run`. They take turns, in an order that rotates each round, so that
 * drift in the machine or the database falls on all alike.
 */
export async function interleave<Name extends string>(
  contenders: Record<Name, Contender>,
  { rounds, warmUp }: { rounds: number; warmUp: number },
): Promise<Record<Name, number>> {
  const entries = Object.entries<Contender>(contenders).map(([name, work]) => ({ name, work, times: [] as number[] }));
  for (let round = 0; round < warmUp + rounds; round++) {
    for (let turn = 0; turn < entries.length; turn++) {
      const { work, times } = entries[(round + turn) % entries.length]!;
      await work.prepare?.();
      const start = performance.now();
      const result = await work.run();
      if (round >= warmUp) times.push(work.timesItself ? (result as number) : performance.now() - start);
    }
  }
  return Object.fromEntries(entries.map(({ name, times }) => [name, median(times)])) as Record<Name, number>;
}

export interface Figure {
  work: string;
  /** A list has a figure for each run. The ratio is then the median of the runs' ratios, with their range. */
  ours: number | number[];
  baseline: number | number[];
  /** Milliseconds unless given. */
  unit?: string;
  /** The ratio shown is ours / baseline. */
  atMost?: number;
  /** The ratio shown is baseline / ours. */
  timesBetter?: number;
  /** The same, with no target. */
  isInverse?: boolean;
}

/** Prints figures as a Markdown table, each beside its baseline and target. */
export function report(title: string, figures: Figure[]): void {
  const round = (value: number) => Number(value.toPrecision(3));
  console.log(`\n## ${title}\n\n| Work | Ours | Baseline | Ratio | Target | Met |\n|---|---|---|---|---|---|`);
  for (const {
    work,
    ours,
    baseline,
    unit = "ms",
    atMost,
    timesBetter,
    isInverse = timesBetter !== undefined,
  } of figures) {
    const [own, other] = [[ours].flat(), [baseline].flat()];
    const ratios = own.map((one, run) => (isInverse ? other[run]! / one : one / other[run]!));
    const ratio = median(ratios);
    const spread = ratios.length > 1 ? ` (${round(Math.min(...ratios))} to ${round(Math.max(...ratios))})` : "";
    let verdict = " | ";
    if (atMost !== undefined) verdict = `≤ ${atMost}× | ${ratio <= atMost ? "yes" : "NO"}`;
    if (timesBetter !== undefined) verdict = `≥ ${timesBetter}× better | ${ratio >= timesBetter ? "yes" : "NO"}`;
    console.log(
      `| ${work} | ${round(median(own))} ${unit} | ${round(median(other))} ${unit} | ${round(ratio)}×${spread} | ${verdict} |`,
    );
  }
}
