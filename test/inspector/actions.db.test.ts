import { BusinessRuleViolationError, createGuard, defineTransitions, ModelStateGraph } from "model-state-graph";
import { createInspector, inspectorEntities } from "model-state-graph/inspector";
import { EntitySchema } from "typeorm";
import { afterAll, beforeAll, beforeEach, expect, onTestFinished, test, vi } from "vitest";
import { z } from "zod";
import { plainSql } from "../support/databases";
import { eachBackend } from "../support/each-backend";
import { CLAIM, DEAD, openDesk, THREAD } from "./desk";
import type { Desk } from "./desk";
import { readerAt } from "./reader";
import { serve } from "./site";

const fire = (id, event) => `?view=action&name=fire&id=${id}&graph=Claim.status&event=${event}`;
const act = (name, id) => `?view=action&name=${name}&id=${id}`;
const options = {
  authorize: ({ headers }) => headers["x-user"] !== "stranger",
  authorizeAction: ({ headers }) => headers["x-user"] !== "viewer" && { id: headers["x-user"] ?? "sam" },
  tenant: ({ headers }) => headers["x-tenant"] ?? "acme",
};

eachBackend("the inspector's actions", (lab) => {
  let desk: Desk;
  let site: Awaited<ReturnType<typeof serve>>;
  let get: ReturnType<typeof readerAt>;
  const errors: unknown[] = [];
  beforeAll(async () => {
    desk = await openDesk(lab.options, (all) => lab.source(all, true));
    site = await serve(createInspector(desk.dataSource, { ...options, onError: (error) => errors.push(error) }));
    get = readerAt(site.url);
  });
  afterAll(() => site.close());
  beforeEach(() => void Object.assign(desk.world, { isDown: true, calls: [], inputs: [] }));

  async function reader(given: object, dataSource = desk.dataSource) {
    const server = await serve(createInspector(dataSource, { authorize: () => true, ...given }));
    onTestFinished(server.close);
    return readerAt(server.url);
  }
  const statusOf = async (id) => (await desk.dataSource.manager.findOneBy(desk.Claim, { id })).status;
  const recordsOf = async (id) => (await desk.records()).filter(({ targetId }) => targetId === String(id));
  const everything = () => {
    const sql = plainSql(desk.dataSource, lab.kind);
    return Promise.all(desk.dataSource.entityMetadatas.map(({ tableName }) => sql(`SELECT * FROM ${tableName}`)));
  };
  /** One form of each action, with what it needs. */
  async function everyForm(): Promise<[string, object][]> {
    const [replayed, discarded] = [await desk.deadLetter(), await desk.deadLetter()];
    const asking = await desk.thread("asking");
    return [
      [fire(await desk.claim(), "nudge"), {}],
      [(await get(CLAIM + (await desk.claim()))).buttons.get("Move to void")!, {}],
      [act("replay", replayed.id), {}],
      [act("discard", discarded.id), {}],
      [act("retry", await desk.thread("payout")), {}],
      [act("cancel", await desk.thread("payout")), {}],
      [act("move", await desk.thread("payout")), { to: "second" }],
      [(await get(THREAD + asking)).buttons.get("Answer")!, { kind: "true" }],
      [act("answer", await desk.thread("letter")), { kind: "true", message: "1" }],
    ];
  }

  test("change nothing if they are unauthorized, from another origin, another tenant's, or off", async () => {
    const forms = await everyForm();
    const off = await reader({});
    desk.world.calls = [];
    const before = await everything();
    for (const [query, fields] of forms) {
      const send = await get.open(query);
      const refusals = [
        [403, { "x-user": "stranger" }],
        [403, { "x-user": "viewer" }],
        [403, { origin: "http://shop.example" }],
        [403, { origin: "http://127.0.0.1:1", "x-forwarded-host": "127.0.0.1:1" }],
        [403, { origin: "null" }],
        [403, { origin: undefined }],
        [403, { "sec-fetch-site": "same-site" }],
        [404, { "x-tenant": "globex" }],
        [415, { "content-type": "text/plain" }],
      ] as const;
      for (const [status, headers] of refusals)
        expect((await send(fields, headers)).status, `${query} ${JSON.stringify(headers)}`).toBe(status);
      for (const [status, wrong] of [
        [422, { reason: " " }],
        [422, { reason: "a\0" }],
        [400, { key: "" }],
        [409, { seen: "" }],
      ] as const)
        expect((await send({ ...fields, ...wrong })).status, query).toBe(status);
      const whole = { ...(await get(query)).hidden, reason: "Why not", confirmed: "yes", ...fields };
      expect((await off.post(query, whole)).status).toBe(405);
      await off(query, 404);
      await get(`${query}&${new URLSearchParams(whole).toString()}`);
    }
    expect([await everything(), desk.world.calls]).toEqual([before, []]);
    for (const page of [DEAD, `${CLAIM}3`]) {
      expect((await get(page)).buttons.size).toBeGreaterThan(1);
      expect([
        (await off(page)).buttons.size,
        (await readerAt(site.url, { "x-user": "viewer" })(page)).buttons.size,
      ]).toEqual([0, 0]);
    }
  });

  test("act once if a form is sent several times, at once and later, to two inspectors", async () => {
    const forms = await everyForm();
    const other = await reader(options);
    Object.assign(desk.world, { isDown: false, calls: [] });
    for (const [query, fields] of forms) {
      const whole = { ...(await get(query)).hidden, reason: "Twice", confirmed: "yes", ...fields };
      const answers = await Promise.all([get, other, get, other].map((one) => one.post(query, whole)));
      answers.push(await get.post(query, whole));
      expect(
        answers.map(({ status }) => status),
        query,
      ).toEqual([303, 303, 303, 303, 303]);
      expect(new Set(answers.map(({ location }) => location)).size).toBe(1);
      expect((await get(answers[0]!.location)).text).toMatch(/Done: .* by sam/);
    }
    const records = (await desk.records()).filter(({ reason }) => reason === "Twice");
    expect(records.map(({ name }) => name).join()).toBe(
      "fire,transition,replay,discard,retry,cancel,move,answer,answer",
    );
    expect(new Set(records.map(({ actorId, tenant, outcome }) => [actorId, tenant, outcome].join()))).toEqual(
      new Set(["sam,acme,done"]),
    );
    expect(await desk.machine.history(records[0].targetId)).toMatchObject([
      {},
      { event: "nudge", actorId: "sam", reason: "Twice", tenant: "acme" },
    ]);
    await desk.workers.runDue();
    expect(desk.world.calls).toEqual(["payout", "receipt"]);
    const threads = await Promise.all(records.slice(4).map(({ targetId }) => desk.threads.get(targetId)));
    expect(threads.map(({ status }) => status)).toEqual(["waiting", "cancelled", "waiting", "waiting", "waiting"]);
    expect(threads[4]!.metadata).toMatchObject({ first: { got: { name: "signed", data: true } } });
    expect((await get("?view=actions")).card("Actions taken").match(/sam Twice/g)).toHaveLength(9);
    expect((await readerAt(site.url, { "x-tenant": "globex" })("?view=actions")).text).toContain(
      "No action is on record",
    );
  });

  test("read an event's input from its fields, and show each violation beside its own", async () => {
    const id = await desk.claim();
    const send = await get.open(fire(id, "pay"));
    const payee = "input.payee%5B0%5D.name";
    const good = { "input.amount": " 120 ", "input.method": '"card"' };
    const unread = await send({ "input.amount": "1,200", "input.tags": "[a]", confirmed: "" });
    expect(["input.amount", "input.method", "input.tags", "confirmed"].map(unread.faultsAt)).toEqual(
      ["Enter a number", "Fill this in", "not JSON", "Tick this"].map((text) => expect.stringContaining(text)),
    );
    const [invalid, twin] = await Promise.all(
      [1, 2].map(() => send({ ...good, "input.amount": "-1", [payee]: "A", "input.tags": '["a", 2]' })),
    );
    expect([invalid!.status, twin!.status]).toEqual([422, 422]);
    expect(["input.amount", payee, "input.tags", "input.method"].map(invalid!.faultsAt)).toEqual([
      expect.stringContaining(">0"),
      expect.stringContaining(">=2"),
      expect.stringContaining("1: Invalid input"),
      " ",
    ]);
    expect((await send({ ...good, "input.amount": "501" })).faultsAt("input.amount")).toContain("The limit is 500");
    expect([await statusOf(id), await recordsOf(id)]).toEqual(["open", []]);

    expect((await send({ ...good, "input.urgent": "false", [payee]: "Ann", "input.on": "2030-01-31" })).status).toBe(
      303,
    );
    expect(desk.world.inputs.at(-1)).toEqual({
      amount: 120,
      method: "card",
      urgent: false,
      "payee[0]": { name: "Ann" },
      on: new Date("2030-01-31"),
    });
    expect(await statusOf(id)).toBe("paid");
  });

  test("keep to the rules, for the actor that the application gives", async () => {
    const id = await desk.claim("held");
    const asBoss = readerAt(site.url, { "x-user": "boss" });
    expect([...(await get(CLAIM + id)).buttons.keys()]).toEqual(["Move to open"]);
    const query = (await asBoss(CLAIM + id)).buttons.get("Move to void")!;
    const refused = await (await get.open(query))();
    expect([refused.status, refused.text]).toEqual([
      422,
      expect.stringContaining("Nothing was changed. Only the administrator"),
    ]);
    expect((await (await asBoss.open(query))()).status).toBe(303);
    expect(await statusOf(id)).toBe("void");

    const asked: unknown[] = [];
    const listening = await reader({ authorizeAction: (_request, action) => (asked.push(action), { id: 1 }) });
    const open = await desk.claim();
    await listening(fire(open, "hold"));
    expect(asked).toEqual([{ name: "fire", source: "Claim", id: String(open), field: "status", event: "hold" }]);
    await listening(`${act("transition", open)}&graph=Claim.status&to=held`, 409);
    await listening(fire(open, "constructor"), 409);
    await (
      await reader({ authorizeAction: () => true, onError: () => {} })
    )(fire(open, "hold"), 500);
  });

  test("ask again if the row has moved since the form was opened, and let one of two people win", async () => {
    const id = await desk.claim();
    const send = await get.open(`${act("transition", id)}&graph=Claim.status&to=void`);
    await desk.machine.fire(id, "hold");
    expect((await send({}, { "x-user": "boss" })).text).toContain("It has changed since you opened this form");
    const contested = await desk.claim();
    const forms = [await get.open(fire(contested, "hold")), await get.open(fire(contested, "hold"))];
    const statuses = (await Promise.all(forms.map((one) => one()))).map(({ status }) => status);
    expect([await statusOf(id), new Set(statuses), (await recordsOf(contested)).length]).toEqual([
      "held",
      new Set([303, 409]),
      1,
    ]);
  });

  test("do not move a row that goes to another tenant between the look and the lock", async () => {
    const id = await desk.claim();
    const giveAway = () => plainSql(desk.dataSource, lab.kind)(`UPDATE claims SET tenant = 'globex' WHERE id = ${id}`);
    const late = await reader({
      tenant: "acme",
      authorizeAction: async ({ method }) => (method === "POST" && (await giveAway()), { id: "sam" }),
    });
    expect([(await (await late.open(fire(id, "hold")))()).status, await statusOf(id)]).toEqual([404, "open"]);
  });

  test("say so if a retry fails again, and drop the dead letter once one succeeds", async () => {
    const id = await desk.start("payout");
    await desk.workers.runDue();
    const retry = async () => get((await (await get.open(act("retry", id)))()).location);
    expect((await retry()).text).toMatch(/Failed: retry, by sam .* is a dead letter/);
    desk.world.isDown = false;
    const page = await retry();
    expect(page.text).not.toContain("dead letter:");
    expect(page.card("Actions taken")).toMatch(/retry done .* retry failed/);
    expect((await get(DEAD)).links("thread")).not.toContain(id);
    await get(act("retry", id), 409);

    const answer = await get.open(page.buttons.get("Answer")!);
    expect((await answer({ kind: "json", value: "{" })).faultsAt("value")).toContain("not JSON");
    expect((await answer({ kind: "true", value: "lost" })).faultsAt("value")).toContain("Choose text or JSON");
    await answer({ kind: "text", value: "one\r\ntwo" });
    expect(await desk.threads.get(id)).toMatchObject({
      status: "finished",
      metadata: { second: { answer: "one\ntwo" } },
    });
    expect(errors).toEqual([]);
  });

  test("take up a thread whose runner died, and record the action before it ends", async () => {
    const id = await desk.start("payout");
    await desk.abandon(id);
    let release!: (value?: unknown) => void;
    Object.assign(desk.world, { isDown: false, gate: new Promise((resolve) => (release = resolve)) });
    onTestFinished(() => release());
    const sending = (await get.open(act("retry", id)))();
    await vi.waitFor(() => expect(desk.world.calls).toEqual(["payout"]), 30_000);
    expect((await get(THREAD + id)).card("Actions taken")).toContain("retry begun");
    release();
    expect((await get((await sending).location)).text).toContain("Done: retry");
    expect((await get(`${THREAD}${id}&done=${"0".repeat(32)}`)).text).toContain("not on record");
  });

  test("offer a thread no answer that it has no node for", async () => {
    const id = await desk.thread("annotate", { subject: await desk.claim("audit") });
    const page = await get(THREAD + id);
    expect([...page.buttons.keys()]).toEqual(["Cancel"]);
    expect(page.text).toContain("Its state has no node, so it is waiting for a transition of its subject");
  });

  test("ask again if the thread has come back to the same state since its answer's form was opened", async () => {
    desk.world.isDown = false;
    const id = await desk.thread("payout");
    const send = await get.open(act("answer", id));
    await desk.threads.moveTo(id, "first", { reason: "The amount was wrong" });
    await desk.threads.run(id);
    const asked = await send({ kind: "true" });
    expect([asked.status, (await desk.threads.get(id)).status]).toEqual([409, "waiting"]);
    expect((await send({ kind: "true", ...asked.hidden })).status).toBe(303);
    expect((await desk.threads.get(id)).status).toBe("finished");
  });

  test("take a form that is edited and sent again, as after the Back button, for a new action", async () => {
    const id = await desk.claim();
    const send = await get.open(fire(id, "nudge"));
    for (const reason of ["First call", "Second call", "First call"]) expect((await send({ reason })).status).toBe(303);
    const nudges = (await desk.machine.history(id)).filter(({ event }) => event === "nudge");
    expect(nudges.map(({ reason }) => reason)).toEqual(["First call", "Second call"]);
  });

  test("give a refused form back with its text as it was typed", async () => {
    const phone = "\u202d+1 555 0100\u202c <&\"'>";
    const send = await get.open(fire(await desk.claim(), "pay"));
    const { html } = await send({ reason: phone, "input.payee%5B0%5D.name": phone });
    expect(html.split("\u202d+1 555 0100\u202c &#60;&#38;&#34;&#39;&#62;")).toHaveLength(3);
  });

  test("do not discard a dead letter that is replayed while the form is checked", async () => {
    const { id } = await desk.deadLetter();
    const late = await reader({
      authorizeAction: async ({ method }) => (method === "POST" && (await desk.workers.replay(id)), { id: "sam" }),
    });
    expect((await (await late.open(act("discard", id)))()).status).toBe(409);
    Object.assign(desk.world, { isDown: false, calls: [] });
    await desk.workers.runDue();
    expect(desk.world.calls).toContain("receipt");
  });

  test("are done even if the thread's dead letter cannot be dropped afterwards", async () => {
    const id = await desk.start("payout");
    await desk.workers.runDue();
    const fault = new Error("The connection was lost");
    const discard = vi.spyOn(desk.workers, "discard").mockRejectedValue(fault);
    onTestFinished(() => discard.mockRestore());
    const { location } = await (await get.open(act("cancel", id)))();
    expect((await get(location)).text).toContain("Done: cancel");
    expect(errors.splice(0)).toEqual([fault]);
  });

  test("add their table only when they are on, and work with no history", async () => {
    await lab.close(true);
    const Seat = new EntitySchema<any>({
      name: "Seat",
      columns: {
        hall: { type: "varchar", primary: true },
        place: { type: "int", primary: true },
        state: { type: "int" },
      },
    });
    const graph = defineTransitions({ initial: 0, transitions: { 0: [1], 1: [0] } });
    const sourceOf = () => {
      const dataSource = lab.source({ entities: [Seat], dropSchema: true, synchronize: true });
      createGuard(dataSource, { models: [ModelStateGraph.for(Seat).addTransitions("state", graph)], history: false });
      return dataSource;
    };
    const [off, on] = [sourceOf(), sourceOf()];
    await reader({}, off);
    await off.initialize();
    expect(off.entityMetadatas.map(({ name }) => name)).toEqual(["Seat"]);
    expect(() => createInspector(off, options)).toThrow("Add `...inspectorEntities(options)`");

    const read = await reader({ authorizeAction: () => ({ id: 7 }) }, on);
    await on.initialize();
    await on.manager.save(Seat, { hall: "a&b", place: 3, state: 0 });
    const { location } = await (
      await read.open((await read("?view=row&graph=Seat.state&id=a%26b,3")).buttons.get("Move to 1")!)
    )();
    expect((await read(location)).text).toMatch(/Seat \["a&b","3"\] 1 .*Done: move to 1 , by 7/);
    expect((await read("?view=actions")).text).toContain("7 Ticket 7");
  });

  test("keep to a tenant that is a relation, and to the guard's own", async () => {
    const Shop = new EntitySchema<any>({ name: "Shop", columns: { id: { type: "int", primary: true } } });
    const Sale = new EntitySchema<any>({
      name: "Sale",
      columns: { id: { type: "int", primary: true }, status: { type: "varchar", default: "new" } },
      relations: { shop: { type: "many-to-one", target: "Shop" } },
    });
    const graph = defineTransitions({ initial: "new", transitions: { new: ["sold"], sold: [] } });
    const models = [ModelStateGraph.for(Sale).addTransitions("status", graph)];
    const entities = [Shop, Sale, ...inspectorEntities(lab.options)];
    const { dataSource, manager, column } = await lab.open(entities, { models, tenantField: { Sale: "shop" } });
    await manager.save(Shop, [{ id: 1 }, { id: 2 }]);
    await manager.save(
      Sale,
      [1, 2].map((id) => ({ id, shop: { id } })),
    );
    const read = await reader({ tenant: 1, authorizeAction: () => ({ id: "sam" }) }, dataSource);
    const sell = (id) => `${act("transition", id)}&graph=Sale.status&to=sold`;
    const whole = { ...(await read(sell(1))).hidden, reason: "Paid", confirmed: "yes" };
    expect([(await read.post(sell(2), whole)).status, (await read.post(sell(1), whole)).status]).toEqual([404, 303]);
    expect(await column("SELECT status FROM sale ORDER BY id")).toEqual(["sold", "new"]);
  });

  /** Acme's ticket 1, whose one event has these options. */
  async function ticketWith(link: object, tenant = {}) {
    const Ticket = new EntitySchema<any>({
      name: "Ticket",
      columns: {
        id: { type: "int", primary: true },
        tenant: { type: "varchar", ...tenant },
        status: { type: "varchar", default: "new" },
      },
    });
    const events = { link: { from: "new", to: "new" } } as const;
    const graph = defineTransitions({ initial: "new", transitions: { new: ["new"] }, events });
    const models = [ModelStateGraph.for(Ticket).addTransitions("status", graph, { events: { link } } as any)];
    const { dataSource, manager } = await lab.open([Ticket, ...inspectorEntities(lab.options)], { models });
    await manager.save(Ticket, { id: 1, tenant: "acme" });
    const read = await reader(options, dataSource);
    const { buttons } = await read("?view=row&graph=Ticket.status&id=1");
    expect([...buttons.keys()]).toEqual(["Fire link"]);
    return Object.assign(await read.open(buttons.get("Fire link")!), { read });
  }

  test("are offered where a rule wants the reason that the form asks for", async () => {
    const validate = (_ticket, { context }) => {
      if (!context.reason) throw new BusinessRuleViolationError("Say why");
    };
    expect((await (await ticketWith({ rules: [{ validate }] }))()).status).toBe(303);
  });

  test("never round a whole number that is too large for JSON", async () => {
    const inputs: unknown[] = [];
    const send = await ticketWith({
      input: z.object({ order: z.coerce.bigint(), others: z.array(z.any()).optional() }),
      set: ({ input }) => (inputs.push(input), {}),
    });
    const order = { "input.order": "9007199254740993" };
    expect((await send({ ...order, "input.others": "[9007199254740993]" })).status).toBe(422);
    expect((await send(order)).status).toBe(303);
    expect(inputs.at(-1)).toEqual({ order: 9007199254740993n });
  });

  test("give a Date for a date, and refuse one that is unclear", async () => {
    const inputs: unknown[] = [];
    const send = await ticketWith({
      input: z.object({ due: z.date(), seen: z.date().nullable() }),
      set: ({ input }) => (inputs.push(input), {}),
    });
    for (const unclear of ["1/2/2030", "2030-02-30", "2030-13-01", "2030-01-31T14:30"]) {
      const { status, text } = await send({ "input.due": unclear });
      expect([status, text]).toEqual([422, expect.stringContaining("Enter a date")]);
    }
    expect((await send({ "input.due": " 2030-01-31T14:30+01:00" })).status).toBe(303);
    expect(inputs.at(-1)).toEqual({ due: new Date("2030-01-31T13:30Z"), seen: null });
  });

  test("keep to a tenant in a column that is not selected", async () => {
    const send = await ticketWith({}, { select: false });
    expect((await send.read((await send()).location)).text).toContain("Done: fire link");
  });
});
