import { collectWarnings, BusinessRuleViolationError, ModelStateGraph } from "model-state-graph";
import { EntitySchema } from "typeorm";
import { expect, test } from "vitest";
import { statementCounter } from "../refusals/statements";
import { eachBackend, onServers } from "../support/each-backend";
import type { Lab } from "../support/each-backend";
import { failure, outcomes, rule, times } from "../support/outcomes";

const overbooked = rule("overbooked", ({ seats, bookings }) => bookings.length > seats);

async function open(lab: Lab, rooms: number, invariant: any = overbooked, { load = true, id = {} } = {}) {
  const Room = new EntitySchema<any>({
    name: "Room",
    tableName: "rooms",
    columns: {
      id: { type: "int", primary: true, ...id },
      seats: { type: "int", default: 1 },
      closedAt: { type: Date, nullable: true, deleteDate: true },
    },
    relations: { bookings: { type: "one-to-many", target: "Booking", inverseSide: "room" } },
  });
  const Booking = new EntitySchema<any>({
    name: "Booking",
    tableName: "bookings",
    columns: {
      id: { type: "int", primary: true, generated: true },
      roomId: { type: "int" },
      guests: { type: "int", default: 1 },
    },
    relations: {
      room: { type: "many-to-one", target: "Room", inverseSide: "bookings", joinColumn: { name: "roomId" } },
    },
    indices: [{ columns: ["roomId"] }],
  });
  const counter = statementCounter();
  const models = [ModelStateGraph.for(Room).addInvariant(invariant, { watch: ["bookings"], load })];
  const db = await lab.open([Room, Booking], { models, source: counter.source });
  await db.sql(`INSERT INTO rooms (id) VALUES ${times(rooms, (at) => `(${at + 1})`).join(", ")}`);
  const book = (ids = times(rooms, (at) => at + 1), manager = db.manager) =>
    manager.insert(
      Booking,
      ids.map((roomId) => ({ roomId })),
    );
  return { ...db, Room, Booking, counter, book };
}

eachBackend("a write under many parents with an invariant", (lab) => {
  test("takes a few statements for each 500, and shows each parent its own rows once", async () => {
    const seen: string[] = [];
    const looks = rule("never", ({ id, bookings }) => void seen.push(`${id}: ${bookings.map((one) => one.roomId)}`));
    const db = await open(lab, 1000, looks);
    const expected = times(1000, (at) => `${at + 1}: ${at + 1}`);
    expect((await db.counter.of(() => db.book())).length).toBeLessThanOrEqual(25);
    expect(seen.splice(0)).toEqual(expected);
    const update = () => db.manager.update(db.Room, { seats: 1 }, { seats: 2 });
    expect((await db.counter.of(update)).length).toBeLessThanOrEqual(30);
    expect(seen).toEqual(expected);
  });

  test("adds no statement for each parent to a save of their children", async () => {
    const db = await open(lab, 60);
    await db.book();
    const edited = (await db.manager.find(db.Booking)).map((one) => Object.assign(one, { guests: 2 }));
    const sent = await db.counter.of(() => db.manager.save(db.Booking, edited));
    expect(sent.filter((sql) => !/^UPDATE .bookings/.test(sql)).length).toBeLessThanOrEqual(12);
    expect(await db.count("bookings WHERE guests = 2")).toBe(60);
  });

  test("adds no statement for each parent to those of a rule that queries", async () => {
    const asks = rule("overbooked", async ({ seats }, change) => (await change.related("bookings").getCount()) > seats);
    const db = await open(lab, 100, asks, { load: false });
    expect((await db.counter.of(() => db.book())).length).toBeLessThanOrEqual(100 + 12);
    expect(await db.count("bookings")).toBe(100);
  });

  test("is refused for the first parent that it breaks, and passes over a soft-deleted one", async () => {
    const db = await open(lab, 40);
    await db.sql("UPDATE rooms SET seats = 0 WHERE id IN (20, 30, 35)");
    await db.sql(`UPDATE rooms SET "closedAt" = CURRENT_TIMESTAMP WHERE id = 20`);
    expect((await failure(db.book())).violations).toMatchObject([{ code: "overbooked", entityId: 30 }]);
    expect(await db.count("bookings")).toBe(0);
  });

  test("shows a later parent what an earlier one's invariant has written", async () => {
    const writes = rule("overbooked", async ({ id, seats, bookings }, { manager }) => {
      if (id === 2) await manager.query("UPDATE rooms SET seats = 0 WHERE id = 4");
      return bookings.length > seats;
    });
    const db = await open(lab, 5, writes);
    expect((await failure(db.book())).violations).toMatchObject([{ entityId: 4 }]);
  });

  test("leaves out the parents of a savepoint that was rolled back", async () => {
    const warns = {
      validate({ id }) {
        throw new BusinessRuleViolationError(`Room ${id}`, { severity: "warning" });
      },
    };
    const db = await open(lab, 6, warns);
    const { warnings } = await collectWarnings(() =>
      db.dataSource.transaction(async (manager) => {
        await db.book([1, 2], manager);
        await failure(manager.transaction((inner) => db.book([3, 4], inner).then(() => Promise.reject(new Error()))));
        await db.book([4, 5], manager);
      }),
    );
    expect(warnings.map(({ entityId }) => entityId)).toEqual([1, 2, 4, 5]);
  });

  test("tells parents apart whose entities show the same key", async () => {
    const id = { transformer: { to: (value) => value, from: (value) => (value > 2 ? 3 : value) } };
    const db = await open(lab, 5, overbooked, { id });
    await db.sql(`INSERT INTO bookings ("roomId") VALUES (4)`);
    expect((await failure(db.manager.update(db.Room, { seats: 1 }, { seats: 0 }))).violations).toHaveLength(1);
    await db.sql("UPDATE rooms SET seats = 9 WHERE id = 4");
    await db.manager.update(db.Room, { seats: 1 }, { seats: 0 });
    expect(await db.count("rooms WHERE seats = 0")).toBe(4);
  });
});

eachBackend(
  "racing writes under many parents",
  (lab) => {
    test("keep every parent's invariant", async () => {
      const db = await open(lab, 40);
      const ids = (caller: number) => times(40, (at) => (caller % 2 ? at + 1 : 40 - at));
      expect(await outcomes(times(4, (caller) => db.book(ids(caller))))).toEqual({ ok: 1, InvalidModelError: 3 });
      expect(await db.count("bookings")).toBe(40);
    });
  },
  onServers,
);
