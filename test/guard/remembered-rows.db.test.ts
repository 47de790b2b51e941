import { setImmediate, setTimeout as sleep } from "node:timers/promises";
import { defineTransitions, isDirty, ModelStateGraph, withContext } from "model-state-graph";
import pg from "pg";
import { EntitySchema } from "typeorm";
import { expect, test } from "vitest";
import { eachBackend, onPostgres } from "../support/each-backend";
import type { Lab, OpenOptions } from "../support/each-backend";
import { failure, outcomes, refusedCodes, rule, times } from "../support/outcomes";

const graph = defineTransitions({
  initial: "open",
  transitions: { open: ["held", "done"], held: ["open"], done: [] },
  events: { take: { from: "open", to: "done" } },
});

const optional = (type: string, more = {}) => ({ type: type as "int", nullable: true, ...more });
const Note = new EntitySchema<any>({ name: "Note", columns: { id: { type: "int", primary: true } } });
const Parcel = new EntitySchema<any>({
  name: "Parcel",
  tableName: "parcels",
  columns: {
    id: { type: "int", primary: true },
    status: { type: "varchar", default: "open" },
    count: optional("int"),
    serial: optional("bigint"),
    price: optional("numeric"),
    weight: optional("float8"),
    isFragile: optional("boolean"),
    size: optional("enum", { enum: ["small", "large"] }),
    code: optional("uuid"),
    label: optional("text"),
    sender: optional("citext"),
    dueOn: optional("date"),
    packedAt: optional("timestamp"),
    sentAt: optional("timestamptz"),
    details: optional("jsonb"),
    deletedAt: optional("timestamptz", { deleteDate: true }),
  },
  relations: { note: { type: "many-to-one", target: "Note", nullable: true } },
});

const FILLED = {
  count: 1,
  serial: "9007199254740993",
  price: "1.50",
  weight: 0.1,
  isFragile: true,
  size: "small",
  code: "0e2b1f0a-5c0e-4b52-9d0c-3f6a8c7e1d11",
  label: 'a "label", \\ it\'s\n\t\x01\x7f\u2028 é 📦',
  sender: "Depot",
  dueOn: "2030-01-02",
  packedAt: new Date("2030-01-02T03:04:05.678Z"),
  sentAt: new Date("1969-01-02T03:04:05.678Z"),
  note: { id: 1 },
};

/** Parcel 1 is saved first, which is when the guard learns that it may take a snapshot for the row. */
async function open(lab: Lab, breaks: (parcel: any) => unknown = () => false, options: OpenOptions = {}) {
  const [seen, log]: [any[], [string, unknown[]][]] = [[], []];
  const watching = rule("edge", (parcel) => (seen.push({ ...parcel }), breaks(parcel)));
  const model = ModelStateGraph.for(Parcel).addTransitions("status", graph, {
    rules: [{ to: ["held", "done"], rule: watching }],
    events: { take: { set: ({ entity }) => ({ count: entity.count - 1 }) } },
  });
  const opened = await lab.open([Parcel, Note], { ...options, models: [model] });
  const { dataSource, manager, guard } = opened;
  await manager.insert(Note, [{ id: 1 }, { id: 2 }]);
  await manager.insert(
    Parcel,
    times(4, (at) => ({ id: at + 1, ...FILLED })),
  );
  const machine = guard.machine(Parcel, "status");
  const load = (id = 2) => manager.findOneByOrFail(Parcel, { id });
  const ways = {
    save: (parcel: any, status = "held") => manager.save(Parcel, Object.assign(parcel, { status })),
    transition: (parcel: any, status = "held") => machine.transition(parcel, status),
  };
  dataSource.logger.logQuery = (sql, parameters) => void log.push([sql, (parameters ?? []) as unknown[]]);
  /** The first word of each statement. */
  const sent = async (work: () => Promise<unknown>) => {
    log.length = seen.length = 0;
    await work();
    return log.map(([sql]) => sql.split(" ")[0]).join(" ");
  };
  const learn = async () => ways.save(await load(1));
  return { ...opened, machine, load, ways, sent, seen, log, learn };
}

