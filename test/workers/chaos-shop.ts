import { createGuard, defineTransitions, Transitions } from "model-state-graph";
import { createThreads, Decision, defineFlow, stageWrite } from "model-state-graph/threads";
import { createWorkers } from "model-state-graph/workers";
import { Column, DataSource, Entity, PrimaryColumn, PrimaryGeneratedColumn } from "typeorm";

const graph = defineTransitions({
  initial: "pending",
  transitions: { pending: ["paid", "cancelled"], paid: ["packed"], packed: ["shipped"], shipped: [], cancelled: [] },
});

@Entity("orders")
export class Order {
  @PrimaryColumn("int") id!: number;
  @Column("varchar") @Transitions(graph, { after: { pending: { ms: 1000, to: "cancelled" } } }) status!: string;
}

/** Nothing here is unique, so whatever happens twice shows twice. */
@Entity("entries")
export class Entry {
  @PrimaryGeneratedColumn() id!: number;
  @Column("int") subject!: number;
  @Column("varchar") what!: string;
  /** Set for a delivery, and not for the effect of a timer or a step. */
  @Column("varchar", { nullable: true }) message!: string | null;
}

const effect = (subject: number, what: string) => stageWrite((manager) => manager.insert(Entry, { subject, what }));

export const flow = defineFlow({
  name: "fulfilment",
  graph,
  subject: { target: Order, field: "status" },
  nodes: {
    paid: ({ subject }) => (effect(subject.id, "pack"), new Decision("packed").waitUntil(new Date(Date.now() + 100))),
    packed: ({ subject }) => (effect(subject.id, "ship"), new Decision("shipped").addEvent({ type: "sent" })),
  },
});

export async function openChaosShop(source: any, options: object, onError: (error: any) => unknown) {
  const dataSource = new DataSource({ ...source, entities: [Order, Entry], poolSize: 5 });
  const guard = createGuard(dataSource);
  const threads = createThreads(dataSource, { guard, flows: [flow], leaseMs: 3000 });
  const retry = { attempts: 50, backoffMs: 20, maxBackoffMs: 200 };
  const workers = createWorkers(dataSource, {
    guard,
    threads,
    concurrency: 4,
    leaseMs: 3000,
    pollMs: 100,
    retry,
    onError,
    ...options,
  });
  const status = guard.machine(Order, "status");
  status.onTransition({ to: "cancelled" }, ({ entity, manager }) =>
    manager.insert(Entry, { subject: entity.id, what: "restock" }),
  );
  workers.outbox(status, {}, "news");
  workers.outbox(flow, {}, "news");
  workers.handle("news", ({ id, entityId, event, to }) =>
    dataSource.manager.insert(Entry, { subject: entityId as number, what: event ?? (to as string), message: id }),
  );
  await dataSource.initialize();
  return { dataSource, threads, workers, status };
}
