import { withContext } from "model-state-graph";
import { advanceTime } from "model-state-graph/testing";
import { Decision } from "model-state-graph/threads";
import { expect, test } from "vitest";
import { eachBackend } from "../support/each-backend";
import { gate } from "../support/outcomes";
import { Order } from "../support/shop";
import { HOUR, openDesk, openFlows, orderFlow } from "./desk";

async function open(lab, nodes, options = {}) {
  const flow = orderFlow(nodes);
  const opened = await openFlows(lab, [flow], options);
  const order = await opened.manager.save(Order, {});
  const thread = await opened.threads.start(flow, { subject: order.id });
  const expectFinished = async () =>
    expect([await opened.statusOf(thread), await opened.workers.list()]).toEqual(["finished", []]);
  return { ...opened, order, expectFinished };
}

function failsOnceOnWayTo(state: string) {
  let calls = 0;
  return () => (++calls === 1 ? Promise.reject(new Error("once")) : new Decision(state));
}

eachBackend("Work is not stranded", (lab) => {
  test("when a worker dies between a step's failure and its own record of it", async () => {
    const pending = failsOnceOnWayTo("cancelled");
    const { workers, sql, expectFinished } = await open(lab, { pending }, { retry: { backoffMs: HOUR } });
    await workers.runDue();
    // The row as that worker leaves it, once its lease has run out.
    await sql(`UPDATE state_graph_work SET status = 'running', error = NULL, "runAt" = 0`);
    await workers.runDue();
    await expectFinished();
  });

  test("when a later step of one run fails", async () => {
    const nodes = { pending: () => new Decision("paid"), paid: failsOnceOnWayTo("shipped") };
    const { workers, expectFinished } = await open(lab, nodes);
    await advanceTime(workers, HOUR);
    await expectFinished();
  });

  test.each([
    ["its subject was moved", () => Promise.reject(new Error("late")), () => new Decision("shipped")],
    ["an earlier one of the run followed a move", () => new Decision(), failsOnceOnWayTo("shipped")],
  ])("when a step fails after %s", async (_when, afterMove, paid) => {
    const [entered, release] = [gate(), gate()];
    const pending = async () => (entered.open(), await release.opened, afterMove());
    const { workers, manager, order, expectFinished } = await open(lab, { pending, paid });
    const round = workers.runDue();
    await entered.opened;
    await manager.update(Order, order.id, { status: "paid" });
    release.open();
    await round;
    await advanceTime(workers, HOUR);
    await expectFinished();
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
