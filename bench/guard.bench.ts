// The guard and machines beside plain TypeORM, on better-sqlite3 (a file in WAL mode) and PostgreSQL.
import { backends } from "../test/support/databases";
import type { Backend } from "../test/support/databases";
import { interleave, report } from "./compare";
import type { Contender } from "./compare";
import { start } from "./guard/set-up";
import type { SetUp } from "./guard/set-up";

async function launch(backend: Backend, setUp: SetUp) {
  const database = await backend.create(true);
  const works = await start(setUp, database.options);
  type Work = keyof typeof works;
  /** Gives the work's own figure if it has one, and else its milliseconds. */
  async function ask(work: Work, repeat = 1): Promise<number> {
    let result: unknown;
    const started = performance.now();
    for (let count = 0; count < repeat; count++) result = await works[work]();
    return typeof result === "number" ? result : (performance.now() - started) / repeat;
  }
  return {
    ask,
    doing: (work: Work, repeat = 1): Contender => ({ run: () => ask(work, repeat), timesItself: true }),
    stop: () => works.stop().then(() => database.drop()),
  };
}

async function measure(backend: Backend) {
  const target = (postgres: number, sqlite: number) => (backend.kind === "postgres" ? postgres : sqlite);
  const plain = await launch(backend, "plain");
  const guarded = await launch(backend, "guarded");
  const bare = await launch(backend, "withoutHistory");
  const graphOnly = await launch(backend, "graphOnly");
  try {
    const often = backend.kind === "postgres" ? { rounds: 200, warmUp: 200 } : { rounds: 500, warmUp: 1000 };
    const one = await interleave(
      {
        plain: plain.doing("save", 5),
        guarded: guarded.doing("save", 5),
        bare: bare.doing("save", 5),
        transition: graphOnly.doing("transition", 5),
        ruled: guarded.doing("transition", 5),
        byHand: plain.doing("byHand", 5),
      },
      often,
    );
    const beside = async (work: Work, repeat: number, rounds: typeof often) =>
      interleave({ ours: guarded.doing(work, repeat), baseline: plain.doing(work, repeat) }, rounds);
    const find = await beside("find", 1, { rounds: 41, warmUp: 5 });
    const unruled = [
      await beside("saveNote", 5, often),
      await beside("insertNote", 5, often),
      await beside("updateNote", 5, often),
    ];
    await plain.ask("loadBulk");
    await guarded.ask("many", 2);
    const many = await interleave(
      { ours: guarded.doing("many"), baseline: plain.doing("saveLoop") },
      { rounds: 2, warmUp: 0 },
    );
    await guarded.ask("grow");
    const growth = await interleave(
      { ours: guarded.doing("manyMore"), baseline: guarded.doing("many") },
      { rounds: 3, warmUp: 0 },
    );
    const heap = { baseline: await guarded.ask("heapOfMany"), ours: await guarded.ask("heapOfManyMore") };

    report(`The guard on ${backend.name}`, [
      {
        work: "`save()` of a status change, with history",
        ours: one.guarded,
        baseline: one.plain,
        atMost: target(1.35, 1.45),
      },
      { work: "The same with `history: false`", ours: one.bare, baseline: one.plain, atMost: target(1.15, 1.2) },
      { work: "`transition()`, with history", ours: one.transition, baseline: one.plain, atMost: target(0.7, 1) },
      { work: "The same with a rule on the edge", ours: one.ruled, baseline: one.plain, atMost: target(0.7, 1) },
      { work: "`save()`, against a safe write by hand", ours: one.guarded, baseline: one.byHand, atMost: 1 },
      {
        work: "`transition()`, against a safe write by hand",
        ours: one.ruled,
        baseline: one.byHand,
        atMost: 1,
      },
      { work: "`transitionMany` over 10,000 rows, against a loop of `save()`", ...many, atMost: 0.1 },
      { work: "`find()` of 10,000 rows", ...find, atMost: target(1.15, 1.3) },
      ...["save", "insert", "update"].map((name, at) => ({
        work: `\`${name}()\` of an entity without rules`,
        ...unruled[at]!,
        atMost: target(1.05, 1.15),
      })),
      { work: "`transitionMany` over 100,000 rows, against 10,000", ...growth, atMost: 12 },
      { work: "Its peak heap", ...heap, unit: "MB", atMost: 2 },
    ]);
  } finally {
    for (const contender of [plain, guarded, bare, graphOnly]) await contender.stop();
  }
}

async function main() {
  const chosen = backends.filter(({ name }) => ["better-sqlite3", "PostgreSQL"].includes(name));
  for (const backend of chosen) await measure(backend);
  if (chosen.length === 1) console.log("\nPostgreSQL is left out: set TEST_POSTGRES_URL.");
}

void main();
