// Writes of many rows, and start-up with many entities. Each contender has a process and a database of its own.
// BENCH_BACKEND, BENCH_ROWS and BENCH_MEASURES choose a part.
import { execFileSync } from "node:child_process";
import { join } from "node:path";
import { inTurns } from "./apart";
import type { Setting } from "./bulk/works";
import { chosen, chosenBackends } from "./choices";
import { report } from "./compare";
import type { Figure } from "./compare";

interface Case {
  readonly work: Setting["work"];
  readonly title: string;
  readonly size: number;
  /** Times plain TypeORM. Without it there is no plain form. */
  readonly atMost?: number;
  readonly statements?: number;
  readonly needsServer?: boolean;
}

const UPSERT = { size: 3000, atMost: 4, statements: 60, needsServer: true };
const WRITES: Case[] = [
  { work: "upsert", title: "`upsert` of 3,000 rows by key", ...UPSERT },
  { work: "upsert-unique", title: "`upsert` of 3,000 rows by a unique column", ...UPSERT },
  { work: "insert", title: "`insert` of 10,000 rows", size: 10_000, atMost: 2.5 },
  { work: "parents", title: "`insert` under 1,000 parents with an invariant", size: 1000 },
];
const STARTS: Case[] = [
  { work: "start-decorators", title: "1,000 entities with decorators", size: 1000, atMost: 2 },
  { work: "start-models", title: "1,000 entities with `models`", size: 1000, atMost: 2 },
];
const GROWTH = 12;

const works = chosen(Object.fromEntries([...WRITES, ...STARTS].map(({ work }) => [work, work])));
const measures = chosen({ cost: "cost", growth: "growth", gauges: "gauges" }, "BENCH_MEASURES");

const timed = <Name extends string>(settings: Record<Name, Setting>, turns: number) =>
  inTurns(join(__dirname, "bulk/contender.ts"), settings, { calls: 1, warmUp: 0, turns, runs: 5 });
const gauged = (setting: Setting): { statements: number; memory: number } =>
  JSON.parse(
    String(
      execFileSync(process.execPath, [...process.execArgv, join(__dirname, "bulk/gauge.ts"), JSON.stringify(setting)]),
    ),
  );

/** A write is made twice before it is timed. */
async function write({ work, title, size, atMost, statements }: Case, backend: string): Promise<Figure[]> {
  const ours: Setting = { work, backend, isGuarded: true, size, warmUp: [size, size] };
  const [plain, tenfold] = [
    { ...ours, isGuarded: false },
    { ...ours, size: 10 * size },
  ];
  const figures: Figure[] = [];
  if (atMost && measures.includes("cost"))
    figures.push({ work: title, ...(await timed({ ours, baseline: plain }, 3)), atMost });
  if (measures.includes("growth"))
    figures.push({
      work: `${title}: time at ten times`,
      ...(await timed({ ours: tenfold, baseline: ours }, 1)),
      atMost: GROWTH,
    });
  if (measures.includes("gauges")) {
    const [few, many] = [gauged(ours), gauged(tenfold)];
    const unit = "statements";
    if (statements)
      figures.push({ work: `${title}: statements`, unit, ours: few.statements, baseline: 1, atMost: statements });
    figures.push(
      { work: `${title}: statements at ten times`, unit, ours: many.statements, baseline: few.statements },
      { work: `${title}: peak heap at ten times`, unit: "MB", ours: many.memory, baseline: few.memory, atMost: GROWTH },
    );
  }
  return figures;
}

/** A process starts once, so nothing is warmed up. */
async function start({ work, title, size, atMost }: Case): Promise<Figure[]> {
  const setting: Setting = { work, backend: "better-sqlite3", isGuarded: true, size, warmUp: [] };
  const { ours, plain, tenth } = await timed(
    { ours: setting, plain: { ...setting, isGuarded: false }, tenth: { ...setting, size: size / 10 } },
    1,
  );
  return [
    { work: title, ours, baseline: plain, atMost },
    { work: `${title}, against 100`, ours, baseline: tenth, atMost: GROWTH },
  ];
}

async function measure(title: string, cases: Case[], figuresOf: (one: Case) => Promise<Figure[]>) {
  const figures: Figure[] = [];
  for (const one of cases) if (works.includes(one.work)) figures.push(...(await figuresOf(one)));
  if (figures.length > 0) report(title, figures);
}

async function main() {
  for (const { name, kind } of chosenBackends) {
    const cases = WRITES.filter(({ needsServer }) => !needsServer || kind !== "sqlite");
    await measure(`Bulk writes on ${name}`, cases, (one) => write(one, name));
  }
  await measure("Start-up", STARTS, start);
}

void main();
