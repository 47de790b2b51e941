import { expect, test } from "vitest";
import { eachBackend } from "../support/each-backend";
import type { Opened } from "../support/each-backend";
import { Order, seedOrders } from "../support/shop";

const taken = { status: "paid", note: "taken" } as const;

/** Each breaks a unique index. None is async, so it leaves no frame of its own. */
const writes: Record<string, (db: Opened) => Promise<unknown>> = {
  "save of a new row": ({ manager }) => manager.save(Order, { customer: 1 }),
  "save of a batch": ({ manager }) =>
    manager.save(Order, [
      { id: 2, ...taken },
      { id: 3, note: "free" },
    ] as Order[]),
  "save without a transaction": ({ manager }) => manager.save(Order, { id: 2, ...taken }, { transaction: false }),
  insert: ({ manager }) => manager.getRepository(Order).insert({ customer: 1 }),
  update: ({ manager }) => manager.getRepository(Order).update(2, taken),
  "update that no rule judges": ({ manager }) => manager.update(Order, 2, { note: "taken" }),
  upsert: ({ manager }) => manager.upsert(Order, { customer: 2, ...taken }, ["customer"]),
  "builder with a transaction": ({ manager }) =>
    manager.createQueryBuilder().useTransaction(true).update(Order).set(taken).where({ id: 2 }).execute(),
  transition: ({ guard }) => guard.machine(Order, "status").transition(2, "paid", { set: { note: "taken" } }),
  transitionMany: ({ guard }) =>
    guard.machine(Order, "status").transitionMany({ id: 2 }, "paid", { set: { note: "taken" } }),
  "save in a transaction": ({ manager }) => manager.transaction((inner) => inner.save(Order, { id: 2, ...taken })),
};

async function theApplication(write: () => Promise<unknown>) {
  await write();
}

/** The error of a write, with no more frames than Node keeps by default. */
async function errorOf(write: () => Promise<unknown>): Promise<Error> {
  const { stackTraceLimit } = Error;
  Error.stackTraceLimit = 10;
  try {
    await theApplication(write);
  } catch (error) {
    return error as Error;
  } finally {
    Error.stackTraceLimit = stackTraceLimit;
  }
  return expect.unreachable("The write succeeded");
}

eachBackend("the stack of an error", (lab) => {
  test.each(["enforce", "report"] as const)("shows the caller once on every write path, in %s mode", async (mode) => {
    const db = await lab.open([Order], mode === "report" ? { mode, onViolation: () => undefined } : {});
    await db.sql("INSERT INTO orders (customer, note) VALUES (1, 'taken'), (2, NULL), (3, NULL)");
    await db.sql("CREATE UNIQUE INDEX one_customer ON orders (customer)");
    await db.sql("CREATE UNIQUE INDEX one_note ON orders (note)");
    const found: Record<string, unknown> = {};
    for (const [name, write] of Object.entries(writes)) {
      const error = await errorOf(() => write(db));
      found[name] = [error.name, error.stack!.split("theApplication").length - 1];
    }
    expect(found).toEqual(Object.fromEntries(Object.keys(writes).map((name) => [name, ["QueryFailedError", 1]])));
  });

  test("is the driver's for a value that it cannot bind, even if it throws a string as sql.js does", async ({
    skip,
  }) => {
    const db = await lab.open([Order]);
    skip(db.dataSource.options.type !== "sqljs", "Only sql.js throws strings");
    await seedOrders(db, 1);
    const note = { an: "object" } as never;
    for (const write of [
      () => db.manager.save(Order, { note }),
      () => db.manager.save(Order, { id: 1, note }),
      () => db.manager.insert(Order, { note }),
      () => db.manager.update(Order, 1, { status: "paid", note }),
      () => db.guard.machine(Order, "status").transition(1, "paid", { set: { note } }),
    ]) {
      const error = await errorOf(write);
      expect([error.name, error.message]).toEqual(["QueryFailedError", expect.stringContaining("tried to bind")]);
      expect(error.stack).toContain("theApplication");
    }
    expect(await db.manager.find(Order)).toMatchObject([{ id: 1, status: "pending", note: null }]);
  });

  test("shows the caller of a write that is refused", async () => {
    const db = await lab.open([Order]);
    await seedOrders(db, 1);
    const error = await errorOf(() => db.manager.save(Order, { id: 1, status: "shipped" }));
    expect([error.name, error.stack]).toEqual(["InvalidModelError", expect.stringContaining("theApplication")]);
  });
});
