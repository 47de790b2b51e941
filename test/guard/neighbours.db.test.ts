import { setTimeout as sleep } from "node:timers/promises";
import { ModelStateGraph, Rules, Transitions, WriteConflictError } from "model-state-graph";
import { AfterLoad, Column, Entity, ManyToOne, OneToMany, PrimaryColumn, PrimaryGeneratedColumn } from "typeorm";
import { expect, test } from "vitest";
import { openShop } from "../machines/open-shop";
import { eachBackend } from "../support/each-backend";
import { failure, gate, outcomes, refusedCodes, rule } from "../support/outcomes";
import { Note, Order, orderStatus } from "../support/shop";

/** Calls `work` the first time only, since its own write sets the subscriber off again. */
function once(work: (event) => Promise<unknown>) {
  let done = false;
  return async (event) => {
    if (done) return;
    done = true;
    await work(event);
  };
}

eachBackend("the application's subscribers", (lab) => {
  test("hear of the transactions that TypeORM would open, and of no others", async () => {
    const { dataSource, manager } = await openShop(lab, 2);
    const heard: unknown[] = [];
    dataSource.subscribers.push({
      afterTransactionCommit: ({ queryRunner }) => void heard.push(`commit ${queryRunner.data.by}`),
      afterTransactionRollback: () => void heard.push("rollback"),
    });
    await dataSource
      .transaction((inner) => inner.save(Order, { id: 1, status: "paid" }).then(() => Promise.reject(new Error())))
      .catch(() => {});
    await manager.update(Order, 2, { status: "paid" });
    await manager.save(Order, { id: 1, status: "paid" }, { data: { by: "me" } });
    expect(heard).toEqual(["rollback", "commit me"]);
  });

  test("a write after a rollback does not revive what was rolled back", async () => {
    const { dataSource, manager, committed, load, column } = await openShop(lab);
    dataSource.subscribers.push({
      afterTransactionRollback: once((event) => event.manager.save(Note, { text: "rolled back" })),
    });
    const order = Object.assign(await load(), { status: "paid" });
    await dataSource.transaction((inner) => inner.save(order).then(() => Promise.reject(new Error()))).catch(() => {});
    expect([committed, await column("SELECT text FROM notes")]).toEqual([[], ["rolled back"]]);
    await manager.save(order);
    expect(await column("SELECT status FROM orders")).toEqual(["paid"]);
  });

  test("a refused write after a commit changes nothing", async () => {
    const { dataSource, manager, column } = await openShop(lab, 2, undefined, { source: { poolSize: 1 } });
    const ship = (event) => refusedCodes(event.manager.update(Order, 2, { status: () => "'shipped'" }));
    dataSource.subscribers.push({ afterTransactionCommit: once(ship) });
    await manager.save(Order, { id: 1, status: "paid" });
    await manager.save(Note, { text: "next" });
    expect(await column("SELECT status FROM orders ORDER BY id")).toEqual(["paid", "pending"]);
  });

  test("may write the row through the DataSource after an update(), awaited or not", async () => {
    const { dataSource, manager, column, count } = await openShop(lab);
    const late = gate();
    let unawaited!: Promise<unknown>;
    const write = async () => {
      const runner = dataSource.createQueryRunner();
      unawaited = late.opened.then(() => runner.manager.save(Note, { text: "late" })).finally(() => runner.release());
      await manager.update(Order, 1, { note: "seen" });
    };
    dataSource.subscribers.push({ afterUpdate: once(write) });
    await manager.update(Order, 1, { status: "paid" });
    late.open();
    await unawaited;
    expect([await column("SELECT note FROM orders"), await count("notes")]).toEqual([["seen"], 1]);
  });
});

@Entity("customers")
class Customer {
  @PrimaryColumn("int") id!: number;
  @Column("varchar", { default: "" }) name!: string;
  @OneToMany(() => Deal, (deal) => deal.customer, { cascade: true }) deals!: Deal[];
}

@Entity("deals")
class Deal {
  @PrimaryColumn("int") id!: number;
  @Column("varchar") @Transitions(orderStatus) status: string = "pending";
  @ManyToOne(() => Customer, (customer) => customer.deals, { eager: true }) customer!: Customer;
  @ManyToOne(() => Customer, { lazy: true })
  @Rules(rule("banned", async (deal) => (await deal.agent)?.name === "banned"))
  agent!: Promise<Customer | null>;
}

