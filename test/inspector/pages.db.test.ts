import { defineTransitions, ModelStateGraph, Transitions, withContext } from "model-state-graph";
import { createInspector } from "model-state-graph/inspector";
import { createThreads, Decision, defineFlow, receive, runChild } from "model-state-graph/threads";
import {
  ChildEntity,
  Column,
  DeleteDateColumn,
  Entity,
  EntitySchema,
  PrimaryGeneratedColumn,
  TableInheritance,
} from "typeorm";
import { afterAll, beforeAll, expect, test } from "vitest";
import { plainSql } from "../support/databases";
import { eachBackend } from "../support/each-backend";
import { rule } from "../support/outcomes";
import { readerAt, words } from "./reader";
import { openShop, serve } from "./site";

eachBackend("the inspector's pages", (lab) => {
  let shop: Awaited<ReturnType<typeof openShop>>;
  const servers: { close(): void }[] = [];
  beforeAll(async () => {
    shop = await openShop((options) => lab.source(options, true));
  });
  afterAll(() => servers.forEach((server) => server.close()));

  async function reader(options = {}, dataSource = shop.dataSource) {
    const server = await serve(createInspector(dataSource, { authorize: () => true, cacheMs: 0, ...options }));
    servers.push(server);
    return readerAt(server.url);
  }
  test("a row's timeline has its field changes among its moves, page by page, redacted and by tenant", async () => {
    const Note = new EntitySchema<any>({
      name: "Note",
      columns: {
        id: { type: "int", primary: true },
        owner: { type: "varchar" },
        text: { type: "varchar", default: "<b>" },
        pin: { type: "int", default: 4321, select: false },
        card: { type: "varchar", default: "4111" },
        status: { type: "varchar", default: "open" },
      },
    });
    const graph = defineTransitions({ initial: "open", transitions: { open: ["shut"], shut: ["open"] } });
    const models = [ModelStateGraph.for(Note).addTransitions("status", graph).addAudited()];
    const { dataSource, manager } = await lab.open([Note], {
      models,
      tenantField: "owner",
      source: { dropSchema: false, entityPrefix: "audited_" },
    });
    await withContext({ tenant: "acme", actor: { id: "ann" } }, async () => {
      await manager.insert(Note, { id: 1 });
      for (let at = 1; at <= 60; at++)
        await manager.update(Note, 1, at % 3 === 0 ? { status: at % 2 ? "shut" : "open" } : { text: `v${at}` });
    });
    const redact = (value, { key }) => (key === "card" ? undefined : value);
    const get = await reader({ tenant: "acme", redact }, dataSource);
    const query = "?view=row&graph=Note.status&id=1";
    const text = (await everyPage(get, query, (page) => [page.card("Timeline")])).join(" ");
    const edits = Array.from({ length: 60 }, (_, at) => 60 - at).filter((at) => at % 3 !== 0);
    expect([...text.matchAll(/changed text \S+ → v(\d+)/g)].map(([, at]) => Number(at))).toEqual(edits);
    expect(text.match(/(open|shut|created) → (open|shut)/g)).toHaveLength(21);
    expect(text).toMatch(/set text <b> set pin hidden set card hidden ann/);
    expect(text).not.toMatch(/4321|4111|changed status/);
    await (
      await reader({ tenant: "globex" }, dataSource)
    )(query, 404);
  });

  async function everyPage(get, query, itemsOf) {
    const items: unknown[] = [];
    for (let next = query; next;) {
      const page = await get(next);
      items.push(...itemsOf(page));
      next = page.next;
    }
    return items;
  }
  const ROW = "?view=row&graph=Order.status&id=";
  const GRAPH = "?view=graph&graph=Order.status";

  test("count rows by state and moves by edge, with aliases and unknown values", async () => {
    const sql = plainSql(shop.dataSource, lab.kind);
    await sql("UPDATE orders SET status = 'DRAFT' WHERE id = 3");
    await sql("UPDATE orders SET status = 'on_hold' WHERE id = 4");
    const get = await reader();
    const page = await get(GRAPH);
    expect(page.card("States")).toContain("draft 27 review 2 paid 0 lost 0 on_hold unknown 1");
    expect(page.card("Edges")).toContain(
      "draft → review submit 2 review → paid pay NeedsManager 0 review → lost after 2 d 0",
    );
    expect((await get("?view=rows&graph=Order.status&state=on_hold")).links("row")).toEqual(["4"]);
    expect((await get(`${ROW}4`)).card("Actions")).toContain("does not know this state");
    await sql("UPDATE orders SET status = 'draft' WHERE id = 4");
  });

  test("page through rows and work, each item once", async () => {
    const get = await reader();
    const ids = await everyPage(get, "?view=rows&graph=Order.status&state=draft", (page) => page.links("row"));
    expect(ids).toEqual(Array.from({ length: 28 }, (_, at) => String(30 - at)));
    expect(await everyPage(get, "?view=work", (page) => page.links("row"))).toEqual(ids.toReversed());
    expect((await get("?view=work&status=scheduled")).links("row")).toEqual(["1", "2"]);
    expect((await get("?view=work&status=held")).text).toContain("Nothing is held");
    expect((await get("?view=work&status=dead")).text).toMatch(/receipt .* Order 1 dead .* Mailbox full/);
  });

  test("list a message that waits behind another as held, and not as due", async () => {
    const get = await reader();
    await shop.machine.fire(6, "submit");
    expect((await get("?view=work&status=held")).card("Held work")).toMatch(/Details receipt .* Order 6 held/);
    expect((await everyPage(get, "?view=work", (page) => [page.text])).join()).not.toContain("receipt");
    await shop.guard.withoutRules("Submitted by mistake", () =>
      shop.dataSource.manager.update(shop.Order, 6, { status: "draft" }),
    );
    expect((await get(`${ROW}6`)).card("Timeline")).toContain("review → draft forced Submitted by mistake");
    expect((await get(GRAPH)).card("Edges")).toContain("review → draft not an edge 1");
  });

  test("say why a row is stuck", async () => {
    const page = await (await reader())(`${ROW}1`);
    expect(page.text).toContain("1 of 3 actions is refused");
    expect(page.card("Actions")).toContain("pay → paid refused Ask a manager forbidden · NeedsManager → lost allowed");
    expect(page.card("Timeline")).toMatch(/draft → review acme-ann By phone via web .* created → draft/);
    expect(page.card("Timers and messages")).toMatch(/review → lost timer .* scheduled due in 1 d/);
    expect(page.card("Timers and messages")).toContain("Mailbox full");
    expect(page.links("thread")).toContain(shop.stuck[0]);
    expect(page.html).not.toContain("hunter2");

    const asBoss = await reader({ context: () => ({ actor: { id: "boss" } }) });
    expect((await asBoss(`${ROW}1`)).card("Actions")).toMatch(/for boss .* pay → paid allowed/);
  });

  test("show threads, their errors, questions and changes", async () => {
    const get = await reader();
    expect((await get("?view=threads&flow=chat&status=waiting")).links("thread")).toEqual(["globex-chat", "acme-chat"]);
    expect((await get("?view=threads&status=failed")).links("thread")).toEqual(shop.stuck.toReversed());
    expect((await get("?view=threads&flow=chat&status=failed")).text).toContain("No thread matches");
    expect((await get("?view=flow&flow=approval")).text).toContain("failed 2");

    const failed = await get(`?view=thread&id=${shop.stuck[0]}`);
    expect(failed.card("Error")).toContain("The bank is down");
    expect(failed.card("Checkpoints")).toMatch(/draft → review .*score low/);
    expect(failed.html).toContain('class="node failed"><title>review<');
    const asking = await get("?view=thread&id=acme-chat");
    expect(asking.card("Open questions")).toContain("Refund it?");
    expect(asking.card("Checkpoints")).toContain('look notes added found it card {number: "4111", brand: "visa"}');
    expect(asking.html).toContain('class="node current"><title>ask<');
  });

  test("show a tenant nothing of another's, also from the cache", async () => {
    let tenant = "acme";
    const get = await reader({ tenant: () => tenant, cacheMs: 60_000 });
    expect((await get(GRAPH)).card("States")).toContain("draft 28 review 1");
    tenant = "globex";
    expect((await get(GRAPH)).card("States")).toContain("draft 0 review 1");
    expect((await get(GRAPH)).card("Edges")).toContain("submit 1");
    expect((await get("?view=rows&graph=Order.status")).links("row")).toEqual(["2"]);
    expect((await get("?view=threads")).links("thread")).toEqual(["globex-chat", shop.stuck[1]]);
    expect((await get("?view=flow&flow=chat")).text).toContain("1 thread ,");
    expect((await get("?view=work")).text).toContain("Nothing is due");
    expect((await get("?view=work&status=dead")).links("row")).toEqual(["2"]);
    expect((await get(`${ROW}2`)).card("Timeline")).toContain("globex-ann");
    expect((await get(`${ROW}1`, 404)).text).not.toContain("acme");
    await get("?view=thread&id=acme-chat", 404);

    const blind = await reader({ tenant: "acme", tenantField: "shopId" });
    expect((await blind(`${ROW}1`, 404)).text).toContain("Set tenantField");
    expect((await blind("?view=rows&graph=Order.status")).links("row")).toEqual([]);
  });

  test("put every value through redact", async () => {
    const pages = [
      `${ROW}1`,
      "?view=rows&graph=Order.status&state=review",
      "?view=thread&id=acme-chat",
      `?view=thread&id=${shop.stuck[0]}`,
      "?view=work&status=dead",
    ];
    const secrets = [
      "acme note",
      "acme-ann",
      "By phone",
      "via web",
      "Ask a manager",
      "Mailbox full",
      "bank is down",
      "Refund it?",
      "found it",
      "4111",
      "till",
      "score low",
    ];
    const read = async (get) => (await Promise.all(pages.map((page) => get(page)))).map(({ text }) => text).join();
    const [open, hidden] = [await read(await reader()), await read(await reader({ redact: () => undefined }))];
    expect(secrets.filter((secret) => open.includes(secret))).toEqual(secrets);
    expect(secrets.filter((secret) => hidden.includes(secret))).toEqual([]);

    const redact = (value, { path, source }) => (source === "chat" && path.join() === "card,number" ? "****" : value);
    expect(await read(await reader({ redact }))).toContain('{number: "****", brand: "visa"}');
  });

  test("answer wrong addresses with a page that says so", async () => {
    const get = await reader();
    for (const id of ["99", "1abc", "", "%00", "9".repeat(30), "1%20OR%201=1"]) await get(ROW + id, 404);
    for (const query of ["?view=constructor", "?view=thread&id=%00", "?view=flow", "?view=rows&graph=%"])
      await get(query, 404);
    for (const query of ["?view=threads&status=x", "?view=threads&after=x", "?view=work&after=1", `${ROW}1&before=x`])
      await get(query, 400);
    await get(`?view=threads&after=${"9".repeat(15)}_x`, 400);
    for (const query of [
      "?view=rows&graph=Order.status&state=%00",
      "?view=threads&flow=%00&state=%00",
      "?view=threads&flow=&state=",
      `?view=threads&flow=${"x".repeat(300)}&after=${"9".repeat(14)}_x`,
      `?view=work&after=${"9".repeat(15)}_${"9".repeat(15)}-a`,
      `${ROW}1&work=${"9".repeat(15)}-a&before=${"9".repeat(15)}`,
      `${ROW}%20%231%20`,
    ])
      await get(query);
    expect((await get("?view=graph&graph=Order.stats", 404)).text).toContain("Did you mean 'Order.status'?");
  });

  test("page through timelines, threads and checkpoints, and keep a deleted row's timeline", async () => {
    const get = await reader();
    await shop.machine.fire(5, "submit");
    for (let turn = 0; turn < 26; turn++) {
      await withContext({ reason: `turn-${turn}` }, () => shop.machine.transition(5, "review"));
      await shop.chat.updateState({ configurable: { thread_id: "globex-chat" } }, { notes: [`turn-${turn}`] }, "look");
      await shop.threads.start("chat", { id: `turn-${turn}`, input: {} });
    }
    const turns = Array.from({ length: 26 }, (_, at) => `turn-${25 - at}`);
    const turnsIn = (name) => (page) => page.card(name).match(/turn-\d+/g) ?? [];
    expect(await everyPage(get, "?view=thread&id=globex-chat", turnsIn("Checkpoints"))).toEqual(turns);
    const ready = await everyPage(get, "?view=threads&status=ready", turnsIn("Threads"));
    expect([ready.length, new Set(ready)]).toEqual([26, new Set(turns)]);
    await shop.dataSource.manager.delete(shop.Order, 5);
    expect((await get(`${ROW}5`)).text).toContain("has been deleted");
    const first = await get(`${ROW}5`);
    expect([first, await get(first.next!)].flatMap(turnsIn("Timeline"))).toEqual(turns);
  });

  test("serve composite keys, embedded fields and numeric states, with no history, threads or workers", async () => {
    await lab.close(true);
    const Seat = new EntitySchema<any>({
      name: "Seat",
      embeddeds: { guest: { schema: new EntitySchema({ name: "Guest", columns: { email: { type: "varchar" } } }) } },
      columns: {
        hall: { type: "varchar", primary: true },
        place: { type: "int", primary: true },
        state: { type: "int" },
      },
    });
    const graph = defineTransitions({ initial: 0, transitions: { 0: [1], 1: [] } });
    const rules = [{ to: 1 as const, rule: { validate: () => Promise.reject(new TypeError("No such service")) } }];
    const models = [ModelStateGraph.for(Seat).addTransitions("state", graph, { rules })];
    const { dataSource, manager } = await lab.open([Seat], { models, history: false });
    const get = await reader({ redact: (value, { key }) => (key === "email" ? undefined : value) }, dataSource);
    expect((await get("?view=graph&graph=Seat.state")).text).toMatch(/There are no rows yet.*Traffic needs history/);
    await manager.save(
      Seat,
      Array.from({ length: 26 }, (_, place) => ({ hall: "a&b", place, state: 0, guest: { email: "ann@example.com" } })),
    );

    const ids = await everyPage(get, "?view=rows&graph=Seat.state&state=0", (page) => page.links("row"));
    expect(new Set(ids).size).toBe(26);
    expect((await get("?view=rows&graph=Seat.state&state=free")).links("row")).toEqual([]);
    expect((await get(`?view=row&graph=Seat.state&id=${ids[0] as string}`)).card("Fields")).toContain(
      "hall a&b place 25",
    );
    expect((await get("?view=row&graph=Seat.state&id=a%26b,+7")).text).toMatch(
      /A rule failed No such service.*History is off/,
    );
    expect((await get("?view=row&graph=Seat.state&id=a%26b,7")).text).toContain("guest {email: hidden}");
    expect((await get("?view=rows&graph=Seat.state")).text).not.toContain("ann@");
    expect((await get("?view=threads")).text).toContain("Call createThreads");
    expect((await get("?view=work")).text).toContain("Call createWorkers");
  });

  test("serve UUID keys, enums, numeric tenants, soft deletes and classes that share a table", async () => {
    const graph = defineTransitions({ initial: "open", transitions: { open: ["closed"], closed: [] } });
    const longer = defineTransitions({ initial: "open", transitions: { open: ["fixed"], fixed: [] } });
    @Entity()
    @TableInheritance({ column: { type: "varchar", name: "kind" } })
    class Ticket {
      @PrimaryGeneratedColumn("uuid") id!: string;
      @Column("int") tenantId!: number;
      @Column("simple-enum", { enum: ["open", "closed", "fixed"], default: "open" }) @Transitions(graph) state!: string;
      @DeleteDateColumn({ type: Date as any }) deletedAt!: Date;
    }
    @ChildEntity()
    class Question extends Ticket {}
    @ChildEntity()
    class Bug extends Ticket {}
    const rules = [{ to: "fixed", rule: rule("foreign", ({ tenantId }, { context }) => tenantId !== context.tenant) }];
    const models = [ModelStateGraph.for(Bug).addTransitions("state", longer, { rules } as any)];
    const { dataSource, manager } = await lab.open([Ticket, Question, Bug], { models });
    const save = (type: typeof Ticket, tenantId: number) => manager.save(manager.create(type, { tenantId }));
    const [bug, gone, other] = [await save(Bug, 0), await save(Question, 0), await save(Question, 8)];
    await manager.softRemove(gone);

    let tenant: unknown = 0;
    const get = await reader({ tenant: () => tenant }, dataSource);
    expect((await get("")).text.match(/\w+\.state/g)!.sort()).toEqual(["Bug.state", "Ticket.state"]);
    expect((await get("?view=rows&graph=Ticket.state&state=open")).links("row")).toEqual([bug.id]);
    expect((await get("?view=rows&graph=Ticket.state&state=lost")).links("row")).toEqual([]);
    expect((await get(`?view=row&graph=Ticket.state&id=${bug.id}`)).card("Actions")).toContain("→ fixed allowed");
    for (const id of [gone.id, other.id, "7"]) await get(`?view=row&graph=Ticket.state&id=${id}`, 404);
    tenant = "acme";
    expect((await get("?view=rows&graph=Ticket.state")).links("row")).toEqual([]);
  });
});

