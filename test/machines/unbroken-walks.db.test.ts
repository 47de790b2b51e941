import { setTimeout as sleep } from "node:timers/promises";
import fc from "fast-check";
import { expect, test } from "vitest";
import { startChild } from "../support/child";
import { eachBackend } from "../support/each-backend";
import type { Opened } from "../support/each-backend";
import { tally, times } from "../support/outcomes";
import { Wheel, wheelGraph } from "./wheel";

const ROWS = 4;

/** Each row's records start at its creation, go along edges without a gap, and end at the stored state. */
async function expectUnbrokenWalks({ guard, sql }: Opened) {
  const rows = await sql("SELECT id, state FROM wheels");
  expect(rows.length).toBeGreaterThan(0);
  for (const { id, state } of rows) {
    const records = await guard.machine(Wheel, "state").history(id);
    expect([...records.map(({ from }) => from), state]).toEqual([null, ...records.map(({ to }) => to)]);
    expect(
      records.filter(({ from, to }) => (from === null ? to !== "a" : !wheelGraph.canTransition(from, to))),
    ).toEqual([]);
  }
}

const PATHS: Record<string, (manager, machine, id, state) => Promise<unknown>> = {
  copy: async (manager, _machine, id, state) =>
    manager.save(Wheel, Object.assign((await manager.findOneBy(Wheel, { id })) ?? { id }, { state })),
  part: (manager, _machine, id, state) => manager.save(Wheel, { id, state }),
  batch: (manager, _machine, id, state) =>
    manager.save(Wheel, [
      { id, state },
      { id: (id + 1) % ROWS, state },
    ]),
  insert: (manager, _machine, id, state) => manager.insert(Wheel, { id, state }),
  update: (manager, _machine, id, state) => manager.update(Wheel, { id }, { state }),
  bulk: (manager, _machine, _id, state) => manager.update(Wheel, { state: "c" }, { state }),
  expression: (manager, _machine, id, state) =>
    manager.update(Wheel, { id }, { state: () => `'${state}'`, lot: () => "lot + 1" }),
  upsert: (manager, _machine, id, state) => manager.upsert(Wheel, { id, state }, ["id"]),
  ignore: (manager, _machine, id) =>
    manager.createQueryBuilder().insert().into(Wheel).values({ id }).orIgnore().execute(),
  delete: (manager, _machine, id, state) => manager.delete(Wheel, { id, state }),
  transition: (manager, machine, id, state) => machine.tryTransition(id, state, { manager }),
  many: (manager, machine, _id, state) => machine.transitionMany([{ state: "a" }, { state: "b" }], state, { manager }),
};

const { step } = fc.letrec<any>((tie) => ({
  write: fc.record({
    path: fc.constantFrom(...Object.keys(PATHS)),
    id: fc.nat(ROWS - 1),
    state: fc.constantFrom(...wheelGraph.states),
  }),
  transaction: fc.record({
    steps: fc.array(tie("step"), { minLength: 1, maxLength: 4 }),
    rollsBack: fc.boolean(),
    parallel: fc.boolean(),
  }),
  step: fc.oneof({ maxDepth: 3 }, { arbitrary: tie("write"), weight: 4 }, { arbitrary: tie("transaction"), weight: 1 }),
}));

eachBackend("a random mix of writes", (lab) => {
  test.each([1, 2, 3])(
    "from six connections leaves unbroken walks, and one afterCommit for each record (seed %i)",
    async (seed) => {
      if (lab.kind === "postgres") {
        // Random transactions deadlock often, and by default each takes a second to be noticed.
        const admin = await lab.source({}).initialize();
        await admin
          .query(`ALTER DATABASE ${admin.driver.database} SET deadlock_timeout = '20ms'`)
          .catch(() => "only slower");
      }
      const db = await lab.open([Wheel]);
      const machine = db.guard.machine(Wheel, "state");
      const heard: string[] = [];
      machine.afterCommit({}, ({ entity, from, to }) => heard.push(`["${entity.id}"] ${from} ${to}`));
      machine.onTransition({ from: "c", to: "d" }, ({ entity }) =>
        entity.id === 0 ? machine.transition(entity, "a") : undefined,
      );
      const expected = /^(InvalidModel|WriteConflict|TransactionAborted|Rollback)Error$|duplicate|unique|deadlock/i;
      const run = async (manager, { steps, rollsBack, parallel, path, id, state }) => {
        const inside = async (inner) => {
          if (parallel) await Promise.all(steps.map((next) => run(inner, next)));
          else for (const next of steps) await run(inner, next);
          if (rollsBack) throw Object.assign(new Error(), { name: "RollbackError" });
        };
        await (steps ? manager.transaction(inside) : PATHS[path]!(manager, machine, id, state)).catch((error) => {
          if (!expected.test(error.name) && !expected.test(error.message) && error.code !== "25P02") throw error;
        });
      };
      const scripts = fc.sample(fc.array(step, { minLength: 40, maxLength: 40 }), { seed, numRuns: 6 });
      await Promise.all(
        scripts.map(async (script) => {
          for (const next of script) await run(db.manager, next as any);
        }),
      );

      await db.manager.createQueryBuilder().insert().into(Wheel).values({ id: 0 }).orIgnore().execute();
      await expectUnbrokenWalks(db);
      const records = await db.sql(
        `SELECT "rowKey" AS k, "fromState" AS f, "toState" AS t FROM state_graph_transitions`,
      );
      expect(records.length).toBeGreaterThan(20);
      expect(tally(heard)).toEqual(tally(records.map(({ k, f, t }) => `${k} ${f} ${t}`)));
    },
  );
});

eachBackend(
  "a process that is killed",
  (lab) => {
    test("never leaves a state without its record, or a record without its state", async () => {
      const db = await lab.open([Wheel]);
      await db.manager.insert(
        Wheel,
        times(ROWS, (id) => ({ id })),
      );
      for (const delay of fc.sample(fc.nat(40), { seed: 9, numRuns: process.env.CI ? 8 : 3 })) {
        const spinner = startChild("test/machines/spin-process.ts", { options: lab.options, rows: ROWS });
        await spinner.next();
        await sleep(delay);
        await spinner.kill();
        // A commit that was already on its way holds its row until it is done.
        await db.sql("UPDATE wheels SET lot = lot + 1");
        await expectUnbrokenWalks(db);
      }
    });
  },
  { shared: true },
);