eachBackend("relations", (lab) => {
  const open = async (models: any[] = []) => {
    const db = await lab.open([Customer, Deal], { models });
    await db.sql("INSERT INTO customers (id, name) VALUES (1, 'good'), (2, 'banned')");
    await db.sql(`INSERT INTO deals (id, status, "customerId", "agentId") VALUES (1, 'paid', 1, 1), (2, 'paid', 2, 2)`);
    return db;
  };

  test("a rule on a lazy relation loads the new related row", async () => {
    const { manager } = await open();
    expect(await refusedCodes(manager.update<any>(Deal, 1, { agent: { id: 2 } }))).toEqual(["banned"]);
    expect(await refusedCodes(manager.insert<any>(Deal, { id: 3, status: "pending", agent: { id: 2 } }))).toEqual([
      "banned",
    ]);
    await manager.update<any>(Deal, 2, { agent: { id: 1 } });
  });

  test("a stale parent does not take back a child that has moved", async () => {
    const { manager, sql, column } = await open();
    const customer = await manager
      .createQueryBuilder(Customer, "c")
      .leftJoinAndSelect("c.deals", "d")
      .where("c.id = 1")
      .getOneOrFail();
    await sql(`UPDATE deals SET "customerId" = 2`);
    await expect(manager.save(Object.assign(customer, { name: "renamed" }))).rejects.toThrow(WriteConflictError);
    expect(await column(`SELECT DISTINCT "customerId" FROM deals`)).toEqual([2]);
  });

  test("findAndCount knows which columns it selected", async () => {
    const { manager, column } = await open();
    const [[deal]] = await manager.findAndCount(Deal, {
      select: { id: true },
      where: { id: 1 },
      loadEagerRelations: false,
    });
    await manager.save(Object.assign(deal!, { status: "shipped" }));
    expect(await column("SELECT status FROM deals WHERE id = 1")).toEqual(["shipped"]);
  });

  test("a write just before the commit is held to the invariants", async () => {
    const single = rule("too_many", ({ deals }) => deals.length > 1);
    const { dataSource, manager } = await open([
      ModelStateGraph.for(Customer).addInvariant(single, { watch: ["deals"] }),
    ]);
    const add = (event) => event.manager.insert(Deal, { id: 3, status: "pending", customer: { id: 1 } });
    dataSource.subscribers.push({ beforeTransactionCommit: once(add) });
    expect(await refusedCodes(manager.save(Customer, { id: 1, name: "renamed" }))).toEqual(["too_many"]);
  });

  test("a tree that is inserted by cascade is judged as it will be", async () => {
    @Entity("branches")
    @Rules(
      rule("orphan", (branch) => branch.kind === "child" && !branch.parent),
      rule("moved", (_branch, change) => !change.isNew && change.isDirty("parent")),
    )
    class Branch {
      @PrimaryGeneratedColumn() id!: number;
      @Column("varchar") kind!: string;
      @ManyToOne(() => Branch, (branch) => branch.children, { cascade: ["insert", "update"] }) parent!: Branch;
      @OneToMany(() => Branch, (branch) => branch.parent, { cascade: true }) children!: Branch[];
    }
    const { manager, count } = await lab.open([Branch]);
    await manager.save(Branch, { kind: "child", parent: { kind: "root" } });
    await manager.save(Branch, { kind: "root", children: [{ kind: "child" }] });
    expect(await refusedCodes(manager.save(Branch, { kind: "child" }))).toEqual(["orphan"]);
    expect(await count(`branches WHERE "parentId" IS NOT NULL`)).toBe(2);
  });

  test("a load listener that needs a loaded relation does not fail writes", async () => {
    @Entity("memos")
    class Memo {
      @PrimaryColumn("int") id!: number;
      @Column("varchar") @Transitions(orderStatus) status!: string;
      @ManyToOne(() => Note, { eager: true }) note!: Note;
      @AfterLoad() shout() {
        this.note.text.toUpperCase();
      }
    }
    const { manager, column } = await lab.open([Memo, Note]);
    await manager.insert(Memo, { id: 1, status: "pending", note: await manager.save(Note, { text: "n" }) });
    await manager.update(Memo, 1, { status: "paid" });
    expect(await column("SELECT status FROM memos")).toEqual(["paid"]);
  });
});

