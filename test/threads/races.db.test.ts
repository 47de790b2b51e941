import { Command } from "model-state-graph/flows";
import { Decision } from "model-state-graph/threads";
import { expect, test, vi } from "vitest";
import { eachBackend, onServers } from "../support/each-backend";
import { failure } from "../support/outcomes";
import { Order } from "../support/shop";
import { byText, asking, gate, on, openThreads, orderFlow, reviewFlow, single, stageNote } from "./fixtures";

const codesOf = (results: PromiseSettledResult<unknown>[]) =>
  results.map((result) => (result.status === "fulfilled" ? "ok" : result.reason.code));

/** Each has a DataSource of its own, and shares nothing with the others but the database. */
async function openRunners(lab, count: number, options = {}) {
  const runners = [await openThreads(lab, options)];
  while (runners.length < count) runners.push(await openThreads(lab, options, { join: true }));
  return runners;
}

eachBackend(
  "racing runners",
  (lab) => {
    test("eight on one thread run each step once", async () => {
      const ran: string[] = [];
      const lap =
        (to) =>
        async ({ stepKey }) => {
          stageNote(stepKey);
          ran.push(stepKey);
          await new Promise(setImmediate);
          return new Decision(ran.length === 40 ? "done" : to);
        };
      const flow = reviewFlow({ draft: lap("review"), review: lap("draft") });
      const runners = await openRunners(lab, 8, { flows: [flow] });
      const { id } = await runners[0].threads.start(flow);
      let busy = 0;
      await Promise.all(
        runners.map(async ({ threads }) => {
          for (let status; status !== "finished"; await new Promise(setImmediate)) {
            status = await threads.step(id).then(
              (thread) => thread.status,
              (error) => (expect(error.code).toBe("thread_busy"), busy++),
            );
          }
        }),
      );
      expect([
        ran.length,
        new Set(ran).size,
        await runners[0].notes(),
        await runners[0].count("state_graph_checkpoints"),
      ]).toEqual([40, 40, ran, 40]);
      expect(busy).toBeGreaterThan(0);
    });

    test("of two answers to one question, one is used and the other rejects", async () => {
      const flow = reviewFlow({
        review: ({ data }) => (data ? (stageNote(`answer ${data}`), new Decision("done")) : new Decision()),
      });
      const runners = await openRunners(lab, 2, { flows: [flow] });
      const graphs = runners.map(({ threads }) => asking(threads.saver));
      const used: string[] = [];
      for (const [round, onBusy] of (["reject", "wait", "reject", "wait"] as const).entries()) {
        const config = { ...on(`t${round}`), onBusy };
        await graphs[0].invoke({}, config);
        const { id } = await runners[0].threads.run((await runners[0].threads.start(flow)).id);
        for (const answer of [
          (at) => graphs[at].invoke(new Command({ resume: at + 1 }), config),
          (at) => runners[at].threads.run(id, { data: at + 1, onBusy }),
        ]) {
          const codes = codesOf(await Promise.allSettled([answer(0), answer(1)]));
          expect(codes.toSorted(byText)).toEqual(
            onBusy === "wait"
              ? ["invalid_resume", "ok"]
              : expect.arrayContaining(["ok", expect.stringMatching(/^(thread_busy|invalid_resume)$/)]),
          );
          used.push(`answer ${codes.indexOf("ok") + 1}`);
        }
      }
      expect(await runners[0].notes()).toEqual(used);
    });

    test("two messages to one thread are both there with onBusy: wait, and otherwise one is turned away", async () => {
      const held = gate();
      const graphs = (await openRunners(lab, 2)).map(({ threads }) => single(threads.saver, () => held.pass()));
      const first = graphs[0].invoke({ log: ["a"] }, on("t"));
      await held.reached;
      await expect(graphs[1].invoke({ log: ["lost"] }, on("t"))).rejects.toMatchObject({ name: "ThreadBusyError" });
      held.open();
      await first;
      for (const id of ["t", "new"])
        await Promise.all(graphs.map((graph, at) => graph.invoke({ log: [at] }, { ...on(id), onBusy: "wait" })));
      const logOf = async (id) => (await graphs[0].getState(on(id))).values.log.toSorted(byText);
      expect([await logOf("t"), await logOf("new")]).toEqual([
        [0, 1, "a"],
        [0, 1],
      ]);
    });

    test("a lease is renewed while its node runs, by the database's clock, and a cancel from elsewhere ends it", async () => {
      const held = gate();
      const flow = reviewFlow({ draft: () => held.pass() });
      const [one, other] = await openRunners(lab, 2, { flows: [flow], leaseMs: 1500 });
      const { id } = await one.threads.start(flow);
      const running = failure(one.threads.run(id));
      await held.reached;
      const expiry = async () => Number((await other.column('SELECT "leaseExpiresAt" FROM state_graph_threads'))[0]);
      const first = await expiry();
      await vi.waitFor(async () => expect(await expiry()).toBeGreaterThan(first), 30_000);
      if (lab.kind !== "sqlite") vi.setSystemTime(Date.now() + 3_600_000);
      const refusal = await failure(other.threads.run(id)).finally(() => vi.useRealTimers());
      expect([refusal.code, await other.threads.abandoned(1)]).toEqual(["thread_busy", []]);
      await other.threads.cancel(id);
      expect((await running).code).toBe("lease_lost");
    });

    test("steps, starts and outside transitions race without a deadlock or a thread left behind", async () => {
      const flow = orderFlow({
        pending: () => new Decision("paid"),
        cancelled: ({ subject }) => (stageNote(String(subject.id)), new Decision()),
      });
      const [one, other] = await openRunners(lab, 2, { flows: [flow] });
      const orders = await one.manager.save(Array.from({ length: 30 }, () => new Order()));
      await Promise.all(
        orders.map(async (order, at) => {
          const starting = one.threads.start(flow, { subject: order });
          if (at % 3) await starting;
          await Promise.all([
            starting.then(({ id }) => one.threads.run(id)),
            other.status.transition(order.id, "cancelled"),
          ]);
        }),
      );
      for (const { id } of await one.threads.list({ status: "ready" })) await one.threads.run(id);
      expect(await one.threads.list()).toMatchObject(
        orders.map(() => ({ status: "finished", currentState: "cancelled" })),
      );
      expect((await one.notes()).sort(byText)).toEqual(orders.map(({ id }) => String(id)).sort(byText));
    });
  },
  { shared: true },
);

eachBackend(
  "a transaction that reads from a snapshot",
  (lab) => {
    test("still wakes a thread that was started after it began", async () => {
      const flow = orderFlow({});
      const { threads, dataSource, newOrder } = await openThreads(lab, { flows: [flow] });
      const order = await newOrder();
      const id = await dataSource.transaction("REPEATABLE READ", async (manager) => {
        await manager.count(Order);
        const thread = await threads.run((await threads.start(flow, { subject: order })).id);
        await manager.update(Order, order.id, { status: "paid" });
        return thread.id;
      });
      expect(await threads.get(id)).toMatchObject({ status: "ready", currentState: "paid" });
    });
  },
  onServers,
);
