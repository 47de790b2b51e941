import { ModelStateGraph } from "model-state-graph";
import { describe, expect, test } from "vitest";
import { openShop } from "../machines/open-shop";
import { eachBackend, onServers, onSqlite } from "../support/each-backend";
import { failure } from "../support/outcomes";
import { FaultProxy } from "../support/proxy";
import { Note, Order } from "../support/shop";
import { pooledTransactions } from "./pool";

eachBackend(
  "a connection that fails",
  (lab) => {
    const timeout = (ms: number) =>
      lab.kind === "postgres"
        ? { extra: { query_timeout: ms } }
        : {
            enableQueryTimeout: true,
            maxQueryExecutionTime: ms,
            logger: { logQuery() {}, logQuerySlow() {}, logQueryError() {}, logSchemaBuild() {} },
          };

    /** The shop has one connection, so whatever one call leaves on it the next one meets. */
    async function open(more = {}) {
      const outside = await openShop(lab, 2);
      const proxy = await FaultProxy.to(lab.options);
      const shop = await openShop(lab, 0, ModelStateGraph.for(Order), {
        join: true,
        source: { ...proxy.options, poolSize: 1, ...more },
      });
      const expectSound = async () => {
        expect(await pooledTransactions(shop.dataSource, 1)).toBe(0);
        await shop.manager.insert(Note, { text: "next" });
        expect(await outside.count("notes WHERE text = 'next'")).toBe(1);
      };
      return {
        ...shop,
        proxy,
        outside,
        expectSound,
        statuses: () => outside.column("SELECT status FROM orders ORDER BY id"),
      };
    }

    test.runIf(lab.kind === "postgres")(
      "a write that times out behind a lock leaves no transaction in the pool",
      async () => {
        const { manager, outside, expectSound, statuses } = await open(timeout(500));
        await outside.dataSource.transaction(async (rival) => {
          await rival.query("SELECT * FROM orders FOR UPDATE");
          await expect(manager.update(Order, 1, { status: "paid" })).rejects.toThrow("Query read timeout");
        });
        await expectSound();
        expect(await statuses()).toEqual(["pending", "pending"]);
      },
    );

    test.each([/^START/, /^SELECT/, /^UPDATE/, /^INSERT/])("a write whose %s times out stores nothing", async (sql) => {
      const { manager, proxy, expectSound, statuses } = await open(timeout(400));
      proxy.next(sql, { when: "before", delayMs: 1500 });
      expect(await failure(manager.update(Order, 1, { status: "paid" }))).toMatchObject({ name: "QueryFailedError" });
      await expectSound();
      expect(await statuses()).toEqual(["pending", "pending"]);
    });

    test("a statement whose timeout a hook swallows is not committed", async () => {
      const { manager, machine, proxy, outside, expectSound } = await open(timeout(1000));
      machine.onTransition({}, (transition) => transition.manager.insert(Note, { text: "slow" }).catch(() => {}));
      proxy.next(/^INSERT INTO .notes/, { when: "after", delayMs: 1300 });
      expect(await failure(manager.update(Order, 1, { status: "paid" }))).toMatchObject({
        code: "transaction_aborted",
      });
      await expectSound();
      expect(await outside.count("notes WHERE text = 'slow'")).toBe(0);
    });

    test.each([(runner) => runner.startTransaction(), (runner) => runner.query("BEGIN")])(
      "a runner that is released in a transaction takes its connection with it (%#)",
      async (begin) => {
        const { dataSource, outside, expectSound } = await open();
        const runner = dataSource.createQueryRunner();
        await begin(runner);
        await runner.manager.insert(Note, { text: "never committed" });
        await runner.release();
        await expectSound();
        expect(await outside.count("notes")).toBe(1);
      },
    );

    test("a connection that is in no transaction is kept", async () => {
      const { manager, dataSource, column } = await open();
      const session = () => column(lab.kind === "postgres" ? "SELECT pg_backend_pid()" : "SELECT CONNECTION_ID()");
      const first = await session();
      await manager.update(Order, 1, { status: "paid" });
      await failure(manager.update(Order, 1, { status: "pending" }));
      await failure(dataSource.transaction((inner) => inner.query("SELECT * FROM nowhere")));
      const runner = dataSource.createQueryRunner();
      for (const sql of ["BEGIN", "SELECT 1", "commit;"]) await runner.query(sql);
      await runner.release();
      expect(await session()).toEqual(first);
    });

    test("a write that nobody awaits is stored or refused whole while its caller commits", async () => {
      const { dataSource, proxy, statuses, expectSound } = await open();
      let late!: Promise<unknown>;
      await dataSource.transaction(async (manager) => {
        proxy.decide = (sql) => {
          if (sql !== "COMMIT" || late !== undefined) return undefined;
          late = manager.update(Order, 1, { status: "paid" });
          return { when: "after", delayMs: 50 };
        };
      });
      await late;
      await expectSound();
      expect(await statuses()).toEqual(["paid", "pending"]);
    });

    describe.each(["before", "after"] as const)("with the connection cut %s COMMIT", (when) => {
      test("saving a new entity again gives one row", async () => {
        const { manager, proxy, statuses, machine, committed } = await open();
        const order = manager.create(Order, { note: "once" });
        proxy.next(/^COMMIT/, { when, cut: true });
        expect(await failure(manager.save(order))).toMatchObject({ name: "QueryFailedError" });
        expect(committed).toEqual([]);
        await manager.save(order);
        expect([await statuses(), await machine.history(order)]).toMatchObject([{ length: 3 }, { length: 1 }]);
      });

      test.each(["the table's first save", "a later one"])("saving an edit again stores it, in %s", async (which) => {
        const { manager, proxy, load, machine, outside } = await open();
        if (which === "a later one") await manager.save(Object.assign(await load(), { quantity: 6 }));
        const order = Object.assign(await load(), { status: "paid" as const, note: "edited" });
        // On PostgreSQL one statement writes, records and commits.
        proxy.next(/^(COMMIT|WITH moved)/, { when, cut: true });
        await failure(manager.save(order));
        await outside.manager.update(Order, 1, { quantity: 9 });
        await manager.save(order);
        expect(await load()).toMatchObject({ status: "paid", note: "edited", quantity: 9 });
        expect(await machine.history(1)).toHaveLength(1);
      });
    });
  },
  onServers,
);

eachBackend(
  "SQLite's one connection",
  (lab) => {
    test("refuses statements until a rollback has succeeded", async () => {
      const { dataSource, manager, machine, column } = await openShop(lab);
      let isStuck = true;
      dataSource.subscribers.push({
        beforeQuery({ query }) {
          if (isStuck && query === "ROLLBACK") throw new Error("stuck");
        },
      });
      machine.onTransition({}, () => Promise.reject(new Error("no paper")));
      await expect(manager.update(Order, 1, { status: "paid" })).rejects.toThrow("no paper");
      expect(await failure(manager.insert(Note, { text: "lost" }))).toMatchObject({ code: "transaction_aborted" });

      isStuck = false;
      await manager.insert(Note, { text: "kept" });
      expect(await pooledTransactions(dataSource, 1)).toBe(0);
      expect([await column("SELECT status FROM orders"), await column("SELECT text FROM notes")]).toEqual([
        ["pending"],
        ["kept"],
      ]);
    });
  },
  onSqlite,
);