eachBackend("unusual callers", (lab) => {
  test("a transaction opened without an earlier await does not take in its caller's other work", async () => {
    const { dataSource, manager, column } = await openShop(lab, 3);
    const job = async (id, status, ms) => {
      const runner = dataSource.createQueryRunner();
      await runner.startTransaction();
      await sleep(ms);
      await runner.manager.update(Order, id, { status }).then(
        () => runner.commitTransaction(),
        () => runner.rollbackTransaction(),
      );
      await runner.release();
    };
    await Promise.all([
      job(1, "shipped", 30),
      job(2, "paid", 1),
      sleep(10).then(() => manager.update(Order, 3, { status: "paid" })),
    ]);
    expect(await column("SELECT status FROM orders ORDER BY id")).toEqual(["pending", "paid", "paid"]);
  });

  test("the manager of a transaction that was rolled back stores nothing more", async () => {
    const { dataSource, column } = await openShop(lab);
    let kept: any;
    await dataSource
      .transaction(async (manager) => (kept = manager).update(Order, 1, { status: "shipped" }))
      .catch(() => {});
    expect(
      await outcomes([
        kept.update(Order, 1, { status: "paid" }),
        kept.save(Note, { text: "n" }),
        kept.insert(Note, { text: "n" }),
      ]),
    ).not.toHaveProperty("ok");
    expect(await column("SELECT status FROM orders")).toEqual(["pending"]);
  });

  test("a transaction begun with SQL text is not committed behind its owner's back", async () => {
    const { dataSource, column } = await openShop(lab);
    const runner = dataSource.createQueryRunner();
    await runner.query("BEGIN");
    expect(await failure(runner.manager.update(Order, 1, { status: "cancelled" }))).toMatchObject({
      code: "uncounted_transaction",
    });
    await runner.query("ROLLBACK");
    await runner.manager.update(Order, 1, { status: "paid" }).finally(() => runner.release());
    expect(await column("SELECT status FROM orders")).toEqual(["paid"]);
  });

  test("a migration may begin its own transaction with SQL text, as it could before the guard", async () => {
    class Pay1700000000000 {
      transaction = false;
      async up(runner) {
        await runner.query("BEGIN");
        await runner.query("UPDATE orders SET status = 'shipped' WHERE id = 1");
        await runner.manager.update(Order, 2, { status: "shipped" });
        await runner.query("COMMIT");
      }
    }
    const { dataSource, column } = await openShop(lab, 2, undefined, { source: { migrations: [Pay1700000000000] } });
    await dataSource.runMigrations({ transaction: "each" });
    expect(await column("SELECT status FROM orders")).toEqual(["shipped", "shipped"]);
  });

  test("a copy that is saved twice at once can be saved again", async () => {
    const { manager, load, column } = await openShop(lab);
    const order = Object.assign(await load(), { status: "paid" });
    await Promise.allSettled([manager.save(order), manager.save(order)]);
    await manager.save(Object.assign(order, { note: "again" }));
    expect(await column("SELECT note FROM orders WHERE status = 'paid'")).toEqual(["again"]);
  });

  test("a key may be a value object, a hash stays off the entity, and a column may be named like a table", async () => {
    class Code {
      constructor(readonly text: string) {}
    }
    @Entity("accounts")
    class Account {
      @PrimaryColumn("varchar", { transformer: { to: (code) => code?.text ?? code, from: (text) => new Code(text) } })
      code!: Code;
      @Column("varchar", { transformer: { to: (text) => `hash of ${text}`, from: (text) => text } }) password!: string;
      @Column("varchar", { default: "pending" }) @Transitions(orderStatus) status!: string;
    }
    @Entity("menus")
    class Menu {
      @PrimaryColumn("int") id!: number;
      @Column("int") accounts!: number;
    }
    const { manager, guard, column } = await lab.open([Account, Menu]);
    const account = manager.create(Account, { password: "abc" });
    account.code = new Code("a");
    await manager.insert(Account, account);
    expect(account.password).toBe("abc");
    await guard.machine(Account, "status").transition(new Code("a") as never, "paid");
    expect(await guard.machine(Account, "status").history(account)).toHaveLength(2);
    await manager
      .createQueryBuilder()
      .insert()
      .into(Menu)
      .values({ id: 1, accounts: 2 })
      .orUpdate(["accounts"], ["id"])
      .execute();
    expect(await column("SELECT accounts FROM menus")).toEqual([2]);
  });
});
