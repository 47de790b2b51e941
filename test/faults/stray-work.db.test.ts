import { setTimeout as sleep } from "node:timers/promises";
import {
  BusinessRuleViolationError,
  currentContext,
  ModelStateGraph,
  outsideWrite,
  withContext,
} from "model-state-graph";
import type { EntityManager } from "typeorm";
import { afterEach, describe, expect, test, vi } from "vitest";
import { openShop } from "../machines/open-shop";
import { eachBackend } from "../support/each-backend";
import { failure, gate, refusedCodes, rule } from "../support/outcomes";
import { Note, Order } from "../support/shop";
import { pooledTransactions } from "./pool";

const POOL = 3;
const settled = (call: Promise<unknown>) =>
  call.then(
    () => "stored",
    (error) => error.name,
  );

eachBackend("work that a rule or hook starts", (lab) => {
  let check: (() => Promise<void>) | undefined;
  afterEach(() => check?.());

  /** Runs `hook` when order 1 is paid. After the test, no connection may be in a transaction. */
  async function open(hook: (given: any) => unknown, options = {}, model = ModelStateGraph.for(Order)) {
    const errors: any[] = [];
    const source = { poolSize: POOL };
    const shop = await openShop(lab, 2, model, { source, onError: (error) => errors.push(error), ...options });
    const { dataSource, machine, column } = shop;
    machine.onTransition({ to: "paid" }, function bill({ manager }) {
      return hook({ manager, dataSource, notes: dataSource.getRepository(Note) });
    });
    check = async () => expect(await pooledTransactions(dataSource, POOL)).toBe(0);
    const stored = async () => [
      ...(await column("SELECT status FROM orders WHERE id = 1")),
      ...(await column("SELECT text FROM notes ORDER BY text")),
    ];
    return { ...shop, errors, stored, pay: (more = {}) => machine.transition(1, "paid", more) };
  }

  test.each([
    ["a plain", (validate: () => void) => validate],
    ["an async", (validate: () => void) => async () => validate()],
  ])("is a part of the write if %s rule's helper first awaits what is ready", async (_name, asRule) => {
    let helping!: Promise<unknown>;
    const help = async () => {
      for (let left = 5; left > 0; left--) await Promise.resolve();
      await dataSource.manager.insert(Note, { text: "a" });
    };
    const validate = asRule(() => {
      helping = help();
      throw new BusinessRuleViolationError("No", { code: "no" });
    });
    const { dataSource, pay, stored } = await open(
      () => {},
      {},
      ModelStateGraph.for(Order).addRules("status", { validate }),
    );
    expect(await refusedCodes(pay())).toEqual(["no"]);
    await helping;
    expect(await stored()).toEqual(["pending"]);
  });

  describe("and does not await", () => {
    test.each([
      ["transaction()", ({ dataSource }) => dataSource.transaction((inner) => inner.insert(Note, { text: "a" }))],
      [
        "a slow transaction()",
        ({ manager }) => manager.transaction((inner) => sleep(300).then(() => inner.save(Note, { text: "a" }))),
      ],
      ["a repository's save()", ({ notes }) => notes.save({ text: "a" })],
      ["the manager's save()", ({ manager }) => manager.save(Note, { text: "a" })],
      ["insert()", ({ notes }) => notes.insert({ text: "a" })],
      ["query()", ({ manager }) => manager.query("INSERT INTO notes (text) VALUES ('a')")],
    ])("%s is a part of the write", async (_name, start) => {
      let work!: Promise<unknown>;
      let fails = true;
      const { pay, stored, errors } = await open((given) => {
        work = settled(start(given));
        if (fails) throw new Error("no paper");
      });
      await expect(pay()).rejects.toThrow("no paper");
      expect(await stored()).toEqual(["pending"]);
      fails = false;
      expect(await pay()).toMatchObject({ outcome: "applied" });
      expect([await work, await stored(), errors]).toEqual(["stored", ["paid", "a"], []]);
    });

    test("a guarded write is a part of the write, and its failure reaches onError", async () => {
      const { pay, column, errors, machine } = await open(({ manager, dataSource }) => {
        void manager.save(Order, { id: 2, status: "shipped" });
        void manager.update(Order, 2, { status: "shipped" });
        void dataSource.getRepository(Order).insert({ status: "shipped" });
        void dataSource.transaction((inner) => inner.update(Order, 2, { status: "shipped" }));
        void machine.transition(2, "shipped");
        void manager.save(Order, { id: 2, status: "cancelled" });
      });
      await pay();
      expect(await column("SELECT status FROM orders ORDER BY id")).toEqual(["paid", "cancelled"]);
      expect(errors.map(({ name }) => name)).toEqual(Array(5).fill("InvalidModelError"));
    });

    test("a failure while the hook still runs reaches onError too, unless it is awaited", async () => {
      const { pay, errors } = await open(async ({ manager }) => {
        void manager.update(Order, 2, { status: "shipped" });
        await refusedCodes(manager.insert(Order, { status: "shipped" }));
      });
      await pay();
      expect(errors).toMatchObject([{ violations: [{ code: "invalid_transition" }] }]);
    });

    test("a transaction that has sent nothing and waits for the write runs apart, and is still one", async () => {
      const paid = gate();
      const works: Promise<unknown>[] = [];
      const { pay, stored } = await open(({ dataSource }) => {
        for (const text of ["kept", "undone"]) {
          const callback = async (inner) => {
            await paid.opened;
            await inner.insert(Note, { text });
            if (text === "undone") throw new RangeError("undo");
          };
          works.push(settled(dataSource.transaction(callback)));
        }
      });
      await pay();
      paid.open();
      expect([await Promise.all(works), await stored()]).toEqual([
        ["stored", "RangeError"],
        ["paid", "kept"],
      ]);
    });

    test("a transition is undone with the write", async () => {
      let work!: Promise<unknown>;
      const { pay, column, machine } = await open(() => {
        work = settled(machine.transition(2, "cancelled"));
        throw new Error("no paper");
      });
      await expect(pay()).rejects.toThrow("no paper");
      await work;
      expect(await column("SELECT status FROM orders ORDER BY id")).toEqual(["pending", "pending"]);
    });

    test("a transaction may use the hook's manager after a late call on that", async () => {
      let work!: Promise<unknown[]>;
      const { pay, stored } = await open(({ dataSource, manager }) => {
        const called = gate();
        const late = sleep(5).then(() => {
          called.open();
          return manager.insert(Note, { text: "late" });
        });
        const part = dataSource.transaction(() => called.opened.then(() => manager.insert(Note, { text: "part" })));
        work = Promise.all([late, part].map(settled));
      });
      await pay();
      expect([await work, await stored()]).toEqual([
        ["stored", "stored"],
        ["paid", "late", "part"],
      ]);
    });

    test("a transaction that was given up is refused the hook's manager too", async () => {
      let work!: Promise<unknown>;
      const paid = gate();
      const { pay, stored } = await open(({ dataSource, manager }) => {
        const callback = async (inner) => {
          await inner.insert(Note, { text: "debit" });
          await paid.opened;
          await manager.save(Note, { text: "credit" });
        };
        work = settled(dataSource.transaction(callback));
      });
      await pay();
      paid.open();
      expect([await work, await stored()]).toEqual(["TransactionAbortedError", ["paid"]]);
    });

    test("a transaction that has written and waits for the write is refused whole", async () => {
      const paid = gate();
      let work!: Promise<any>;
      const { pay, stored, errors } = await open(({ dataSource, notes }) => {
        const callback = async (inner) => {
          await inner.insert(Note, { text: "debit" });
          await paid.opened;
          await notes.insert({ text: "fee" }).catch(() => {});
          await inner.insert(Note, { text: "credit" });
        };
        work = failure(dataSource.transaction(callback));
      });
      await pay();
      paid.open();
      expect((await work).message).toMatch(/onTransition handler bill of Order.status.*transaction open.*outsideWrite/);
      expect([await stored(), errors[0].code]).toEqual([["paid"], "transaction_aborted"]);
    });

    test.each(["commitTransaction", "rollbackTransaction"])(
      "a runner that is left between a debit and a credit stores neither, before %s",
      async (end) => {
        let runner;
        const { pay, stored } = await open(async ({ dataSource }) => {
          runner = dataSource.createQueryRunner();
          await runner.startTransaction();
          await runner.manager.insert(Note, { text: "debit" });
        });
        await pay();
        expect(await settled(runner.manager.insert(Note, { text: "credit" }))).toBe("TransactionAbortedError");
        expect(await settled(runner[end]())).toBe(end === "commitTransaction" ? "TransactionAbortedError" : "stored");
        await runner.release();
        expect(await stored()).toEqual(["paid"]);
      },
    );

    test.each([
      ["alone", (pay) => pay()],
      ["in a transaction", (pay, dataSource) => dataSource.transaction((manager) => pay({ manager }))],
    ])("a series on the hook's manager goes on after a write %s, and stops if that fails", async (_name, run) => {
      let work!: Promise<unknown>;
      let fails = true;
      const { pay, stored, dataSource } = await open(({ manager }) => {
        const series = async () => {
          for (const text of ["a", "b"]) await manager.insert(Note, { text });
          await manager.save(Note, { text: "c" });
          await sleep(20);
          await manager.transaction((inner) => inner.save(Note, { text: "d" }));
          await manager.update(Order, 1, { status: "shipped" });
        };
        work = settled(series());
        if (fails) throw new Error("no paper");
      });
      await expect(run(pay, dataSource)).rejects.toThrow("no paper");
      expect([await work, await stored()]).toEqual(["TransactionAbortedError", ["pending"]]);
      fails = false;
      await run(pay, dataSource);
      expect([await work, await stored()]).toEqual(["stored", ["shipped", "a", "b", "c", "d"]]);
    });

    test("the hook's manager stays in the caller's transaction while that is open", async () => {
      let kept;
      const { pay, stored, dataSource } = await open(({ manager }) => void (kept = manager));
      const undone = dataSource.transaction(async (manager) => {
        await pay({ manager });
        await kept.update(Order, 1, { status: "shipped" });
        await kept.save(Note, { text: "a" });
        throw new Error("undo");
      });
      await expect(undone).rejects.toThrow("undo");
      expect(await stored()).toEqual(["pending"]);
    });

    test("what starts after the hook has returned runs apart", async () => {
      let work!: Promise<unknown>;
      const { pay, stored } = await open(({ notes, dataSource }) => {
        const runner = dataSource.createQueryRunner();
        const later = async () => {
          await sleep(1);
          await notes.save({ text: "a" });
          await runner.startTransaction();
          await runner.manager.save(Note, { text: "b" });
          await runner.commitTransaction();
          await runner.release();
        };
        work = settled(later());
        throw new Error("no paper");
      });
      await expect(pay()).rejects.toThrow("no paper");
      expect([await work, await stored()]).toEqual(["stored", ["pending", "a", "b"]]);
    });
  });

  describe("and awaits", () => {
    const byCallback = (dataSource, work) => dataSource.transaction(work);
    const byHand = async (dataSource, work) => {
      const runner = dataSource.createQueryRunner();
      await runner.startTransaction();
      try {
        await work(runner.manager);
        await runner.commitTransaction();
      } catch (error) {
        await runner.rollbackTransaction();
        throw error;
      } finally {
        await runner.release();
      }
    };

    test.each([byCallback, byHand])("parallel transactions made $name take turns", async (transact) => {
      let outcomes;
      const { pay, stored } = await open(async ({ dataSource }) => {
        const one = (text) =>
          transact(dataSource, async (inner) => {
            await inner.insert(Note, { text });
            await sleep(5);
            if (text === "b") throw new RangeError("undo");
          });
        outcomes = await Promise.all(["a", "b", "c"].map((text) => settled(one(text))));
      });
      await pay();
      expect([outcomes, await stored()]).toEqual([
        ["stored", "RangeError", "stored"],
        ["paid", "a", "c"],
      ]);
    });

    test("a repository may be used while a runner has a transaction open, and runners may commit in any order", async () => {
      const { pay, stored } = await open(async ({ dataSource, notes }) => {
        const [first, second] = [dataSource.createQueryRunner(), dataSource.createQueryRunner()];
        await first.startTransaction();
        await notes.count();
        await notes.insert({ text: "a" });
        await second.startTransaction();
        await first.manager.insert(Note, { text: "b" });
        await second.manager.insert(Note, { text: "c" });
        await first.commitTransaction();
        await second.commitTransaction();
        await Promise.all([first.release(), second.release()]);
      });
      await pay();
      expect(await stored()).toEqual(["paid", "a", "b", "c"]);
    });

    test("a rollback that would undo another runner's write fails the whole write", async () => {
      const { pay, stored } = await open(({ dataSource, notes }) =>
        settled(byHand(dataSource, () => notes.insert({ text: "a" }).then(() => Promise.reject(new Error("undo"))))),
      );
      await expect(pay()).rejects.toThrow(/handler bill .* rolled back a transaction inside which/);
      expect(await stored()).toEqual(["pending"]);
    });

    test("a save whose error is swallowed stores none of its rows", async () => {
      const { pay, stored, manager } = await open(({ notes }) =>
        settled(notes.save([{ text: "new" }, { id: 1, text: null }])),
      );
      await manager.insert(Note, { text: "old" });
      await pay();
      expect(await stored()).toEqual(["paid", "old"]);
    });

    test("so does one that is made through the caller's own manager", async () => {
      let callers!: EntityManager;
      const { pay, stored, dataSource } = await open(() =>
        settled(callers.save(Note, [{ text: "half" }, { text: null! }], { chunk: 1 })),
      );
      await dataSource.transaction((manager) => pay({ manager: (callers = manager) }));
      expect(await stored()).toEqual(["paid"]);
    });

    test("a straggler of a transaction that failed is refused", async () => {
      let straggler!: Promise<unknown>;
      const { pay, stored } = await open(async ({ dataSource }) => {
        const callback = (inner) => {
          straggler = settled(sleep(10).then(() => inner.insert(Note, { text: "late" })));
          throw new Error("undo");
        };
        await settled(dataSource.transaction(callback));
        await straggler;
      });
      await pay();
      expect([await straggler, await stored()]).toEqual(["TransactionAbortedError", ["paid"]]);
    });
  });

  describe("in outsideWrite", () => {
    test("runs apart, under the rules and in the caller's context, and its error reaches onError", async () => {
      let work!: Promise<unknown>;
      const { pay, stored, errors, guard } = await open(({ notes, dataSource }) => {
        work = outsideWrite(async () => {
          await notes.insert({ text: currentContext().tenant });
          return refusedCodes(dataSource.manager.update(Order, 2, { status: "shipped" }));
        });
        void outsideWrite(() => Promise.reject(new RangeError("in the background")));
        throw new Error("no paper");
      });
      await expect(withContext({ tenant: "acme" }, () => guard.withoutRules("test", pay))).rejects.toThrow("no paper");
      expect([await work, await stored()]).toEqual([["invalid_transition"], ["pending", "acme"]]);
      expect(errors).toMatchObject([{ message: "in the background" }]);
    });

    test("is a plain call elsewhere, and needs a function", () => {
      check = undefined;
      expect(outsideWrite(() => 1)).toBe(1);
      expect(() => outsideWrite(undefined as never)).toThrow("outsideWrite needs a function, not undefined.");
    });
  });

  describe("and that takes too long", () => {
    test("a hook fails its write, and its later statements are refused", async () => {
      const [failed, done] = [gate(), gate()];
      let later;
      const { pay, stored, machine } = await open(
        async ({ manager, notes, dataSource }) => {
          await manager.insert(Note, { text: "early" });
          await dataSource.transaction(() => failed.opened).catch(() => {});
          later = [
            await settled(manager.insert(Note, { text: "a" })),
            await settled(notes.save({ text: "b" })),
            await settled(dataSource.manager.update(Order, 2, { status: "cancelled" })),
          ];
          done.open();
        },
        { ruleTimeoutMs: 300 },
      );
      const error = await failure(pay());
      expect([error.name, error.code]).toEqual(["RuleTimeoutError", "rule_timeout"]);
      expect(error.message).toMatch(/handler bill of Order.status, from 'pending' to 'paid', took more than 300 ms/);
      await machine.transition(1, "cancelled");
      failed.open();
      await done.opened;
      expect([later, await stored()]).toEqual([Array(3).fill("RuleTimeoutError"), ["cancelled"]]);
    });

    test("a rule is named, each has the whole time, and the caller's transaction goes on", async () => {
      const model = ModelStateGraph.for(Order).addModelRules(
        ...["a", "b", "c"].map((code) => rule(code, () => sleep(400))),
        rule("stuck", ({ note }) => note === "hang" && new Promise(() => {})),
      );
      const { dataSource, stored } = await open(() => {}, { ruleTimeoutMs: 1000 }, model);
      await dataSource.transaction(async (manager) => {
        await expect(manager.update(Order, 1, { note: "hang" })).rejects.toThrow("The rule stuck of Order took more");
        await manager.update(Order, 1, { status: "paid" });
      });
      expect(await stored()).toEqual(["paid"]);
    });

    test.runIf(lab.kind !== "sqlite")("a statement that is under way does not hold the failure up", async () => {
      let rival;
      const { pay, stored, dataSource } = await open(({ manager }) => manager.query("UPDATE notes SET text = 'mine'"), {
        ruleTimeoutMs: 300,
      });
      await dataSource.manager.insert(Note, { text: "a" });
      await (rival = dataSource.createQueryRunner()).startTransaction();
      await rival.query("UPDATE notes SET text = 'theirs'");
      expect(await failure(pay())).toMatchObject({ code: "rule_timeout" });
      await rival.commitTransaction();
      await rival.release();
      expect(await stored()).toEqual(["pending", "theirs"]);
    });

    test("in report mode the write goes on, and onError is told", async () => {
      const model = ModelStateGraph.for(Order).addModelRules(rule("stuck", () => new Promise(() => {})));
      const { manager, stored, errors } = await open(() => {}, { ruleTimeoutMs: 200, mode: "report" }, model);
      await manager.update(Order, 1, { status: "cancelled" });
      expect([await stored(), errors]).toMatchObject([["cancelled"], [{ code: "rule_timeout" }]]);
    });

    test.runIf(lab.backend.name === "better-sqlite3")(
      "with no limit, onError hears of it after 10 seconds",
      async () => {
        const [started, go] = [gate(), gate()];
        const { pay, errors } = await open(() => (started.open(), go.opened));
        vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout", "performance"] });
        try {
          const paying = pay();
          await started.opened;
          await vi.advanceTimersByTimeAsync(9999);
          expect(errors).toEqual([]);
          await vi.advanceTimersByTimeAsync(60_000);
          go.open();
          expect(await paying).toMatchObject({ outcome: "applied" });
        } finally {
          vi.useRealTimers();
        }
        expect(errors).toMatchObject([
          { message: expect.stringMatching(/handler bill .* still holds its write's locks/) },
        ]);
      },
    );
  });

  test("a savepoint that a listener or a callback leaves open fails the call, and is not taken for its transaction", async () => {
    const { manager, dataSource, stored } = await open(() => {});
    const forgetful = dataSource.transaction(async (inner) => {
      await inner.queryRunner!.startTransaction();
      await inner.update(Order, 1, { status: "paid" });
    });
    await expect(forgetful).rejects.toThrow("The callback of transaction() called startTransaction()");
    dataSource.subscribers.push({ afterUpdate: ({ queryRunner }) => queryRunner.startTransaction() });
    await expect(manager.save(Order, { id: 1, status: "paid" })).rejects.toThrow("A listener or subscriber called");
    expect(await stored()).toEqual(["pending"]);
  });
});
