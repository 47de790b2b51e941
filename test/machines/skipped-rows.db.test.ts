import { WriteConflictError } from "model-state-graph";
import { expect, test } from "vitest";
import { eachBackend } from "../support/each-backend";
import type { Lab } from "../support/each-backend";
import { Note, Order, seedOrders } from "../support/shop";

/** The trigger runs `body` in place of each update of order 1. */
async function open(lab: Lab, body = "") {
  const opened = await lab.open([Order, Note]);
  await seedOrders(opened, 2);
  const { sql, guard } = opened;
  if (lab.options.type === "postgres") {
    await sql(
      `CREATE OR REPLACE FUNCTION skip() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN ${body} RETURN NULL; END $$`,
    );
    await sql(`CREATE TRIGGER skip BEFORE UPDATE ON orders FOR EACH ROW
      WHEN (OLD.id = 1 AND pg_trigger_depth() = 0) EXECUTE FUNCTION skip()`);
  } else
    await sql(`CREATE TRIGGER skip BEFORE UPDATE ON orders WHEN OLD.id = 1 BEGIN ${body} SELECT RAISE(IGNORE); END`);
  return { ...opened, machine: guard.machine(Order, "status") };
}

const STATES = "SELECT status FROM orders ORDER BY id";
const MESSAGE = "A database trigger has kept Order 1 from moving to 'paid'. It is still in 'pending'.";

eachBackend(
  "a transition that a trigger skips",
  (lab) => {
    test("is a conflict, with or without a lock, and is not recorded", async () => {
      const { dataSource, machine, column } = await open(lab);
      const error = await machine.transition(1, "paid").catch((thrown: unknown) => thrown);
      expect(error).toBeInstanceOf(WriteConflictError);
      expect(error).toMatchObject({ message: MESSAGE, entityId: 1, fields: ["status"] });
      await expect(dataSource.transaction((manager) => machine.transition(1, "paid", { manager }))).rejects.toThrow(
        MESSAGE,
      );
      expect(await machine.tryTransition(1, "paid")).toMatchObject({ outcome: "conflict" });
      expect((await machine.transition(2, "paid")).outcome).toBe("applied");
      expect([await column(STATES), await machine.history(1)]).toEqual([["pending", "paid"], []]);
    });

    test("stops a batch, rather than count the row as moved", async () => {
      const { machine, column } = await open(lab);
      await expect(machine.transitionMany({ status: "pending" }, "paid")).rejects.toThrow(MESSAGE);
      expect([await column(STATES), await machine.history(1)]).toEqual([["pending", "pending"], []]);
    });

    test("is applied if the trigger has made the move itself", async () => {
      const { dataSource, machine, column } = await open(lab, "UPDATE orders SET status = NEW.status WHERE id = 1;");
      const { outcome } = await dataSource.transaction((manager) => machine.transition(1, "paid", { manager }));
      expect([outcome, await column(STATES)]).toEqual(["applied", ["paid", "pending"]]);
      expect(await machine.history(1)).toMatchObject([{ from: "pending", to: "paid" }]);
    });
  },
  { only: ({ kind }) => kind !== "mariadb" },
);
