import { Invariant, ModelStateGraph } from "model-state-graph";
import {
  Column,
  DeleteDateColumn,
  Entity,
  JoinTable,
  ManyToMany,
  ManyToOne,
  OneToMany,
  PrimaryColumn,
  PrimaryGeneratedColumn,
} from "typeorm";
import { expect, test } from "vitest";
import { eachBackend, onServers } from "../support/each-backend";
import { failure, refusal, refusedCodes, rule, tally, times } from "../support/outcomes";

let runs = 0;
const sum = (lines) => lines.reduce((total, { amount }) => total + amount, 0);

@Entity("budgets")
@Invariant(rule("over_limit", (budget) => (runs++, sum(budget.lines) > budget.most)), { watch: ["lines"] })
class Budget {
  @PrimaryColumn("int") id!: number;
  @Column("int") most!: number;
  @OneToMany(() => Line, (line) => line.budget, { cascade: true }) lines!: Line[];
}

@Entity("spends")
class Line {
  @PrimaryGeneratedColumn() id!: number;
  @Column("varchar", { unique: true, nullable: true }) code!: string;
  @Column("int") amount!: number;
  @DeleteDateColumn() gone!: Date | null;
  @ManyToOne(() => Budget, (budget) => budget.lines) budget!: Budget;
}

@Entity("tags")
class Tag {
  @PrimaryColumn("int") id!: number;
  @Column("int") weight!: number;
}

@Entity("posts")
class Post {
  @PrimaryColumn("int") id!: number;
  @ManyToMany(() => Tag) @JoinTable() tags!: Tag[];
  @ManyToOne(() => Tag) main!: Tag;
}

async function openBudgets(lab, options = {}) {
  const db = await lab.open([Budget, Line], options);
  await db.sql("INSERT INTO budgets (id, most) VALUES (1, 10), (2, 10)");
  await db.sql(
    `INSERT INTO spends (code, amount, "budgetId", gone) VALUES ('a', 6, 1, NULL), ('b', 6, 2, NULL), ('c', 6, 1, CURRENT_TIMESTAMP)`,
  );
  return db;
}

