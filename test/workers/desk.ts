import { randomBytes } from "node:crypto";
import { BusinessRuleViolationError, defineTransitions, Transitions } from "model-state-graph";
import type { StateOf } from "model-state-graph";
import { createThreads, defineFlow } from "model-state-graph/threads";
import type { AnyFlow, Threads } from "model-state-graph/threads";
import { createWorkers } from "model-state-graph/workers";
import type { OutboxMessage, Workers, WorkersOptions } from "model-state-graph/workers";
import { Column, Entity, PrimaryGeneratedColumn } from "typeorm";
import { vi } from "vitest";
import type { Lab, OpenOptions } from "../support/each-backend";
import { Note, Order, orderStatus } from "../support/shop";

export const HOUR = 3_600_000;

export const ticketStatus = defineTransitions({
  initial: "open",
  transitions: {
    open: ["open", "answered", "closed"],
    answered: ["open", "closed"],
    closed: ["archived"],
    archived: [],
  },
  events: { answer: { from: "open", to: "answered" } },
});

const notPinned = {
  validate({ pinned }) {
    if (pinned) throw new BusinessRuleViolationError("It is pinned", { code: "pinned" });
  },
};

@Entity("tickets")
export class Ticket {
  @PrimaryGeneratedColumn() id!: number;
  @Column("varchar", { default: "open" })
  @Transitions(ticketStatus, {
    rules: [{ to: "closed", rule: notPinned }],
    after: { open: { ms: 48 * HOUR, to: "closed" }, closed: { ms: 24 * HOUR, to: "archived" } },
  })
  status!: StateOf<typeof ticketStatus>;
  @Column("int", { default: 0 }) pinned!: number;
}

export const eventually = <Result>(check: () => Result) => vi.waitFor(check, { timeout: 60_000, interval: 10 });
export const ownName = () => `state_graph_test_${randomBytes(6).toString("hex")}`;

/** A guarded DataSource with workers, whose errors are gathered. */
export async function openWith(lab: Lab, entities: unknown[], options: WorkersOptions = {}, open: OpenOptions = {}) {
  const errors: any[] = [];
  let workers!: Workers;
  const opened = await lab.open(entities, {
    ...open,
    prepare(dataSource, guard) {
      open.prepare?.(dataSource, guard);
      workers = createWorkers(dataSource, { guard, onError: (error) => errors.push(error), ...options });
    },
  });
  /** Handles a topic, and gives the list that its messages go to once `handler` has let them pass. */
  const inbox = (topic: string, handler?: (message: OutboxMessage<any>) => unknown) => {
    const messages: OutboxMessage<any>[] = [];
    workers.handle(topic, async (message) => {
      await handler?.(message);
      messages.push(message);
    });
    return messages;
  };
  return { ...opened, workers, errors, inbox };
}

export async function openDesk(lab: Lab, options?: WorkersOptions, open?: OpenOptions) {
  const opened = await openWith(lab, [Ticket], options, open);
  const add = async (values: Partial<Ticket> = {}) => (await opened.manager.save(Ticket, { ...values })).id;
  const statuses = () => opened.column("SELECT status FROM tickets ORDER BY id");
  return { ...opened, add, statuses, status: opened.guard.machine(Ticket, "status") };
}

export const orderFlow = (nodes) =>
  defineFlow({ name: "order", graph: orderStatus, subject: { target: Order, field: "status" }, nodes });

/** Workers that run these flows' threads, beside orders and notes. */
export async function openFlows(lab: Lab, flows: AnyFlow[], options: WorkersOptions = {}, join = false) {
  let threads!: Threads;
  const prepare = (dataSource, guard) => void (threads = createThreads(dataSource, { guard, flows }));
  const opened = await openWith(lab, [Order, Note], options, { prepare, join });
  const statusOf = async ({ id }) => (await threads.get(id)).status;
  return { ...opened, threads, statusOf, notes: () => opened.column("SELECT text FROM notes ORDER BY id") };
}
