import { defineTransitions, Transitions } from "model-state-graph";
import { advanceTime, seedRow, withRollback } from "model-state-graph/testing";
import { createThreads, Decision, defineFlow } from "model-state-graph/threads";
import { createWorkers } from "model-state-graph/workers";
import { Column, Entity, PrimaryGeneratedColumn } from "typeorm";
import { expect, test } from "vitest";
import { eachBackend } from "../support/each-backend";

const HOUR = 3_600_000;
const invoiceStatus = defineTransitions({
  initial: "draft",
  transitions: { draft: ["sent"], sent: ["overdue", "paid"], overdue: ["lost", "paid"], paid: [], lost: [] },
});

@Entity("invoices")
class Invoice {
  @PrimaryGeneratedColumn() id!: number;
  @Column("varchar", { default: "draft" })
  @Transitions(invoiceStatus, {
    after: { sent: { ms: 48 * HOUR, to: "overdue" }, overdue: { ms: 24 * HOUR, to: "lost" } },
  })
  status!: string;
}

eachBackend("advanceTime", (lab) => {
  async function open() {
    let workers!: ReturnType<typeof createWorkers>;
    const opened = await lab.open([Invoice], { prepare: (dataSource) => (workers = createWorkers(dataSource)) });
    return { ...opened, workers };
  }
  const statuses = async (manager) =>
    (await manager.find(Invoice, { order: { id: "ASC" } })).map(({ status }) => status);

  test("fires each timer at its time, also one that another has started", async () => {
    const { guard, workers, manager } = await open();
    await seedRow(guard, Invoice, { status: "sent" });
    expect(await advanceTime(workers, 47 * HOUR)).toBe(0);
    await seedRow(guard, Invoice, { status: "sent" });
    expect(await advanceTime(workers, 2 * HOUR)).toBe(1);
    expect(await statuses(manager)).toEqual(["overdue", "sent"]);
    expect(await advanceTime(workers, 71 * HOUR)).toBe(3);
    expect(await statuses(manager)).toEqual(["lost", "lost"]);
  });

  test("works inside a test that rolls back, and leaves nothing behind", async () => {
    const { guard, workers, dataSource, count } = await open();
    const reminded: unknown[] = [];
    workers.outbox(guard.machine(Invoice, "status"), { to: "overdue" }, "remind");
    workers.handle("remind", async () => reminded.push(await statuses(dataSource.manager)));
    const run = async (manager, options) => {
      await seedRow(guard, Invoice, { status: "sent" }, options);
      await advanceTime(workers, 49 * HOUR, options);
      expect(await statuses(manager)).toEqual(["overdue"]);
    };
    await withRollback(dataSource, (manager) => run(manager, {}));
    const runner = dataSource.createQueryRunner();
    await runner.startTransaction();
    await run(runner.manager, { manager: runner.manager }).finally(() =>
      runner.rollbackTransaction().then(() => runner.release()),
    );
    expect(reminded).toEqual([["overdue"], ["overdue"]]);
    expect([await count("invoices"), await workers.list()]).toEqual([0, []]);
  });

  test("wakes a thread that waits until a time, in a test that rolls back", async () => {
    const nodes = {
      draft: () => new Decision("sent").waitUntil(new Date(Date.now() + 2 * HOUR)),
      sent: () => new Decision("paid"),
    };
    const flow = defineFlow({ name: "collect", graph: invoiceStatus, nodes });
    let [threads, workers]: any[] = [];
    const prepare = (source) =>
      ([threads, workers] = [createThreads(source, { flows: [flow] }), createWorkers(source)]);
    const { dataSource } = await lab.open([Invoice], { prepare });
    await withRollback(dataSource, async () => {
      const { id } = await threads.start(flow);
      await advanceTime(workers, HOUR);
      expect(await threads.get(id)).toMatchObject({ currentState: "sent", status: "waiting" });
      await advanceTime(workers, 2 * HOUR);
      expect(await threads.get(id)).toMatchObject({ currentState: "paid", status: "finished" });
    });
    expect(await threads.list()).toEqual([]);
  });

  test("refuses what is no span of time, or no workers", async () => {
    const { guard, workers } = await open();
    for (const ms of [-1, NaN, Infinity, "1h", undefined]) {
      await expect(advanceTime(workers, ms as number)).rejects.toThrow("milliseconds from 0 up");
    }
    await expect(advanceTime(guard as any, 1)).rejects.toThrow("what createWorkers gave");
  });
});