eachBackend("invariants", (lab) => {
  const WRITES: [string, (manager) => Promise<unknown>][] = [
    ["saving a child", (m) => m.save(Line, { amount: 5, budget: { id: 1 } })],
    ["inserting a child", (m) => m.insert(Line, { amount: 5, budget: { id: 1 } })],
    ["updating a child", (m) => m.update(Line, { code: "a" }, { amount: 11 })],
    ["incrementing a child", (m) => m.increment(Line, { code: "a" }, "amount", 5)],
    ["upserting a child", (m) => m.upsert(Line, { code: "a", amount: 11 }, ["code"])],
    ["restoring a child", (m) => m.restore(Line, { code: "c" })],
    ["moving a child", (m) => m.createQueryBuilder().relation(Budget, "lines").of(1).add(2)],
    ["updating the parent", (m) => m.update(Budget, 1, { most: 5 })],
    ["a cascade", (m) => m.save(Budget, { id: 1, lines: [{ id: 1 }, { amount: 5 }] })],
  ];

  test.each(WRITES)("hold against %s", async (_name, write) => {
    const db = await openBudgets(lab);
    const before = [
      await db.sql("SELECT * FROM spends ORDER BY id"),
      await db.sql("SELECT * FROM budgets ORDER BY id"),
    ];
    expect(await refusal(write(db.manager))).toMatchObject([{ code: "over_limit", entityName: "Budget", entityId: 1 }]);
    expect([
      await db.sql("SELECT * FROM spends ORDER BY id"),
      await db.sql("SELECT * FROM budgets ORDER BY id"),
    ]).toEqual(before);
  });

  test("run once before the commit, so that a transaction may pass through a state that breaks them", async () => {
    const db = await openBudgets(lab);
    runs = 0;
    await db.dataSource.transaction(async (manager) => {
      await manager.insert(Line, { amount: 50, budget: { id: 1 } });
      await manager
        .transaction((inner) => inner.update(Budget, 2, { most: 0 }).then(() => Promise.reject(new Error())))
        .catch(() => {});
      await manager.update(Budget, 1, { most: 56 });
    });
    expect(runs).toBe(1);
    const budget = await db.manager.save(
      db.manager.create(Budget, { id: 3, most: 2, lines: [{ amount: 1 }, { amount: 1 }] }),
    );
    expect([runs, await db.guard.isValid(budget), await db.guard.isValid(Object.assign(budget, { most: 1 }))]).toEqual([
      2,
      true,
      false,
    ]);
  });

  test("a refusal fails the whole transaction, also one whose commit is tried again", async () => {
    const db = await openBudgets(lab);
    const runner = db.dataSource.createQueryRunner();
    await runner.startTransaction();
    await runner.manager.update(Budget, 2, { most: 20 });
    await runner.manager.update(Budget, 1, { most: 1 });
    expect(await refusedCodes(runner.commitTransaction())).toEqual(["over_limit"]);
    await expect(runner.commitTransaction()).rejects.toMatchObject({ code: "transaction_aborted" });
    await runner.rollbackTransaction();
    await runner.release();
    expect(await db.column("SELECT DISTINCT most FROM budgets")).toEqual([10]);
  });

  test("see deletes, clear(), and writes to what a row only points at", async () => {
    const heavy = rule(
      "weight",
      (post) =>
        post.tags.length === 0 || sum([...post.tags, post.main].map((tag) => ({ amount: tag?.weight ?? 0 }))) > 10,
    );
    const db = await lab.open([Post, Tag], {
      models: [ModelStateGraph.for(Post).addInvariant(heavy, { watch: ["tags", "main"] })],
    });
    const { manager } = db;
    await manager.insert(Tag, [
      { id: 1, weight: 4 },
      { id: 2, weight: 4 },
      { id: 3, weight: 4 },
    ]);
    await manager.save(Post, { id: 1, tags: [{ id: 1 }], main: { id: 2 } });
    const tags = () => manager.createQueryBuilder().relation(Post, "tags").of(1);
    const writes = [
      () => tags().add(3),
      () => tags().remove(1),
      () => manager.save(Post, { id: 1, tags: [] }),
      () => manager.update(Tag, 1, { weight: 7 }),
      () => manager.update(Tag, 2, { weight: 7 }),
      () => manager.delete(Tag, 1),
      () => manager.clear("posts_tags_tags"),
    ];
    for (const write of writes) expect(await refusedCodes(write())).toEqual(["weight"]);
    await manager.update(Tag, 3, { weight: 99 });
    expect(await db.count("posts_tags_tags")).toBe(1);
  });

  test("are skipped by withoutRules, found by audit, and only told in report mode", async () => {
    const heard: string[] = [];
    const db = await openBudgets(lab, { mode: "report", onViolation: ({ code }) => heard.push(code) });
    await db.guard.withoutRules("repair", () => db.manager.update(Budget, 1, { most: 1 }));
    await db.manager.update(Budget, 2, { most: 1 });
    for await (const { entityId, code } of db.guard.audit(Budget)) heard.push(`${entityId} ${code}`);
    expect(heard).toEqual(["over_limit", "1 over_limit", "2 over_limit"]);
  });

  test("a watch that is no relation fails at start-up", async () => {
    const models = [
      ModelStateGraph.for(Budget).addInvariant(
        rule("x", () => false),
        { watch: ["line" as never, "most"] },
      ),
    ];
    expect((await failure(lab.open([Budget, Line], { models }))).faults).toEqual([
      "An invariant of Budget watches 'line', which is no relation. Did you mean 'lines'?",
      "An invariant of Budget watches 'most', which is no relation.",
    ]);
  });
});

eachBackend(
  "invariants under races",
  (lab) => {
    test.each(["READ COMMITTED", "REPEATABLE READ"] as const)(
      "8 connections adding lines under %s never break the limit, and never deadlock",
      async (isolation) => {
        const db = await lab.open([Budget, Line], { source: { poolSize: 8 } });
        const seen: string[] = [];
        for (let round = 0; round < 10; round++) {
          const ids = [round * 2, round * 2 + 1];
          await db.manager.insert(
            Budget,
            ids.map((id) => ({ id, most: 10 })),
          );
          const add = (manager, at) => {
            const line = { amount: 3, budget: { id: ids[at % 2] } };
            return at % 4 < 2 ? manager.insert(Line, line) : manager.save(Line, line);
          };
          const racer = async (at) => {
            for (let done = 0; done < 2;) {
              // The first read fixes the snapshot, before any lock is taken.
              const outcome = await db.dataSource
                .transaction(isolation, (manager) => manager.count(Line).then(() => add(manager, at)))
                .then(
                  () => "ok",
                  (error) => error.cause?.code ?? error.name,
                );
              seen.push(outcome);
              if (outcome !== "40001") done++;
            }
          };
          await Promise.all(times(8, racer));
        }
        expect(tally(seen.filter((outcome) => outcome !== "40001"))).toEqual({ ok: 60, InvalidModelError: 100 });
        expect((await db.column(`SELECT SUM(amount) FROM spends GROUP BY "budgetId"`)).map(Number)).toEqual(
          times(20, () => 9),
        );
      },
    );
  },
  onServers,
);
