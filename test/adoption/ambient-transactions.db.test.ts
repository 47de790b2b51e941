import { createGuard } from "model-state-graph";
import { DataSource } from "typeorm";
import { expect, test } from "vitest";
import { startChild } from "../support/child";
import { eachBackend } from "../support/each-backend";
import { times } from "../support/outcomes";
import { Order } from "../support/shop";

const setUps = ["typeorm-transactional", "nestjs-cls"].flatMap((library) =>
  [true, false].map((guardFirst) => ({ library, guardFirst })),
);

eachBackend(
  "ambient transactions",
  (lab) => {
    test.each(setUps)(
      "with $library (guard first: $guardFirst), writes are checked and transitions join",
      async (setUp) => {
        expect(await startChild("test/adoption/ambient-process.ts", { options: lab.options, ...setUp }).next()).toEqual(
          {
            refusals: times(6, () => "InvalidModelError"),
            afterRollback: { status: "pending", records: 1, hooks: [] },
            afterCommit: { status: "shipped", records: 3, hooks: ["paid", "shipped"] },
          },
        );
      },
    );
  },
  // Each case costs a process, and the three SQLite drivers share all the code that it tests.
  { only: ({ name }) => name !== "sql.js" && name !== "sqlite3" },
);

test.each(["createQueryBuilder", "createQueryRunner", "createEntityManager"])(
  "start-up fails if a library has displaced %s",
  async (member) => {
    const dataSource = new DataSource({ type: "sqljs", entities: [Order] });
    createGuard(dataSource);
    Object.defineProperty(dataSource, member, { value: DataSource.prototype[member] });
    await expect(dataSource.initialize()).rejects.toMatchObject({ code: "guard_displaced" });
  },
);
