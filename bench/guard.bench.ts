// The guard and machines beside plain TypeORM. Each contender has a process and a database of its own.
// BENCH_ROWS and BENCH_PLACES choose among the names below, with commas. BENCH_RUNS is 5 by default.
import assert from "node:assert/strict";
import { backends } from "../test/support/databases";
import type { Backend } from "../test/support/databases";
import { Relay } from "../test/support/relay";
import { inTurns } from "./apart";
import type { Method } from "./apart";
import { chosen } from "./choices";
import { report } from "./compare";
import type { Figure } from "./compare";
import { movingAll } from "./guard/works";
import type { works } from "./guard/works";

interface Place {
  readonly title: string;
  readonly backend: string;
  readonly method: Pick<Method, "warmUp" | "turns" | "clients">;
  readonly delayMs?: number;
  readonly isForStatusOnly?: boolean;
  /** The targets of `save()` and `transition()`. */
  readonly atMost: readonly [number, number];
}

const ON_SERVER = { warmUp: 50, turns: 25 };

const places: Record<string, Place> = {
  postgres: { title: "PostgreSQL", backend: "PostgreSQL", method: ON_SERVER, atMost: [0.9, 0.75] },
  away: {
    title: "PostgreSQL, 1 ms away",
    backend: "PostgreSQL",
    method: { warmUp: 20, turns: 11 },
    delayMs: 1,
    isForStatusOnly: true,
    atMost: [0.75, 0.62],
  },
  clients: {
    title: "PostgreSQL, 8 clients",
    backend: "PostgreSQL",
    method: { ...ON_SERVER, clients: 8 },
    isForStatusOnly: true,
    atMost: [1, 0.8],
  },
  mariadb: { title: "MariaDB", backend: "MariaDB", method: ON_SERVER, atMost: [1, 0.9] },
  sqlite: { title: "SQLite", backend: "better-sqlite3", method: { warmUp: 150, turns: 75 }, atMost: [0.8, 0.5] },
};

type Entrant = readonly [work: keyof typeof works, guard: "plain" | "guarded" | "intercepted"];

const runs = Number(process.env.BENCH_RUNS ?? 5);
assert(Number.isInteger(runs) && runs > 0, "BENCH_RUNS must be a whole number above 0");

const backendOf = (place: Place): Backend | undefined => backends.find(({ name }) => name === place.backend);

async function race<Name extends string>(place: Place, entrants: Record<Name, Entrant>, method?: Partial<Method>) {
  const settings = {} as Record<Name, unknown>;
  const endings: (() => unknown)[] = [];
  try {
    for (const [name, [work, guard]] of Object.entries<Entrant>(entrants)) {
      const database = await backendOf(place)!.create(true);
      endings.push(() => database.drop());
      const { delayMs } = place;
      const relay = delayMs === undefined ? undefined : await new Relay(database.options).listen();
      if (relay) relay.decide = () => ({ when: "after", delayMs: delayMs! });
      endings.push(() => relay?.close());
      const { options } = relay ?? database;
      settings[name as Name] = {
        work,
        isGuarded: guard === "guarded",
        isIntercepted: guard === "intercepted",
        options,
      };
    }
    return await inTurns(`${__dirname}/guard/contender.ts`, settings, { calls: 20, runs, ...place.method, ...method });
  } finally {
    for (const end of endings.toReversed()) await end();
  }
}

/** One work with the guard and without. */
const beside = (place: Place, work: keyof typeof works, method?: Partial<Method>) =>
  race(place, { ours: [work, "guarded"], baseline: [work, "plain"] }, method);

/** The most that stays reachable at any moment of a `transitionMany`, in MB. */
async function peakHeap(place: Place, count: number): Promise<number> {
  const database = await backendOf(place)!.create(true);
  const { call, dataSource } = await movingAll(database, count);
  let [peak, statements] = [0, 0];
  dataSource.logger.logQuery = () => {
    if (statements++ % 7 > 0) return;
    gc!();
    peak = Math.max(peak, process.memoryUsage().heapUsed / 1e6);
  };
  await call().finally(() => dataSource.destroy().then(() => database.drop()));
  return peak;
}

