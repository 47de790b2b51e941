import { ModelStateGraphError } from "model-state-graph";
import { Command } from "model-state-graph/flows";
import { Decision } from "model-state-graph/threads";
import { describe, expect, test, vi } from "vitest";
import { eachBackend, onServers } from "../support/each-backend";
import { failure } from "../support/outcomes";
import { FaultProxy } from "../support/proxy";
import { asking, on, openThreads, orderFlow, reviewFlow, single, stageNote } from "./fixtures";

const approve = ({ data }) => (data ? (stageNote("approved"), new Decision("paid")) : new Decision());
const flows = {
  "goes on": { pending: approve, paid: () => new Decision("shipped") },
  "comes to rest": { pending: approve },
};

eachBackend(
  "A step whose commit is not answered",
  (lab) => {
    async function open(options = {}) {
      const proxy = await FaultProxy.to(lab.options);
      return { proxy, ...(await openThreads(lab, options, { source: proxy.options })) };
    }

    async function waiting(nodes, options = {}) {
      const flow = orderFlow(nodes);
      const opened = await open({ flows: [flow], ...options });
      const { id } = await opened.threads.start(flow, { subject: await opened.newOrder() });
      await opened.threads.run(id);
      return { ...opened, id, answer: () => opened.threads.run(id, { data: "yes", from: "pending" }) };
    }

    const expectConnectionError = (error) => {
      expect(error).not.toBeInstanceOf(ModelStateGraphError);
      expect(error.message).toMatch(/connection|ECONNRESET/i);
    };

    test.each([
      ["goes on", "ready", "finished"],
      ["comes to rest", "waiting", "waiting"],
    ])("and that %s gives the connection's error, and is stored once", async (kind, left, ended) => {
      const { proxy, threads, id, answer, notes } = await waiting(flows[kind]);
      proxy.next(/^COMMIT/, { when: "after", cut: true });
      expectConnectionError(await failure(answer()));
      expect(await threads.get(id)).toMatchObject({ status: left, currentState: "paid", error: null });
      expect([(await threads.run(id)).status, await notes()]).toEqual([ended, ["approved"]]);
    });

    test("can be answered again if the commit never arrived", async () => {
      const { proxy, threads, id, answer, notes } = await waiting(flows["goes on"]);
      proxy.next(/^COMMIT/, { when: "before", cut: true });
      expectConnectionError(await failure(answer()));
      expect([(await threads.get(id)).currentState, await notes()]).toEqual(["pending", []]);
      expect([(await answer()).status, await notes()]).toEqual(["finished", ["approved"]]);
    });

    test("succeeds if the answer only comes after the lease was to be renewed", async () => {
      const { proxy, answer } = await waiting(flows["comes to rest"], { leaseMs: 6000 });
      proxy.next(/^COMMIT/, { when: "after", delayMs: 3000 });
      expect([(await answer()).currentState, proxy.faults]).toEqual(["paid", 1]);
    });

    describe.runIf(lab.kind === "postgres")("and that is one statement", () => {
      async function reviewing(nodes = {}, options = {}) {
        const opened = await open({ flows: [reviewFlow(nodes)], ...options });
        const { id } = await opened.threads.start("review");
        return {
          ...opened,
          id,
          steps: () => opened.column("SELECT state FROM state_graph_checkpoints ORDER BY sequence"),
        };
      }

      test.each([
        ["after", { status: "ready", currentState: "review", error: null }, 1],
        ["before", { status: "failed", currentState: "draft" }, 2],
      ] as const)("is stored once if the connection breaks %s the server has it", async (when, left, calls) => {
        const draft = vi.fn(() => new Decision("review"));
        const { proxy, threads, id, steps } = await reviewing({ draft });
        proxy.next(/^WITH/, { when, cut: true });
        expectConnectionError(await failure(threads.run(id)));
        expect(await threads.get(id)).toMatchObject(left);
        expect(await threads.run(id)).toMatchObject({ status: "waiting", currentState: "review" });
        expect([await steps(), draft.mock.calls.length]).toEqual([["review", "review"], calls]);
      });

      test("is the thread's last, and leaves it finished", async () => {
        const { proxy, threads, id, steps } = await reviewing();
        await threads.run(id);
        proxy.next(/^WITH/, { when: "after", cut: true });
        expectConnectionError(await failure(threads.run(id, { data: "yes" })));
        expect(await threads.get(id)).toMatchObject({ status: "finished", error: null });
        expect(await steps()).toEqual(["review", "review", "done"]);
      });

      test("succeeds if the answer only comes after the lease was to be renewed", async () => {
        const { proxy, threads, id } = await reviewing({}, { leaseMs: 4500 });
        proxy.next(/^WITH/, { when: "after", delayMs: 2000 }, 1);
        expect([(await threads.run(id)).status, proxy.faults]).toEqual(["waiting", 1]);
      });
    });

    test.each([
      ["given to run", (threads) => threads.run("t", { data: "yes" })],
      [
        "left by start",
        async (threads, arm) => {
          await threads.start("asking", { id: "t", input: new Command({ resume: "yes" }) });
          arm();
          return threads.run("t");
        },
      ],
    ])("uses a StateGraph's answer once, %s", async (kind, answer) => {
      const { proxy, threads, notes } = await open();
      const graph = threads.register(asking(threads.saver));
      await graph.invoke({}, on("t"));
      const arm = () => proxy.next(/^COMMIT/, { when: "after", cut: true });
      if (kind === "given to run") arm();
      expectConnectionError(await failure(answer(threads, arm)));
      expect((await threads.run("t")).status).toBe("finished");
      expect([(await graph.getState(on("t"))).values, await notes()]).toEqual([{ log: ["yes"] }, ["answer yes"]]);
    });

    test("uses a StateGraph's stored input once", async () => {
      const { proxy, threads } = await open();
      const graph = threads.register(single(threads.saver, () => ({ log: ["ran"] })));
      await threads.start(graph, { id: "t", input: { log: ["input"] } });
      proxy.next(/^COMMIT/, { when: "after", cut: true });
      expectConnectionError(await failure(threads.run("t")));
      expect(await threads.run("t")).toMatchObject({ status: "finished" });
      expect((await graph.getState(on("t"))).values).toEqual({ log: ["input", "ran"] });
    });
  },
  onServers,
);
