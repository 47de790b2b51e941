import { defineTransitions, InvalidGraphError, ModelStateGraph, withContext } from "model-state-graph";
import { EntitySchema } from "typeorm";
import { describe, expect, test } from "vitest";
import { eachBackend, onMariadb } from "../support/each-backend";
import { failure, rule, tally, times } from "../support/outcomes";
import { eventually, HOUR, openDesk, openWith, Ticket, ticketStatus } from "./desk";

function schemaWith(graph, options, columns: object = {}) {
  const schema = new EntitySchema<any>({
    name: "Ticket",
    tableName: "tickets",
    columns: { id: { type: "int", primary: true }, status: { type: "varchar" }, ...columns },
  });
  return { schema, models: [ModelStateGraph.for(schema).addTransitions("status", graph, options)] };
}

describe("A timer's definition", () => {
  test.each([
    [
      { open: { ms: 1, to: "archived" } },
      "leads to 'archived' along no edge. Allowed transitions: 'open', 'answered', 'closed'",
    ],
    [{ opne: { ms: 1, to: "closed" } }, "'opne' starts in no state"],
    [{ open: { ms: 1, to: "closd" } }, "Did you mean 'closed'?"],
    [{ open: { ms: -1, to: "closed" } }, "needs `ms`"],
    [{ open: { ms: NaN, to: "closed" } }, "needs `ms`"],
    [{ open: { ms: Infinity, to: "closed" } }, "needs `ms`"],
    [{ open: { ms: "48h", to: "closed" } }, "not '48h'"],
    [{ open: { ms: 0, to: "open" } }, "from 1"],
    [{ open: { ms: 1, to: "closed", evnt: "x" } }, "Unknown option 'evnt'"],
    [{ open: 5 }, "must look like { ms, to }"],
    [[], "`after` must look like"],
  ])("fails for %j", (after, message) => {
    expect(() => schemaWith(ticketStatus, { after })).toThrow(InvalidGraphError);
    expect(() => schemaWith(ticketStatus, { after })).toThrow(message);
  });
});

