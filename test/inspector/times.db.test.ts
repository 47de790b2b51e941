import { defineTransitions, ModelStateGraph, Transitions, withContext } from "model-state-graph";
import { createInspector } from "model-state-graph/inspector";
import { ChildEntity, Column, Entity, EntitySchema, PrimaryColumn, TableInheritance } from "typeorm";
import { afterEach, expect, test, vi } from "vitest";
import { eachBackend } from "../support/each-backend";

const [MINUTE, HOUR, DAY] = [60_000, 3_600_000, 86_400_000];
const NOW = Date.parse("2026-02-15T12:00:00Z");

const graph = defineTransitions({
  initial: "open",
  transitions: { open: ["held", "done", "open"], held: ["open", "done"], done: [] },
  aliases: { HELD: "held" },
});
const ticket = (name: string) =>
  new EntitySchema<any>({
    name,
    columns: {
      id: { type: "int", primary: true },
      tenant: { type: "int", default: 1 },
      status: { type: "varchar", default: "open" },
    },
  });
const [Ticket, Refund] = [ticket("Ticket"), ticket("Refund")];
const models = [Ticket, Refund].map((entity) => ModelStateGraph.for(entity).addTransitions("status", graph));
const range = (first: number, last: number) => Array.from({ length: last - first + 1 }, (_, at) => first + at);

/** Sets the clock to that long before the page is read. */
const ago = (ms: number) => vi.useFakeTimers({ toFake: ["Date"], now: NOW - ms });
afterEach(() => void vi.useRealTimers());

