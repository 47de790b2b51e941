import { defineTransitions, ModelStateGraph, withContext } from "model-state-graph";
import { createInspector } from "model-state-graph/inspector";
import { Decision, defineFlow } from "model-state-graph/threads";
import { EntitySchema } from "typeorm";
import { afterAll, beforeAll, expect, onTestFinished, test, vi } from "vitest";
import { plainSql } from "../support/databases";
import { eachBackend } from "../support/each-backend";
import { CLAIM, DEAD, LONG_QUESTION, openDesk, THREAD } from "./desk";
import type { Desk } from "./desk";
import { readerAt } from "./reader";
import { serve } from "./site";

eachBackend("what the inspector says of stuck things", (lab) => {
  let desk: Desk;
  let site: Awaited<ReturnType<typeof serve>>;
  let get: ReturnType<typeof readerAt>;
  beforeAll(async () => {
    desk = await openDesk(lab.options, (options) => lab.source(options, true));
    site = await serve(createInspector(desk.dataSource, { authorize: () => true, cacheMs: 0 }));
    get = readerAt(site.url);
  });
  afterAll(() => site.close());

  async function reader(options: object, dataSource = desk.dataSource) {
    const server = await serve(createInspector(dataSource, { authorize: () => true, ...options }));
    onTestFinished(server.close);
    return readerAt(server.url);
  }
  const failedIn = ({ html }) => [...html.matchAll(/class="node failed"><title>(\w+)/g)].map(([, name]) => name);

  test("a later page that has emptied does not call the list empty, and leads back", async () => {
    const ids: number[] = [];
    for (let made = 0; made < 51; made++) ids.push(await desk.claim("paid"));
    await desk.workers.runDue();
    const first = await get(DEAD);
    const second = await get(first.next!);
    const third = await get(second.next!);
    expect([first.previous, third.links("row")]).toEqual([undefined, [String(ids[50])]]);
    expect((await get(third.previous!)).links("row")).toEqual(second.links("row"));
    expect((await get((await get(third.previous!)).previous!)).links("row")).toEqual(first.links("row"));

    const dead = await desk.workers.list({ status: "dead" });
    await desk.workers.discard(dead[50]!.id);
    const emptied = [
      second.next!,
      "?view=rows&graph=Claim.status&after=0",
      "?view=threads&after=1_a",
      `${CLAIM}1&before=0`,
      `${CLAIM}1&work=99999-a`,
      `${CLAIM}1&threads=1_a`,
    ];
    for (const query of emptied) expect((await get(query)).text, query).toContain("There is nothing further");
    expect((await get(second.next!)).text).not.toContain("no dead letters");
    expect((await get(`${CLAIM}1&work=99999-a`)).text).toContain("The message receipt is a dead letter");
    for (const { id } of dead) await desk.workers.discard(id);
  });

  test("a Decision's set() is not denied", async () => {
    const subject = await desk.claim();
    const checkpoints = (await get(THREAD + (await desk.thread("annotate", { subject })))).card("Checkpoints");
    expect((await get(CLAIM + subject)).card("Fields")).toContain("note checked");
    expect(checkpoints).toContain("may also have changed its subject");
    expect(checkpoints).not.toMatch(/Nothing|Only the state/);
  });

  test("only the node that threw or was refused is named as failed, with the error's cause", async () => {
    const thrown = await get(THREAD + (await desk.thread("parallel")));
    expect(failedIn(thrown)).toEqual(["charge"]);
    expect(thrown.card("Error")).toMatch(
      /Node charge Cause .* did not answer .* Caused by: Connection refused ECONNREFUSED $/,
    );
    const nested = await get(THREAD + (await desk.thread("nested")));
    expect([failedIn(nested), nested.card("Error")]).toEqual([
      ["billing"],
      expect.stringContaining("Node billing › charge"),
    ]);
    const refused = await get(THREAD + (await desk.thread("refused")));
    expect([failedIn(refused), refused.card("Error")]).toEqual([
      ["close"],
      expect.stringContaining("Node close Cause"),
    ]);
    const decided = await get(THREAD + (await desk.thread("voiding", { subject: await desk.claim("held") })));
    expect(decided.card("Error")).toContain("Node held Cause Only the administrator");

    await desk.deadLetter();
    expect((await get(DEAD)).text).toContain("Caused by: Connection refused");
    const hiding = await reader({ redact: (value, { key }) => (key === "error" ? undefined : value) });
    expect((await hiding(DEAD)).text).toMatch(/^(?!.*refused).*Caused by: hidden/);
  });

  test("a change far down a list or a text is shown, and a long question whole", async () => {
    const id = await desk.edited();
    const checkpoints = (await get(THREAD + id)).card("Checkpoints");
    expect(checkpoints).toContain("items item 121 › sku: lamp → desk item 121 › pin: 1 → 2 text from character 2,497:");
    expect(checkpoints).toMatch(/Sign at the end. → …[^→]* Sign at the top./);
    const hiding = await reader({ redact: (value, { key }) => (key === "pin" ? undefined : value) });
    expect((await hiding(THREAD + id)).text).toContain("item 121 › pin: hidden (what changed in it is not shown)");
    const blind = await reader({ redact: (value, { key }) => (key === "items" ? undefined : value) });
    expect((await blind(THREAD + id)).text).not.toMatch(/121|desk|sku/);

    expect((await get(THREAD + (await desk.thread("asking")))).card("Open questions")).toContain(LONG_QUESTION);
    const list = (await get("?view=threads")).card("Threads");
    expect(list).toMatch(/Asks: Is this clause .*… 2,200 more characters Asks: Which discount\?/);
    expect(list).toContain("The bank did not answer");
  });

  test("a dead letter, a dead runner and an overdue timer show on the pages, also of a deleted row", async () => {
    const row = await desk.claim();
    const subject = { target: desk.Claim, id: row };
    const dead = await desk.start("payout", { subject });
    await desk.workers.runDue();
    const abandoned = await desk.start("letter", { subject });
    await desk.abandon(abandoned);
    await withContext({ tenant: "acme" }, () => desk.machine.fire(row, "hold"));
    await vi.waitFor(
      async () => expect((await get(CLAIM + row)).text).toContain("The timer held → open is overdue"),
      30_000,
    );
    const signs = /letter thread is not running: its runner has died.* payout thread has failed and is a dead letter/;
    expect((await get(CLAIM + row)).text).toMatch(signs);
    expect((await get(THREAD + dead)).text).toContain("It has failed and is a dead letter");
    expect((await get(THREAD + abandoned)).text).toContain("its runner has died");
    expect((await get("?view=threads")).text).toMatch(/its runner has died.* is a dead letter/);

    await plainSql(desk.dataSource, lab.kind)(`DELETE FROM claims WHERE id = ${row}`);
    for (const read of [get, await reader({ tenant: "acme" })]) {
      const { text } = await read(`${CLAIM}${row}&before=0`);
      expect(text).toMatch(/has been deleted.* is overdue/);
      expect(text).toMatch(signs);
    }
    expect((await get(THREAD + dead)).text).toContain(`Its subject, Claim ${row} , has been deleted`);
    await (
      await reader({ tenant: "globex" })
    )(CLAIM + row, 404);
  });

  test("a thread that is really running is not called dead", async () => {
    let release!: (value?: unknown) => void;
    desk.world.gate = new Promise((resolve) => (release = resolve));
    onTestFinished(() => release());
    const id = await desk.start("payout");
    const running = desk.threads.run(id).catch(() => undefined);
    await vi.waitFor(async () => expect((await desk.threads.get(id)).status).toBe("running"), 30_000);
    expect((await get(THREAD + id)).html).not.toContain('class="notice');
    release();
    await running;
  });

  test("a state in another letter case is counted and listed apart", async () => {
    const [upper, lower] = [await desk.claim("void"), await desk.claim("void")];
    await plainSql(desk.dataSource, lab.kind)(`UPDATE claims SET status = 'VOID' WHERE id = ${upper}`);
    expect((await get("?view=graph&graph=Claim.status")).card("States")).toMatch(/void 1 .*VOID unknown 1/);
    expect((await get("?view=rows&graph=Claim.status&state=VOID")).links("row")).toEqual([String(upper)]);
    expect((await get("?view=rows&graph=Claim.status&state=void")).links("row")).toEqual([String(lower)]);
  });

  test("a thread whose wake-up is a dead letter is not said to wait for its time", async () => {
    const graph = defineTransitions({ initial: "asleep", transitions: { asleep: ["awake"], awake: [] } });
    const nodes = { asleep: () => new Decision<never>().waitUntil(new Date(Date.now() + 50)) };
    desk.threads.register(defineFlow({ name: "reminder", graph, nodes }));
    const row = await desk.claim();
    const id = await desk.thread("reminder", { subject: { target: desk.Claim, id: row } });
    await plainSql(desk.dataSource, lab.kind)(`DELETE FROM claims WHERE id = ${row}`);
    await vi.waitFor(async () => {
      await desk.workers.runDue();
      expect(await desk.workers.list({ status: "dead" })).toContainEqual(expect.objectContaining({ threadId: id }));
    }, 30_000);
    expect((await desk.threads.get(id)).status).toBe("waiting");
    const { text } = await get(THREAD + id);
    expect(text).toContain("It is a dead letter");
    expect(text).not.toContain("waiting for its time");
    expect((await get(CLAIM + row)).text).toContain("reminder thread is a dead letter");
  });

  test("a flow's page has tables, and every time is there exactly", async () => {
    const page = await get("?view=flow&flow=payout");
    expect(page.card("States")).toContain("first 2 second 0 done 0");
    expect(page.card("Edges")).toContain("first → second second → done");
    expect((await get("?view=flow&flow=parallel")).card("Edges")).toContain("start → archive start → charge");
    for (const query of ["?view=flow&flow=payout", "?view=threads", DEAD, `${CLAIM}1`]) {
      const { html, text } = await get(query);
      expect(text.match(/\d\d:\d\d:\d\d UTC/g), query).toHaveLength(html.match(/<time/g)!.length);
    }
  });

  test("a damaged checkpoint does not hide the list of threads", async () => {
    const threadId = await desk.thread("asking");
    await desk.dataSource.getRepository("StateGraphCheckpoint").update({ threadId }, { record: "{" });
    expect((await get("?view=threads")).links("thread")).toContain(threadId);
  });

  test("a pasted id is found with spaces round it", async () => {
    const id = await desk.thread("asking");
    expect((await get(`${THREAD}+${id}%C2%A0`)).text).toContain(`Thread ${id} waiting`);
    await lab.close(true);
    const Pass = new EntitySchema<any>({
      name: "Pass",
      columns: { id: { type: "uuid", primary: true, generated: "uuid" }, status: { type: "varchar", default: "new" } },
    });
    const graph = defineTransitions({ initial: "new", transitions: { new: [] } });
    const { dataSource, manager } = await lab.open([Pass], {
      models: [ModelStateGraph.for(Pass).addTransitions("status", graph)],
    });
    const pass = await manager.save(Pass, {});
    const read = await reader({}, dataSource);
    for (const pasted of [`+${pass.id}`, `${pass.id}%0A`, `%E2%80%8B${pass.id.toUpperCase()}+`])
      expect((await read(`?view=row&graph=Pass.status&id=${pasted}`)).text).toContain(`Pass ${pass.id} new`);
  });
});