eachBackend("Timers", (lab) => {
  test.each([true, false])("fire when their time has come, one after another, with history: %s", async (history) => {
    const { workers, add, statuses, count, errors } = await openDesk(lab, {}, { history });
    await add();
    const [timer] = await workers.list();
    expect(timer).toMatchObject({
      kind: "timer",
      status: "scheduled",
      entityName: "Ticket",
      entityId: 1,
      from: "open",
      to: "closed",
    });
    expect(Math.abs(+timer.dueAt! - Date.now() - 48 * HOUR)).toBeLessThan(60_000);
    expect(await workers.advance(47 * HOUR)).toBe(0);
    expect(await workers.advance(2 * HOUR)).toBe(1);
    expect(await statuses()).toEqual(["closed"]);
    expect(await workers.advance(23 * HOUR)).toBe(1);
    expect(await statuses()).toEqual(["archived"]);
    expect([await count("state_graph_work"), errors]).toEqual([0, []]);
  });

  test("are started and ended by every write path", async () => {
    const { workers, manager, guard, status } = await openDesk(lab);
    const timers = async () =>
      (await workers.list()).map(({ entityId, name }) => `${entityId as number} ${name}`).sort();
    await manager.save(Ticket, {});
    await manager.insert(
      Ticket,
      times(5, () => ({ pinned: 0 })),
    );
    await manager.upsert(Ticket, { id: 7, status: "open" }, ["id"]);
    expect(await timers()).toEqual(times(7, (at) => `${at + 1} open`));
    await manager.save(Ticket, { id: 1, status: "closed" });
    await manager.update(Ticket, 2, { status: "answered" });
    await manager.createQueryBuilder().update(Ticket).set({ status: "closed" }).where("id = 3").execute();
    await manager
      .createQueryBuilder()
      .insert()
      .into(Ticket, ["id", "status"])
      .values({ id: 4, status: "closed" })
      .orUpdate(["status"], ["id"])
      .execute();
    await status.fire(5, "answer");
    await status.transitionMany({ id: 6 }, "closed");
    await guard.withoutRules("repair", () => manager.update(Ticket, 7, { status: "archived" }));
    expect(await timers()).toEqual(["1 closed", "3 closed", "4 closed", "6 closed"]);
  });

  test("start again when the row comes back, and run on through a self-edge and a rollback", async () => {
    const { workers, dataSource, add, status, statuses } = await openDesk(lab);
    const [back, stays] = [await add(), await add()];
    await workers.advance(40 * HOUR);
    await status.transition(back, "answered");
    await status.transition(back, "open");
    await status.transition(stays, "open");
    await failure(
      dataSource.transaction(async (manager) => {
        await status.transition(stays, "answered", { manager });
        throw new Error("undo");
      }),
    );
    await workers.advance(9 * HOUR);
    expect(await statuses()).toEqual(["open", "closed"]);
    await workers.advance(40 * HOUR);
    expect(await statuses()).toEqual(["closed", "archived"]);
  });

  test("repeat along a self-edge", async () => {
    const { schema, models } = schemaWith(ticketStatus, { after: { open: { ms: HOUR, to: "open" } } });
    const { workers, manager, guard, inbox } = await openWith(lab, [schema], {}, { models });
    workers.outbox(guard.machine(schema, "status"), { from: "open", to: "open" }, "remind");
    const reminders = inbox("remind");
    await manager.insert(schema, { id: 1, status: "open" });
    await workers.advance(3.5 * HOUR);
    expect(reminders).toHaveLength(3);
    expect(await workers.list()).toHaveLength(1);
  });

  test("fire as transitions, with hooks and history, in the context of the write that started them", async () => {
    const { workers, add, status } = await openDesk(lab);
    const heard: unknown[] = [];
    status.onTransition({ to: "closed" }, ({ context }) => heard.push(context.actor));
    const id = await withContext({ actor: { id: 7 }, tenant: "acme", metadata: { trace: "t" } }, add);
    await withContext({ tenant: "other" }, () => workers.advance(48 * HOUR));
    expect(heard).toEqual([{ id: 7 }]);
    expect((await status.history(id))[1]).toMatchObject({
      to: "closed",
      actorId: "7",
      tenant: "acme",
      metadata: { trace: "t" },
      reason: "Timer: 172800000 ms in 'open'",
      forced: false,
    });
  });

  test("that the rules refuse are kept and shown, until they are replayed or the row moves", async () => {
    const { workers, manager, guard, add, status, statuses, errors } = await openDesk(lab);
    const [one, other] = [await add({ pinned: 1 }), await add({ pinned: 1 })];
    expect(await guard.withoutRules("no concern of the timers'", () => workers.advance(100 * HOUR))).toBe(2);
    const dead = await workers.list({ status: "dead" });
    expect(dead).toMatchObject(
      times(2, () => ({
        kind: "timer",
        attempts: 1,
        error: { code: "invalid_model", violations: [{ code: "pinned" }] },
      })),
    );
    expect(errors).toMatchObject(times(2, () => ({ code: "job_failed", isDead: true })));
    await manager.update(Ticket, one, { pinned: 0 });
    expect(await workers.replay(dead[0].id)).toBe(true);
    await status.transition(other, "answered");
    await workers.runDue();
    expect(await statuses()).toEqual(["closed", "answered"]);
    expect(await workers.list({ status: "dead" })).toEqual([]);
  });

  test("that an invariant refuses are kept too", async () => {
    const { schema, models } = schemaWith(ticketStatus, { after: { open: { ms: 0, to: "closed" } } });
    models[0].addInvariant(
      rule("stays_open", ({ status }) => status === "closed"),
      { watch: ["notes"] },
    );
    schema.options.relations = { notes: { type: "one-to-many", target: "Note", inverseSide: "ticket" } };
    const notes = new EntitySchema<any>({
      name: "Note",
      columns: { id: { type: "int", primary: true } },
      relations: { ticket: { type: "many-to-one", target: "Ticket", inverseSide: "notes" } },
    });
    const { workers, manager, column } = await openWith(lab, [schema, notes], {}, { models });
    await manager.insert(schema, { id: 1, status: "open" });
    await workers.runDue();
    expect(await workers.list()).toMatchObject([{ status: "dead", error: { violations: [{ code: "stays_open" }] } }]);
    expect(await column("SELECT status FROM tickets")).toEqual(["open"]);
  });

  test("are tried again after a hook's error", async () => {
    const { workers, add, status, statuses } = await openDesk(lab, { retry: { backoffMs: 0 } });
    let calls = 0;
    status.onTransition({ to: "closed" }, () => ++calls < 3 && Promise.reject(new Error("not yet")));
    await add();
    expect(await workers.advance(48 * HOUR)).toBe(3);
    expect(await statuses()).toEqual(["closed"]);
  });

  test("do nothing to a row that was deleted, moved by SQL text, or made anew under the same key", async () => {
    const { schema, models } = schemaWith(
      ticketStatus,
      { after: { open: { ms: 48 * HOUR, to: "closed" } } },
      { deletedAt: { type: Date, deleteDate: true } },
    );
    const { workers, manager, sql, column, errors } = await openWith(lab, [schema], {}, { models });
    await manager.insert(
      schema,
      times(4, (id) => ({ id, status: "open" })),
    );
    await workers.advance(40 * HOUR);
    await manager.delete(schema, [0, 1]);
    await manager.insert(schema, { id: 1, status: "open" });
    await sql("UPDATE tickets SET status = 'answered' WHERE id = 2");
    await manager.softDelete(schema, 3);
    await workers.advance(9 * HOUR);
    expect(await column("SELECT status FROM tickets ORDER BY id")).toEqual(["open", "answered", "open"]);
    expect(await workers.list()).toMatchObject([{ entityId: 1 }]);
    expect(errors).toEqual([]);
  });

  test("find rows by composite and very long keys, in numeric states", async () => {
    const graph = defineTransitions({ initial: 0, transitions: { 0: [1], 1: [] } });
    const columns = { code: { type: "varchar", length: 500, primary: true }, status: { type: "int" } };
    const { schema, models } = schemaWith(graph, { after: { 0: { ms: 0, to: 1 } } }, columns);
    const { workers, manager, column } = await openWith(lab, [schema], {}, { models });
    await manager.insert(
      schema,
      ["it's", "x".repeat(450)].map((code) => ({ id: 1, code, status: 0 })),
    );
    expect((await workers.list())[0]).toMatchObject({ entityId: { id: 1, code: "it's" }, from: 0, to: 1 });
    await workers.runDue();
    expect(await column("SELECT status FROM tickets")).toEqual([1, 1]);
  });

  test("can be given to rows that were already waiting", async () => {
    const { workers, sql, add, status, statuses } = await openDesk(lab);
    await withContext({ tenant: "acme" }, add);
    await sql("DELETE FROM state_graph_work");
    await add();
    await sql(`INSERT INTO tickets (status) VALUES ('open'), ('answered'), ${times(600, () => "('closed')").join()}`);
    const since = ({ id }) => (id <= 3 ? new Date(Date.now() - 49 * HOUR) : undefined);
    expect((await failure(workers.startTimers(status, { since: () => "monday" as any }))).message).toContain(
      "not 'monday', for Ticket 3",
    );
    expect(await workers.startTimers(status, { since })).toBe(602);
    expect(await workers.startTimers(status, { since })).toBe(0);
    expect(await workers.list({ tenant: "acme" })).toMatchObject([{ entityId: 1, status: "scheduled" }]);
    expect(await workers.runDue()).toBe(1);
    expect((await statuses()).slice(0, 5)).toEqual(["open", "open", "closed", "answered", "closed"]);
  });

  test("fire by themselves once the workers are started", async () => {
    const { schema, models } = schemaWith(ticketStatus, { after: { open: { ms: 30, to: "closed" } } });
    const { workers, manager, column } = await openWith(lab, [schema], { pollMs: 10 }, { models });
    await workers.start();
    await manager.insert(schema, { id: 1, status: "open" });
    await eventually(async () => expect(await column("SELECT status FROM tickets")).toEqual(["closed"]));
  });
});