for (const way of ["save", "transition"] as const) {
  eachBackend(
    `a ${way} of a loaded row`,
    (lab) => {
      test("takes one statement after the table's first, and its log shows no other column's text", async () => {
        const { machine, load, ways, sent, seen, log, sql } = await open(lab);
        await sql(`UPDATE parcels SET "packedAt" = "packedAt" + '999 microseconds'`);
        const [first, second] = [await load(1), await load(2)];
        expect(await sent(() => ways[way](first))).toBe("SELECT WITH");
        const [asRead] = seen;
        expect(await sent(() => ways[way](second))).toBe("WITH");
        expect(seen).toEqual([{ ...asRead, id: 2 }]);
        expect(JSON.stringify(log)).not.toContain("Depot");
        expect(await sent(() => ways[way](second, "open"))).toBe("WITH");
        expect([isDirty(second), await load()]).toEqual([false, second]);
        expect((await machine.history(2)).map(({ to }) => to)).toEqual(["open", "held", "open"]);
      });

      test.each([
        ["count", "2"],
        ["count", "NULL"],
        ["serial", "9007199254740992"],
        ["price", "1.5"],
        ["weight", "0.10000000000000002"],
        ["isFragile", "false"],
        ["size", "'large'"],
        ["code", "gen_random_uuid()"],
        ["label", "label || ' '"],
        ["sender", "'DEPOT'"],
        ["dueOn", "'2030-01-03'"],
        ["packedAt", `"packedAt" + '1 millisecond'`],
        ["sentAt", `"sentAt" - interval '1 microsecond'`],
        ["sentAt", "NULL"],
        ["details", "'{}'"],
        ["noteId", "2"],
      ])("is judged on the stored row if a rival has set %s to %s", async (column, value) => {
        const { load, ways, sent, seen, sql, learn } = await open(lab);
        await learn();
        const parcel = await load();
        await sql(`UPDATE parcels SET "${column}" = ${value} WHERE id = 2`);
        expect(await sent(() => ways[way](parcel))).toMatch(/^WITH SELECT /);
        expect(seen.at(-1)).toEqual({ ...(await load()), status: "held", note: { id: column === "noteId" ? 2 : 1 } });
      });

      test("goes by the stored row, whatever the rules make of a stale copy", async () => {
        const { machine, load, ways, sql, learn, column } = await open(lab, ({ count }) => {
          if (count === 13) throw new Error("Unlucky");
          return count === 0;
        });
        await sql("UPDATE parcels SET count = 0 WHERE id = 3");
        await sql("UPDATE parcels SET count = 13 WHERE id = 4");
        const [spoilt, refused, thrown] = [await load(2), await load(3), await load(4)];
        await sql("UPDATE parcels SET count = CASE id WHEN 2 THEN 0 ELSE 1 END");
        const trusting = async (write: () => Promise<unknown>) => {
          await learn();
          await ways.save(await load(1), "open");
          return write();
        };
        expect(await refusedCodes(trusting(() => ways[way](spoilt)))).toEqual(["edge"]);
        await trusting(() => ways[way](refused));
        await trusting(() => ways[way](thrown));
        expect(await column("SELECT status FROM parcels WHERE id > 1 ORDER BY id")).toEqual(["open", "held", "held"]);
        expect(await machine.history(2)).toHaveLength(1);
      });

      test("runs the rules once if they refuse a copy that is current", async () => {
        const { load, ways, sent, seen, learn } = await open(lab, ({ id }) => {
          if (id === 3) throw new Error("Unlucky");
          return id === 2;
        });
        await learn();
        const [refused, thrown] = [await load(2), await load(3)];
        expect(await sent(async () => expect(await refusedCodes(ways[way](refused))).toEqual(["edge"]))).toBe("SELECT");
        expect(seen).toHaveLength(1);
        expect(await sent(() => expect(ways[way](thrown)).rejects.toThrow("Unlucky"))).toBe("SELECT");
        expect(seen).toHaveLength(1);
      });

      test("of eight racing copies moves the row once", async () => {
        const { machine, load, ways, learn } = await open(lab);
        await learn();
        const copies = await Promise.all(times(8, () => load()));
        const ended = await outcomes(copies.map((copy, at) => ways[way](copy, at % 2 ? "held" : "done")));
        expect(ended).toEqual(way === "save" ? { ok: 1, WriteConflictError: 7 } : { ok: 4, InvalidModelError: 4 });
        expect(await machine.history(2)).toMatchObject([{ to: "open" }, { to: (await load()).status }]);
      });

      test.each([
        ["BEFORE UPDATE ON parcels FOR EACH ROW", "SELECT WITH"],
        ["AFTER UPDATE ON parcels FOR EACH STATEMENT", "SELECT WITH"],
        ["AFTER UPDATE ON parcels FOR EACH ROW", "WITH"],
        ["BEFORE INSERT ON parcels FOR EACH ROW", "WITH"],
      ])("under a trigger %s sends %s", async (when, statements) => {
        const { load, ways, sent, sql, learn } = await open(lab);
        await sql("CREATE OR REPLACE FUNCTION pass() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RETURN NEW; END $$");
        await sql(`CREATE TRIGGER pass ${when} EXECUTE FUNCTION pass()`);
        await learn();
        const parcel = await load();
        expect(await sent(() => ways[way](parcel))).toBe(statements);
      });

      test("reads the row first where a type parser makes other values of it", async () => {
        const getTypeParser = (type: number, format: any) =>
          type === pg.types.builtins.TEXT ? (text: string) => text.trim() : pg.types.getTypeParser(type, format);
        const { load, ways, sent, sql, learn } = await open(lab, undefined, {
          source: { extra: { types: { getTypeParser } } },
        });
        await sql("UPDATE parcels SET label = ' padded '");
        await learn();
        const parcel = await load();
        expect(await sent(() => ways[way](parcel))).toBe("SELECT WITH");
      });

      test("reads the row first for a copy that lacks a column, or holds JSON", async () => {
        const { manager, load, ways, sent, seen, sql, learn } = await open(lab);
        await learn();
        await sql(`UPDATE parcels SET details = '{"tags": []}' WHERE id = 3`);
        const part = await manager.findOneOrFail(Parcel, { where: { id: 2 }, select: { id: true, status: true } });
        for (const parcel of [part, await load(3)]) {
          expect(await sent(() => ways[way](parcel))).toBe("SELECT WITH");
          expect(seen).toMatchObject([{ sender: "Depot" }]);
        }
      });

      test("does not write a row that is another tenant's", async () => {
        const { load, ways, sql, learn, column } = await open(lab, undefined, { tenantField: "count" });
        await learn();
        const [given, others] = [await load(2), await load(3)];
        await sql("UPDATE parcels SET count = 2 WHERE id = 2");
        const name = way === "save" ? "InvalidModelError" : "RowNotFoundError";
        expect((await failure(withContext({ tenant: 2 }, () => ways[way](others)))).name).toBe(name);
        await ways.save(await load(1), "open");
        expect((await failure(withContext({ tenant: 1 }, () => ways[way](given)))).name).toBe(name);
        expect(await column("SELECT DISTINCT status FROM parcels")).toEqual(["open"]);
      });
    },
    onPostgres,
  );
}