const rows: Record<string, (place: Place) => Promise<Figure[]>> = {
  async status(place) {
    const { baseline, save, transition, byHand } = await race(place, {
      baseline: ["save", "plain"],
      save: ["save", "guarded"],
      transition: ["transition", "guarded"],
      byHand: ["byHand", "plain"],
    });
    return [
      { work: "`save()` of a loaded row's status", ours: save, baseline, atMost: place.atMost[0] },
      { work: "`transition()`", ours: transition, baseline, atMost: place.atMost[1] },
      { work: "The same safety by hand", ours: byHand, baseline },
    ];
  },

  /** The compiler is still at work in the turns above. These come after four times the warm-up. */
  async settled(place) {
    const { baseline, save, transition } = await race(
      place,
      {
        baseline: ["save", "plain"],
        save: ["save", "guarded"],
        transition: ["transition", "guarded"],
      },
      { warmUp: place.method.warmUp * 4 },
    );
    return [
      { work: "`save()`, after four times the warm-up", ours: save, baseline },
      { work: "`transition()`, the same", ours: transition, baseline },
    ];
  },

  general: async (place) => [
    { work: "`save()` the general way, under a listener", ...(await beside(place, "saveHeard")), atMost: 1.3 },
  ],

  async unruled(place) {
    const figures: Figure[] = [];
    for (const name of ["save", "insert", "update"] as const) {
      const atMost = place === places.sqlite ? 1.1 : 1.05;
      figures.push({ work: `\`${name}()\` without rules`, ...(await beside(place, `${name}Note`)), atMost });
    }
    return figures;
  },

  /** What the work takes without any of our code, with the warm-up of the rows above. */
  async floors(place) {
    const over = (work: keyof typeof works, ours: Entrant) => race(place, { ours, baseline: [work, "plain"] });
    const figures: Figure[] = [
      { work: "Floor: our statements as ready SQL", ...(await over("save", ["readySql", "plain"])) },
    ];
    if (place.isForStatusOnly) return figures;
    figures.push({
      work: "Floor: a plain `save()` under a listener, and its record",
      ...(await over("saveHeard", ["saveRecorded", "plain"])),
    });
    for (const name of ["save", "insert", "update"] as const) {
      const times = await over(`${name}Note`, [`${name}Note`, "intercepted"]);
      figures.push({ work: `Floor: \`${name}()\` through patches that do nothing`, ...times });
    }
    return figures;
  },

  async json(place) {
    const times = await beside(place, "saveLarge", { calls: 2, warmUp: 5, turns: 9 });
    return [{ work: "`save()` with 1 MB of unchanged JSON", ...times, atMost: 2 }];
  },

  async find(place) {
    const times = await beside(place, "find", { calls: 1, warmUp: 5, turns: 11 });
    return [{ work: "`find()` of 10,000 rows", ...times, atMost: place === places.sqlite ? 1.3 : 1.15 }];
  },

  async many(place) {
    const { few, more, loop } = await race(
      place,
      { few: ["many", "guarded"], more: ["manyMore", "guarded"], loop: ["saveLoop", "plain"] },
      { calls: 1, warmUp: 2, turns: 3 },
    );
    const heap = { baseline: await peakHeap(place, 10_000), ours: await peakHeap(place, 100_000) };
    const baseline = loop.map((time) => time * 50);
    return [
      { work: "`transitionMany` over 10,000 rows, against a loop of `save()`", ours: few, baseline, atMost: 0.1 },
      { work: "`transitionMany` over 100,000 rows, against 10,000", ours: more, baseline: few, atMost: 12 },
      { work: "Its peak heap", ...heap, unit: "MB", atMost: 2 },
    ];
  },
};

async function main() {
  for (const place of chosen(places, "BENCH_PLACES")) {
    const own = chosen(rows).filter((row) => row === rows.status || row === rows.floors || !place.isForStatusOnly);
    const figures: Figure[] = [];
    if (!backendOf(place)) console.log(`\n${place.title} is left out: its server's URL is not set.`);
    else for (const row of own) figures.push(...(await row(place)));
    if (figures.length > 0) report(`The guard on ${place.title}`, figures);
  }
}

void main();