eachBackend(
  "Timers among several processes",
  (lab) => {
    test("wait for a release that knows their state, under any of its names", async () => {
      const open = (graph, after, join) => {
        const { schema, models } = schemaWith(defineTransitions(graph), { after });
        return openWith(lab, [schema], {}, { models, join });
      };
      const writer = await open(
        { initial: "new", transitions: { new: ["done"], done: [] } },
        { new: { ms: 0, to: "done" } },
        false,
      );
      const older = await open(
        { initial: "old", transitions: { old: ["done"], done: [] } },
        { old: { ms: 0, to: "done" } },
        true,
      );
      const renamed = await open(
        { initial: "fresh", transitions: { fresh: ["done"], done: [] }, aliases: { new: "fresh" } },
        { fresh: { ms: 0, to: "done" } },
        true,
      );
      await writer.manager.insert("Ticket", { id: 1, status: "new" });
      expect(await older.workers.runDue()).toBe(0);
      expect(await renamed.workers.startTimers(renamed.guard.machine("Ticket", "status"))).toBe(0);
      expect(await older.workers.list()).toMatchObject([{ status: "due", attempts: 0 }]);
      expect(await renamed.workers.runDue()).toBe(1);
      expect(await writer.column("SELECT status FROM tickets")).toEqual(["done"]);
    });

    test("a timer racing a payment gives one outcome, never both", async () => {
      const graph = defineTransitions({
        initial: "pending",
        transitions: { pending: ["paid", "cancelled"], paid: ["cancelled"], cancelled: [] },
      });
      const open = (join) => {
        const { schema, models } = schemaWith(graph, { after: { pending: { ms: 0, to: "cancelled" } } });
        return openWith(lab, [schema], {}, { models, join });
      };
      const [shop, one, other] = [await open(false), await open(true), await open(true)];
      const status = shop.guard.machine("Ticket", "status");
      const payments: string[] = [];
      for (let round = 0; round < 6; round++) {
        const ids = times(20, (at) => round * 20 + at);
        await shop.manager.insert(
          "Ticket",
          ids.map((id) => ({ id, status: "pending" })),
        );
        const firing = Promise.all([one.workers.runDue(), other.workers.runDue()]);
        // From the far end and one by one, so that the payments meet the timers on the way.
        for (const id of ids.reverse()) payments[id] = (await status.tryTransition(id, "paid")).outcome;
        await firing;
      }
      expect(Object.keys(tally(payments)).sort()).toEqual(["applied", "refused"]);
      const moves = await shop.sql(
        `SELECT "rowKey", "toState" FROM state_graph_transitions WHERE "fromState" IS NOT NULL`,
      );
      const expected = payments.map((outcome) => (outcome === "applied" ? "paid" : "cancelled"));
      expect(moves.map(({ rowKey, toState }) => `${rowKey} ${toState}`).sort()).toEqual(
        expected.map((to, id) => `["${id}"] ${to}`).sort(),
      );
      expect(await shop.column("SELECT status FROM tickets ORDER BY id")).toEqual(expected);
      expect([await shop.workers.list(), one.errors, other.errors]).toEqual([[], [], []]);
    });

    test("racing writers start and end timers without a deadlock", async () => {
      const { dataSource, add, status, workers } = await openDesk(lab);
      await Promise.all(
        times(8, async () => {
          for (let round = 0; round < 8; round++) {
            const id = await add();
            await dataSource.transaction(async (manager) => {
              for (const to of ["answered", "open", "closed"] as const) await status.transition(id, to, { manager });
            });
          }
        }),
      );
      expect(tally((await workers.list()).map(({ name }) => name))).toEqual({ closed: 64 });
    });
  },
  { shared: true },
);

eachBackend(
  "A timer that an old snapshot hid from the write that ended it",
  (lab) => {
    test("does not fire for the next entry", async () => {
      const { dataSource, add, status, workers, statuses } = await openDesk(lab);
      const id = await add();
      await status.transition(id, "answered");
      await dataSource.transaction(async (manager) => {
        await manager.count(Ticket);
        await status.transition(id, "open");
        await workers.advance(40 * HOUR);
        await status.transition(id, "answered", { manager });
        await status.transition(id, "open", { manager });
      });
      expect(await workers.advance(9 * HOUR)).toBe(1);
      expect(await statuses()).toEqual(["open"]);
    });
  },
  onMariadb,
);
