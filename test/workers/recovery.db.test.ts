import { withContext } from "model-state-graph";
import { advanceTime } from "model-state-graph/testing";
import { createThreads, Decision, defineFlow } from "model-state-graph/threads";
import type { Threads } from "model-state-graph/threads";
import { expect, test } from "vitest";
import { eachBackend } from "../support/each-backend";
import { gate } from "../support/outcomes";
import { Order, orderStatus } from "../support/shop";
import { HOUR, openDesk, openWith } from "./desk";

async function open(lab, nodes, options = {}) {
  const flow = defineFlow({ name: "order", graph: orderStatus, subject: { target: Order, field: "status" }, nodes });
  let threads!: Threads;
  const prepare = (dataSource, guard) => void (threads = createThreads(dataSource, { guard, flows: [flow] }));
  const opened = await openWith(lab, [Order], options, { prepare });
  const order = await opened.manager.save(Order, {});
  const { id } = await threads.start(flow, { subject: order.id });
  return { ...opened, threads, order, id, statusOf: async () => (await threads.get(id)).status };
}

eachBackend("Work is not stranded", (lab) => {
  test("when a worker dies between a step's failure and its own record of it", async () => {
    let calls = 0;
    const pending = () => (++calls === 1 ? Promise.reject(new Error("once")) : new Decision("cancelled"));
    const { workers, sql, statusOf } = await open(lab, { pending }, { retry: { backoffMs: HOUR } });
    await workers.runDue();
    // The row as that worker leaves it, once its lease has run out.
    await sql(`UPDATE state_graph_work SET status = 'running', error = NULL, "runAt" = 0`);
    await workers.runDue();
    expect([await statusOf(), await workers.list()]).toEqual(["finished", []]);
  });

  test("when a step fails after its subject was moved", async () => {
    const [entered, release] = [gate(), gate()];
    const pending = async () => (entered.open(), await release.opened, Promise.reject(new Error("late")));
    const { workers, manager, order, statusOf } = await open(lab, { pending, paid: () => new Decision("shipped") });
    const round = workers.runDue();
    await entered.opened;
    await manager.update(Order, order.id, { status: "paid" });
    release.open();
    await round;
    await advanceTime(workers, HOUR);
    expect([await statusOf(), await workers.list()]).toEqual(["finished", []]);
  });

  test("when a later step of one run fails", async () => {
    let calls = 0;
    const paid = () => (++calls === 1 ? Promise.reject(new Error("once")) : new Decision("shipped"));
    const { workers, statusOf } = await open(lab, { pending: () => new Decision("paid"), paid });
    await advanceTime(workers, HOUR);
    expect([await statusOf(), await workers.list()]).toEqual(["finished", []]);
  });

  test("when a step fails after an earlier one of the run followed a move", async () => {
    const [entered, release] = [gate(), gate()];
    let calls = 0;
    const pending = async () => (entered.open(), await release.opened, new Decision());
    const paid = () => (++calls === 1 ? Promise.reject(new Error("once")) : new Decision("shipped"));
    const { workers, manager, order, statusOf } = await open(lab, { pending, paid });
    const round = workers.runDue();
    await entered.opened;
    await manager.update(Order, order.id, { status: "paid" });
    release.open();
    await round;
    await advanceTime(workers, HOUR);
    expect([await statusOf(), await workers.list()]).toEqual(["finished", []]);
  });

  test.each([3, 5, 8])("when retries come due after %i ms, while time is being advanced", async (ms) => {
    const { workers, status, add, inbox } = await openDesk(lab, {
      retry: { attempts: 40, backoffMs: ms, maxBackoffMs: ms },
    });
    workers.outbox(status, {}, "moved");
    inbox("moved", () => Promise.reject(new Error("no")));
    await add();
    expect(await advanceTime(workers, HOUR)).toBe(40);
  });

  test("when the messages before a held one are discarded at once", async () => {
    const { workers, status, add, inbox, sql } = await openDesk(lab);
    workers.outbox(status, {}, "moved");
    for (let row = 0; row < 4; row++) {
      const id = await add();
      for (const to of ["answered", "open"] as const) await status.transition(id, to);
    }
    const listed = await workers.list({ kind: "message" });
    // As a sweep stores them in a large backlog.
    const behind = listed.filter(({ from }) => from !== null).map(({ id }) => parseInt(id));
    await sql(`UPDATE state_graph_work SET status = 'held', "runAt" = NULL WHERE id IN (${behind.join()})`);
    await Promise.all(listed.filter(({ from }) => from !== "answered").map(({ id }) => workers.discard(id)));
    const messages = inbox("moved");
    await workers.runDue();
    expect(messages).toHaveLength(4);
  });

  test("or reordered when a hook moves its row on, whatever the length of the topic", async () => {
    const { workers, status, add, inbox } = await openDesk(lab);
    const topic = "t".repeat(700);
    workers.outbox(status, {}, topic);
    status.onTransition({ to: "answered" }, ({ entity, manager }) =>
      status.transition(entity.id, "closed", { manager }),
    );
    const messages = inbox(topic);
    await status.transition(await add(), "answered");
    await advanceTime(workers, 100 * HOUR);
    expect(messages.map(({ to }) => to)).toEqual(["open", "answered", "closed", "archived"]);
  });
});

eachBackend("A job's actor", (lab) => {
  test("loses only the members that JSON cannot hold", async () => {
    const { workers, status, add, inbox } = await openDesk(lab);
    workers.outbox(status, {}, "moved");
    const messages = inbox("moved");
    const actor = { id: 5n, role: "clerk", teams: new Set([1]), can: () => true };
    await withContext({ actor }, () => add());
    await workers.runDue();
    expect(messages[0]!.context.actor).toEqual({ id: 5n, role: "clerk" });
  });
});