eachBackend("the page of a thread that waits", (lab) => {
  test("shows what for, its unread messages, and its parent and children", async () => {
    const graph = defineTransitions({ initial: "open", transitions: { open: ["done"], done: [] } });
    const flowOf = (name, wait) =>
      defineFlow({ name, graph, nodes: { open: () => wait().then(() => new Decision("done")) } });
    const approval = flowOf("approval", () => receive(["<yes>", "no"], { timeoutMs: 60_000 }));
    const claim = flowOf("claim", () => Promise.all([1, 2].map((key) => runChild(approval, { key }))));
    const dataSource = lab.source({ synchronize: true, dropSchema: true });
    const threads = createThreads(dataSource, { flows: [claim, approval], inbox: true });
    await dataSource.initialize();
    const { id } = await threads.run((await threads.start(claim)).id);
    const [child] = await threads.list({ parent: id });
    await threads.deliver(child!.id, "note", { text: "<b>", pin: "secret-pin" });

    const redact = (value, { path }) => (path.join() === "message,pin" ? "hidden" : value);
    const server = await serve(createInspector(dataSource, { authorize: () => true, redact }));
    const read = async (thread: string) => (await fetch(`${server.url}/?view=thread&id=${thread}`)).text();
    const [ofParent, ofChild] = await Promise.all([read(id), read(child!.id)]).finally(() => server.close());
    expect(words(ofParent)).toContain("It is waiting for 2 children.");
    expect(words(ofParent)).toContain(`${child!.id} approval open waiting`);
    expect(words(ofChild)).toContain("It is waiting for the message <yes> or no , or for its time limit.");
    expect(words(ofChild)).toMatch(new RegExp(`Unread messages .* note .*<b>.*hidden.* Parent ${id}`));
    expect(ofChild).not.toMatch(/<yes>|secret-pin/);
  });
});
