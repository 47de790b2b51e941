import { setTimeout as sleep } from "node:timers/promises";
import { createGuard } from "model-state-graph";
import { expect, test } from "vitest";
import { eachBackend, onSqlite } from "../support/each-backend";
import { Note, Order } from "../support/shop";

eachBackend(
  "a runner that was made before the guard and before initialize()",
  (lab) => {
    test("begins a transaction of its own during another caller's save, and its rollback loses no other write", async () => {
      const dataSource = lab.source({ entities: [Order, Note], dropSchema: true, synchronize: true });
      const early = dataSource.createQueryRunner();
      createGuard(dataSource);
      const { manager } = await dataSource.initialize();
      await early.connect();
      const saving = manager.save(Note, { text: "saved" });
      const undoing = (async () => {
        await early.startTransaction();
        await early.query("INSERT INTO notes (text) VALUES ('undone')");
        await sleep(40);
        await early.rollbackTransaction();
      })();
      await sleep(10);
      await Promise.all([saving, undoing, manager.insert(Note, { text: "inserted" })]);
      expect((await manager.find(Note)).map(({ text }) => text).sort()).toEqual(["inserted", "saved"]);
    });
  },
  onSqlite,
);