async function cardOf(dataSource, query = "graph=Ticket.status", options = {}) {
  ago(0);
  let [status, html] = [0, ""];
  const response = { writeHead: (code) => (status = code), end: (body) => (html = body) };
  const inspector = createInspector<any>(dataSource, { authorize: () => true, ...options });
  await inspector({ method: "GET", url: `/?view=graph&${query}` }, response as any);
  const card = /<section [^>]*aria-label="Where time goes"[^]*?<\/section>/.exec(html)?.[0] ?? "";
  const text = card.replace(/<[^>]*>/g, " ").replace(/&#39;/g, "'");
  return { status, card, text: text.replace(/\s+/g, " ") };
}

eachBackend("where time goes", (lab) => {
  test("is the median and 95th percentile of the stays that ended in the period", async () => {
    const { dataSource, manager, guard } = await lab.open([Ticket, Refund], { models });
    ago(100 * DAY);
    await manager.insert(Ticket, { id: 99 });
    ago(40 * DAY);
    await manager.update(Ticket, 99, { status: "HELD" });
    ago(3 * DAY);
    await manager.insert(
      Ticket,
      range(1, 20).map((id) => ({ id })),
    );
    await manager.insert(Refund, { id: 1 });
    for (const id of range(1, 20)) {
      // A self-edge does not begin another stay, and nor does another table's row with that key.
      ago(3 * DAY - id * HOUR + MINUTE);
      await guard.machine(Ticket, "status").transition(id, "open");
      await guard.machine(Refund, "status").transition(1, id % 2 ? "held" : "open");
      ago(3 * DAY - id * HOUR);
      await manager.update(Ticket, id, { status: "done" });
    }
    ago(90 * MINUTE + 5000);
    await manager.update(Ticket, 99, { status: "open" });
    await manager.delete(Ticket, 20);

    const month = await cardOf(dataSource);
    expect(month.text).toContain(
      "open 10 h 19 h 20 Ticket 99 for 1 h 30 min held 39 d 22 h 39 d 22 h 1 No row is waiting",
    );
    expect(month.text).not.toMatch(/sample|done|Left out/i);
    expect(month.card).toContain('href="?view=row&#38;graph=Ticket.status&#38;id=99"');
    expect((await cardOf(dataSource, "graph=Ticket.status&period=all")).text).toContain("open 11 h 20 h 21");
    expect((await cardOf(dataSource, "graph=Ticket.status&period=day")).text).toContain(
      "open none none 0 Ticket 99 for",
    );
    expect((await cardOf(dataSource, "graph=Ticket.status&period=ever")).status).toBe(400);
  });

  test("links to the rows that have waited longest, and tells of what is not on record", async () => {
    const { dataSource, manager, guard, sql } = await lab.open([Ticket, Refund], { models });
    for (const id of [7, 4, 1, 3, 2, 5, 6]) {
      ago([0, 5, 2, 3, 8, 1, 1, 9][id]! * DAY);
      await manager.insert(Ticket, { id });
    }
    await sql("INSERT INTO ticket (id, status) VALUES (8, 'open'), (9, 'open')");
    await sql("UPDATE ticket SET status = 'held' WHERE id = 6");
    ago(HOUR);
    await manager.update(Ticket, [6, 7, 9], { status: "done" });
    const before = (await cardOf(dataSource)).text;
    expect(before).toContain(
      "1 Ticket 4 for 8 d Ticket 1 for 5 d Ticket 3 for 3 d 1 row with no record of entering it held none none 0",
    );
    expect(before).toContain("no record of the start: 2 stays");
    await guard.machine(Ticket, "status").pruneHistory(new Date(NOW - 2 * HOUR));
    expect((await cardOf(dataSource)).text).toMatch(/open none none 0 Ticket 4 for 8 d .* the start: 3 stays/);
  });

  test("shows a tenant only its own", async () => {
    const { dataSource, manager } = await lab.open([Ticket, Refund], { models });
    for (const tenant of [0, 2]) {
      await withContext({ tenant }, async () => {
        ago((5 + tenant) * HOUR);
        await manager.insert(
          Ticket,
          [10, 11].map((id) => ({ id: id + tenant, tenant })),
        );
        ago(HOUR);
        await manager.update(Ticket, 10 + tenant, { status: "done" });
      });
    }
    const seenBy = async (options) => (await cardOf(dataSource, undefined, options)).text;
    expect(await seenBy({ tenant: 0 })).toContain("open 4 h 4 h 1 Ticket 11 for 5 h held");
    expect(await seenBy({ tenant: 2 })).toContain("open 6 h 6 h 1 Ticket 13 for 7 h held");
    expect(await seenBy({ tenant: "acme" })).toContain("open none none 0 No row is waiting held");
    expect(await seenBy({ tenant: 2, tenantField: "absent" })).toBe("");
  });

  test("samples a long history across the whole period and says so, but reads a small table's in full", async () => {
    const { dataSource, manager, sql } = await lab.open([Ticket, Refund], { models });
    ago(50 * DAY);
    await manager.insert(Refund, [{ id: 1 }, { id: 2 }]);
    ago(49 * DAY);
    await manager.update(Refund, 1, { status: "done" });
    await sql("CREATE TABLE numbers (k int)");
    await sql(`INSERT INTO numbers VALUES (${range(0, 99).join("), (")})`);
    // Three waves of 4,000 tickets, which stay open for 1, 2 and 3 hours. The last wave is then held.
    for (const [wave, start] of [40 * DAY, 20 * DAY, 2 * DAY].entries()) {
      const key = `(${wave * 4000} + a.k * 100 + b.k)`;
      const to = wave === 2 ? "held" : "done";
      await sql(`INSERT INTO ticket (id, status) SELECT ${key}, '${to}' FROM numbers a, numbers b WHERE a.k < 40`);
      const rowKey = lab.kind === "mariadb" ? `CONCAT('[', CHAR(34), ${key}, CHAR(34), ']')` : `'["' || ${key} || '"]'`;
      for (const [move, time] of [
        ["TRUE, NULL, 'open'", start],
        [`FALSE, 'open', '${to}'`, start - (wave + 1) * HOUR],
      ] as const) {
        const column = dataSource.getMetadata("StateGraphTransition").findColumnWithPropertyName("createdAt")!;
        await sql(
          `INSERT INTO state_graph_transitions ("tableName", field, "rowKey", "isCreation", "fromState", "toState", forced, "createdAt")
          SELECT 'ticket', 'status', ${rowKey}, ${move}, FALSE, ? FROM numbers a, numbers b WHERE a.k < 40`,
          dataSource.driver.preparePersistentValue(new Date(NOW - time), column),
        );
      }
    }
    // Its key comes after those of all the held.
    await manager.insert(Ticket, { id: 20_000 });
    const textOf = async (query) => (await cardOf(dataSource, query)).text;
    const all = await textOf("graph=Ticket.status&period=all");
    expect(all).toMatch(/Sampled .* open 2 h 3 h 1,000 .* These are a sample/);
    expect(all).toMatch(/Ticket 20000 for 49 d held .* Ticket 8000 for 1 d 21 h/);
    expect(all).toContain("A sample: the 499 rows with the lowest keys");
    expect(await textOf("graph=Ticket.status&period=week")).toContain("open 3 h 3 h 1,000");
    const small = await textOf("graph=Refund.status&period=all");
    expect(small).toMatch(/Measured .* open 1 d 1 d 1 Refund 2 for 50 d .* Deleted rows are left out/);
  });

  test("keeps to a subclass's rows", async () => {
    @Entity("papers")
    @TableInheritance({ column: { type: "varchar", name: "kind" } })
    class Paper {
      @PrimaryColumn("int") id!: number;
      @Column("varchar") @Transitions(graph) status!: string;
    }
    @ChildEntity()
    class Memo extends Paper {}
    const { dataSource, manager } = await lab.open([Paper, Memo]);
    for (const [at, entity] of [Paper, Memo].entries()) {
      ago((9 - at) * HOUR);
      await manager.insert(
        entity,
        [1, 2].map((id) => ({ id: id + 10 * at, status: "open" })),
      );
      ago(HOUR);
      await manager.update(entity, 1 + 10 * at, { status: "done" });
    }
    expect((await cardOf(dataSource, "graph=Paper.status")).text).toContain(
      "open 7 h 8 h 2 Paper 2 for 9 h Paper 12 for 8 h held",
    );
    expect((await cardOf(dataSource, "graph=Memo.status")).text).toContain("open 7 h 7 h 1 Memo 12 for 8 h held");
  });

  test("says that it needs history", async () => {
    const { dataSource } = await lab.open([Ticket, Refund], { models, history: false });
    expect((await cardOf(dataSource)).text).toContain("Times need history.");
  });
});
