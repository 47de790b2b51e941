import { readdirSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { plainSql } from "../support/databases";
import { eachBackend } from "../support/each-backend";
import { runJson, scratch, SHOP } from "./command";

const { folder } = scratch();

eachBackend(
  "the command",
  (lab) => {
    test("audits rows and reports drift, and changes nothing until its migration is run", async () => {
      const plain = await lab.source({}).initialize();
      const sql = plainSql(plain, lab.kind);
      await sql("CREATE TABLE orders (id int PRIMARY KEY, total int NOT NULL, status varchar(255) NOT NULL)");
      await sql("INSERT INTO orders VALUES (1, 5, 'paid'), (2, 0, 'paid'), (3, -1, 'lost'), (4, -2, 'pending')");
      const home = join(folder, lab.kind);
      const source = {
        ...lab.options,
        synchronize: true,
        dropSchema: true,
        migrationsRun: true,
        migrations: [`${home}/*.js`],
      };
      const triggers = (args: string[], graph?: object) =>
        runJson(["triggers", ...args, "-d", SHOP], { shop: { source, graph } });

      const { file } = await triggers([join(home, "order-triggers")]);
      expect(readdirSync(home)).toEqual([expect.stringMatching(/^\d{13}-order-triggers\.js$/)]);
      // This file calls initialize() by itself.
      expect(await runJson(["audit", "--samples", "2", "-d", SHOP], { shop: { source, starts: true } })).toMatchObject({
        code: 1,
        entities: [
          {
            entity: "Order",
            rows: 4,
            invalidRows: 3,
            codes: [
              { code: "not_positive", count: 3, sampleIds: [2, 3] },
              { code: "unknown_state", count: 1, sampleIds: [3] },
            ],
          },
        ],
      });
      expect(await triggers(["--check"])).toEqual({
        code: 1,
        ok: false,
        drift: [{ entityName: "Order", problem: "missing" }],
      });
      await expect(sql("SELECT * FROM note")).rejects.toThrow(/note/);

      const migrator = await lab.source({ migrations: [file] }).initialize();
      expect((await migrator.runMigrations())[0]!.name).toMatch(/^OrderTriggers\d{13}$/);
      await expect(sql("UPDATE orders SET status = 'shipped' WHERE id = 4")).rejects.toThrow("state_graph");
      const changed = { transitions: { pending: ["paid", "cancelled"], paid: [], cancelled: [] } };
      const [same, outdated] = await Promise.all([triggers(["--check"]), triggers(["--check"], changed)]);
      expect([same.code, outdated.code, outdated.drift[0].problem]).toEqual([0, 1, "outdated"]);
      await migrator.undoLastMigration();
      await sql("UPDATE orders SET status = 'shipped' WHERE id = 4");
    });
  },
  { shared: true, only: ({ name }) => name !== "sqlite3" },
);