eachBackend(
  "a write that does not read its row",
  (lab) => {
    test("takes the edits that are made before it is awaited", async () => {
      const { load, ways, learn } = await open(lab);
      await learn();
      const parcel = await load();
      const saving = ways.save(parcel);
      parcel.status = "done";
      await saving;
      expect([isDirty(parcel), (await load()).status]).toEqual([false, "done"]);
    });

    test("keeps an edit that sets a field back while it is under way", async () => {
      const { manager, load, learn } = await open(lab);
      await learn();
      const parcel = Object.assign(await load(), { count: 2 });
      const saving = manager.save(Parcel, parcel);
      await setImmediate();
      parcel.count = 1;
      await saving;
      expect([parcel.count, isDirty(parcel, "count"), (await load()).count]).toEqual([1, true, 2]);
      await manager.save(Parcel, parcel);
      expect([parcel.count, (await load()).count]).toEqual([1, 1]);
    });

    test("is not overtaken by a later save of its entity", async () => {
      const { dataSource, manager, load, learn } = await open(lab);
      await learn();
      const parcel = Object.assign(await load(), { count: 2 });
      const saves = await dataSource.transaction(async (rival) => {
        await rival.query("SELECT 1 FROM parcels FOR UPDATE");
        const first = manager.save(Parcel, parcel);
        await load();
        const second = manager.save(Parcel, Object.assign(parcel, { count: 1 }));
        await sleep(50);
        return [first, second];
      });
      await Promise.all(saves);
      expect([parcel.count, isDirty(parcel), (await load()).count]).toEqual([1, false, 1]);
    });

    test("lets a handler save the same entity after the commit", async () => {
      const { manager, machine, load, ways, learn } = await open(lab);
      await learn();
      const parcel = await load();
      machine.afterCommit({ to: "held" }, () => manager.save(Parcel, Object.assign(parcel, { count: 7 })));
      await ways.save(parcel);
      expect(await load()).toMatchObject({ status: "held", count: 7 });
    });

    test("is not refused for a value that an event has made of a stale copy", async () => {
      const { machine, load, sql, learn } = await open(lab);
      await sql("CREATE DOMAIN stock AS int CHECK (VALUE > 0)");
      await sql("ALTER TABLE parcels ALTER count TYPE stock");
      await learn();
      const [stale, current] = [await load(2), await load(3)];
      expect((await failure(machine.fire(current, "take"))).message).toContain("domain stock");
      await sql("UPDATE parcels SET count = 5 WHERE id = 2");
      await machine.fire(stale, "take");
      expect(await load()).toMatchObject({ status: "done", count: 4 });
    });

    test("stays open to other rows after one whose float SQL spells in its own way", async () => {
      const { load, ways, sent, sql, learn } = await open(lab);
      await learn();
      await sql("UPDATE parcels SET weight = 0.00001 WHERE id = 2");
      const [light, other] = [await load(2), await load(3)];
      expect([await sent(() => ways.save(light)), await sent(() => ways.save(other))]).toEqual(["SELECT WITH", "WITH"]);
    });

    test("does not move a row that was soft-deleted after it was loaded", async () => {
      const { manager, load, ways, sql, learn } = await open(lab);
      await learn();
      const gone = await load();
      await sql(`UPDATE parcels SET "deletedAt" = '2030-01-01' WHERE id IN (2, 3)`);
      const knowing = await manager.findOneOrFail(Parcel, { where: { id: 3 }, withDeleted: true });
      for (const parcel of [knowing, gone])
        expect((await failure(ways.transition(parcel))).name).toBe("RowNotFoundError");
    });

    test("does not take a copy's word for a move that is made already, or cannot be", async () => {
      const { machine, load, ways, sql, learn } = await open(lab);
      await learn();
      await sql("UPDATE parcels SET status = CASE id WHEN 2 THEN 'held' ELSE 'done' END WHERE id > 1");
      const copies = [await load(2), await load(3)];
      await sql("UPDATE parcels SET status = 'open'");
      for (const copy of copies) expect((await ways.transition(copy)).outcome).toBe("applied");
      expect((await machine.history(3)).at(-1)).toMatchObject({ from: "open", to: "held" });
    });

    test("moves the row that a copy's key names now", async () => {
      const { load, ways, seen, learn, column } = await open(lab);
      await learn();
      await ways.transition(Object.assign(await load(), { id: 3 }));
      expect(seen.map(({ id }) => id)).toEqual([1, 3]);
      expect(await column("SELECT id FROM parcels WHERE status = 'held' ORDER BY id")).toEqual([1, 3]);
    });

    test("ends once a trigger has been added that skips a row", async () => {
      const { load, ways, sent, sql, learn } = await open(lab);
      await learn();
      await sql(`CREATE OR REPLACE FUNCTION skip() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RETURN NULL; END $$`);
      await sql("CREATE TRIGGER skip BEFORE UPDATE ON parcels FOR EACH ROW WHEN (OLD.id = 2) EXECUTE FUNCTION skip()");
      expect((await failure(ways.transition(await load()))).name).toBe("WriteConflictError");
      const parcel = await load(3);
      expect(await sent(() => ways.save(parcel))).toMatch(/^START .* COMMIT$/);
    });
  },
  onPostgres,
);
