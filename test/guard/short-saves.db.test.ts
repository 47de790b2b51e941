import { collectWarnings, BusinessRuleViolationError, isDirty, ModelStateGraph } from "model-state-graph";
import { Column, Entity, ManyToOne, PrimaryGeneratedColumn, UpdateDateColumn, VersionColumn } from "typeorm";
import { expect, test } from "vitest";
import { statementCounter } from "../refusals/statements";
import { isTypeorm03 } from "../support/databases";
import { eachBackend, onPostgres } from "../support/each-backend";
import type { Lab, OpenOptions } from "../support/each-backend";
import { failure, gate, outcomes, refusedCodes, rule, times } from "../support/outcomes";
import { Note, Order, orderStatus, seedOrders } from "../support/shop";

@Entity("tickets")
class Ticket {
  @PrimaryGeneratedColumn() id!: number;
  @Column("varchar", { default: "pending" }) status!: string;
  @Column("json", { nullable: true }) details!: { tags: string[] } | null;
  @Column({ type: Date, nullable: true }) paidAt!: Date | null;
  @ManyToOne(() => Note, { nullable: true }) note!: Note | null;
  @VersionColumn() version!: number;
  @UpdateDateColumn() updatedAt!: Date;
}

const onEdge = (check: (order: Order, change: any) => unknown) =>
  ModelStateGraph.for(Order).addRules("status", rule("edge", check));

async function open(lab: Lab, { source, ...options }: OpenOptions = {}) {
  const counter = statementCounter();
  const tickets = ModelStateGraph.for(Ticket).addTransitions("status", orderStatus, {
    states: { paid: { stamp: "paidAt" } },
  });
  const opened = await lab.open([Order, Note, Ticket], {
    ...options,
    models: [...(options.models ?? [onEdge(() => false)]), tickets],
    source: { ...counter.source, ...source },
  });
  await seedOrders(opened, 3);
  const { manager, guard } = opened;
  return {
    ...opened,
    machine: guard.machine(Order, "status"),
    load: (id = 1) => manager.findOneByOrFail(Order, { id }),
    pay: (order: Order) => manager.save(Object.assign(order, { status: "paid" })),
    /** The first word of each statement. */
    sent: async (work: () => Promise<unknown>) =>
      (await counter.of(work)).map((sql) => sql.split(" ")[0]!.replace("START", "BEGIN")).join(" "),
  };
}

const LOCKED = "BEGIN SELECT UPDATE INSERT COMMIT";

eachBackend("the statements of a single write", (lab) => {
  const isUnlocked = lab.kind === "postgres";

  test("a save of a loaded row, and a transition", async () => {
    const { manager, machine, load, pay, sent } = await open(lab);
    const order = await load();
    expect(await sent(() => pay(order))).toBe(isUnlocked ? "SELECT WITH" : LOCKED);
    expect(await sent(() => manager.save(order))).toBe(isUnlocked ? "SELECT" : "BEGIN SELECT COMMIT");
    order.note = "ring twice";
    expect(await sent(() => manager.save(order))).toBe(isUnlocked ? "UPDATE" : "BEGIN SELECT UPDATE COMMIT");
    expect(await sent(() => machine.transition(order, "shipped"))).toBe(isUnlocked ? "WITH" : LOCKED);
    expect([isDirty(order), await load()]).toEqual([false, order]);
    expect((await machine.history(1)).map(({ to }) => to)).toEqual(["paid", "shipped"]);
  });

  test("a save in a transaction, of a list, and of a stale copy", async () => {
    const { dataSource, manager, load, pay, sent, sql } = await open(lab);
    const [first, second, stale] = [await load(1), await load(2), await load(3)];
    first.status = second.status = "paid";
    expect(await sent(() => dataSource.transaction((own) => own.save(first)))).toBe(
      "BEGIN SAVEPOINT SELECT UPDATE INSERT RELEASE COMMIT",
    );
    expect(await sent(() => manager.save([second]))).toBe(LOCKED);
    await sql("UPDATE orders SET quantity = 9");
    expect(await sent(() => pay(stale))).toBe(isUnlocked ? `SELECT ${LOCKED}` : LOCKED);
    expect([stale.quantity, await load(3)]).toEqual([9, stale]);
  });

  test("a write to an entity without rules sends what TypeORM sends", async () => {
    const { manager, sent } = await open(lab);
    const note = await manager.save(Note, manager.create(Note, { text: "one" }));
    expect(await sent(() => manager.save(Object.assign(note, { text: "two" })))).toBe("SELECT BEGIN UPDATE COMMIT");
    expect(await sent(() => manager.update(Note, note.id, { text: "three" }))).toBe("UPDATE");
  });

  test("a version, a stamp, unchanged JSON and a loaded relation ride along", async () => {
    const { manager, sent } = await open(lab);
    await manager.save(Ticket, { details: { tags: ["a"] }, note: await manager.save(Note, { text: "a note" }) });
    const load = () => manager.findOneOrFail(Ticket, { where: { id: 1 }, relations: { note: true } });
    const ticket = Object.assign(await load(), { status: "paid" });
    const statements = await sent(() => manager.save(ticket));
    if (isUnlocked) expect(statements).toBe("SELECT WITH");
    expect(ticket).toMatchObject({ version: 2, paidAt: expect.any(Date) });
    expect([isDirty(ticket), await load()]).toEqual([false, ticket]);

    ticket.details!.tags.push("b");
    await manager.save(Object.assign(ticket, { status: "shipped" }));
    expect(await load()).toMatchObject({ status: "shipped", version: 3, details: { tags: ["a", "b"] } });
  });

  test("a refusal leaves the entity as it was, and a warning is collected once", async () => {
    const warning = new BusinessRuleViolationError("Large", { severity: "warning" });
    const warns = { validate: () => Promise.reject(warning) };
    const { manager, load, pay } = await open(lab, {
      models: [onEdge(({ quantity }) => quantity > 5).addRules("status", warns)],
    });
    const order = Object.assign(await load(), { quantity: 6 });
    expect(await refusedCodes(pay(order))).toEqual(["edge"]);
    expect([order, isDirty(order, "status"), await load()]).toMatchObject([
      { status: "paid", quantity: 6 },
      true,
      { status: "pending", quantity: 5 },
    ]);
    const { warnings } = await collectWarnings(() => manager.save(Object.assign(order, { quantity: 4 })));
    expect(warnings).toMatchObject([{ message: "Large" }]);
  });

  test("an edit that is made while the rules run stays an edit", async () => {
    let order!: Order;
    const { manager, load, pay } = await open(lab, { models: [onEdge(() => void (order.note = "late"))] });
    await pay((order = await load()));
    expect([order.note, isDirty(order, "note"), (await load()).note]).toEqual(["late", true, null]);
    await manager.save(order);
    expect(await load()).toMatchObject({ status: "paid", note: "late" });
  });

  test("of eight racing saves one moves the row", async () => {
    const { manager, machine, load } = await open(lab);
    const copies = await Promise.all(times(8, () => load()));
    const saves = copies.map((copy, at) =>
      manager.save(Object.assign(copy, { status: at % 2 ? "paid" : "cancelled" })),
    );
    expect(await outcomes(saves)).toEqual({ ok: 1, WriteConflictError: 7 });
    expect(await machine.history(1)).toMatchObject([{ to: (await load()).status }]);
  });
});

eachBackend(
  "a save without a lock",
  (lab) => {
    test("is judged again if a rival writes the row while its rules run", async () => {
      const [started, released] = [gate(), gate()];
      const seen: number[] = [];
      const { machine, load, pay, sql } = await open(lab, {
        models: [
          onEdge(async ({ quantity }) => (seen.push(quantity), started.open(), await released.opened, !quantity)),
        ],
      });
      const paying = pay(await load());
      await started.opened;
      await sql("UPDATE orders SET quantity = 0");
      released.open();
      expect(await refusedCodes(paying)).toEqual(["edge"]);
      expect([seen, (await load()).status, await machine.history(1)]).toEqual([[5, 0], "pending", []]);
    });

    test("takes the lock from the first time that a rule queries, and stores the rule's write once", async () => {
      const { load, pay, sent, count } = await open(lab, {
        models: [onEdge((_order, { manager }) => manager.insert(Note, { text: "asked" }).then(() => false))],
      });
      await pay(await load(1));
      expect(await count("notes")).toBe(1);
      const order = await load(2);
      expect(await sent(() => pay(order))).toBe("BEGIN SELECT INSERT UPDATE INSERT COMMIT");
    });

    const needingLocks: [string, OpenOptions][] = [
      ["a client's timeout", { source: { extra: { query_timeout: 60_000 } } }],
      ["a transaction hook", { prepare: (_, guard) => guard.machine(Order, "status").onTransition({}, () => {}) }],
    ];
    // TypeORM 0.3 has no such option.
    if (!isTypeorm03) needingLocks.push(["an isolation level", { source: { isolationLevel: "SERIALIZABLE" } }]);
    test.each(needingLocks)("is not made under %s", async (_name, options) => {
      const { load, pay, sent } = await open(lab, options);
      const order = await load();
      expect(await sent(() => pay(order))).toMatch(/^BEGIN (SET )?SELECT UPDATE (SELECT )?INSERT COMMIT$/);
    });

    test("is not made under a transaction subscriber", async () => {
      const { dataSource, load, pay } = await open(lab);
      const order = await load();
      let commits = 0;
      dataSource.subscribers.push({ afterTransactionCommit: () => Promise.resolve(commits++) });
      await pay(order);
      expect(commits).toBe(1);
    });

    test("tells an afterCommit handler once the entity is up to date", async () => {
      const { manager, guard, sent } = await open(lab);
      await manager.insert(Ticket, {});
      const ticket = Object.assign(await manager.findOneByOrFail(Ticket, { id: 1 }), { status: "paid" });
      const heard: unknown[] = [];
      guard.machine(Ticket, "status").afterCommit({}, ({ entity }) => heard.push(entity.version, ticket.version));
      expect([await sent(() => manager.save(ticket)), heard]).toEqual(["SELECT WITH", [2, 2]]);
    });

    test.each([
      ["a view", "ALTER TABLE orders RENAME TO stored; CREATE VIEW orders AS SELECT * FROM stored"],
      ["a table with a rewrite rule", "CREATE RULE told AS ON UPDATE TO orders DO ALSO NOTIFY orders"],
    ])("gives way to the lock for good on %s", async (_name, statement) => {
      const { machine, load, pay, sent, sql } = await open(lab);
      await sql(statement);
      await pay(await load(1));
      const order = await load(2);
      expect(await sent(() => pay(order))).toBe(LOCKED);
      expect(await sent(() => machine.transition(3, "paid"))).toBe(LOCKED);
      expect(await machine.history(1)).toMatchObject([{ to: "paid" }]);
    });

    test("fails with the database's error, and can be corrected", async () => {
      const { manager, machine, load, pay, sql } = await open(lab);
      await sql("ALTER TABLE orders ADD CHECK (quantity < 100)");
      const order = Object.assign(await load(), { quantity: 100 });
      expect(await failure(pay(order))).toMatchObject({ name: "QueryFailedError", code: "23514" });
      await manager.save(Object.assign(order, { quantity: 99 }));
      expect([await load(), await machine.history(1)]).toMatchObject([{ status: "paid", quantity: 99 }, { length: 1 }]);
    });
  },
  onPostgres,
);
