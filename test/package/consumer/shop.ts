// A user's program. Its exports must be nameable in the declarations that it emits.
import { createGuard, defineTransitions, InvalidModelError, ModelStateGraphError } from "model-state-graph";
import { Transitions, type StateOf } from "model-state-graph";
import { Annotation, Command, interrupt, START, StateGraph } from "model-state-graph/flows";
import { toProblem } from "model-state-graph/http";
import { createInspector } from "model-state-graph/inspector";
import * as testing from "model-state-graph/testing";
import { createThreads, Decision, defineFlow, ThreadNotFoundError } from "model-state-graph/threads";
import { createWorkers } from "model-state-graph/workers";
import { Column, DataSource, Entity, PrimaryGeneratedColumn } from "typeorm";

export const orderStatus = defineTransitions({
  initial: "pending",
  transitions: { pending: ["paid"], paid: ["shipped"], shipped: [] },
});

@Entity("orders")
export class Order {
  @PrimaryGeneratedColumn() id!: number;
  @Column("varchar", { default: "pending" }) @Transitions(orderStatus) status!: StateOf<typeof orderStatus>;
}

export const fulfilment = defineFlow({
  name: "fulfilment",
  graph: orderStatus,
  subject: { target: Order, field: "status" },
  nodes: { pending: () => new Decision("paid"), paid: () => new Decision("shipped") },
});

const dataSource = new DataSource({ type: "sqljs", entities: [Order], synchronize: true });
export const guard = createGuard(dataSource);
export const threads = createThreads(dataSource, { guard, flows: [fulfilment] });
export const workers = createWorkers(dataSource, { guard, threads });
export const status = guard.machine(Order, "status");
export const inspector = createInspector(dataSource, { authorize: () => false });
export const kit = testing;

export const Review = Annotation.Root({ verdict: Annotation<string> });
export const builder = new StateGraph(Review)
  .addNode("ask", () => ({ verdict: String(interrupt("Ship it?")) }))
  .addEdge(START, "ask");
export const review = builder.compile({ checkpointer: threads.saver, name: "review" });

// @ts-expect-error The types are real: this is no state.
export const misspelt = () => status.transition(1, "shiped");

async function main() {
  const orders = (await dataSource.initialize()).getRepository(Order);
  const order = await orders.save(new Order());
  const stored = async () => (await orders.findOneByOrFail({ id: order.id })).status;

  const refusal: unknown = await orders.save({ id: order.id, status: "shipped" }).catch((error: unknown) => error);
  console.log("refused", refusal instanceof InvalidModelError, toProblem(refusal)?.status, await stored());

  await threads.start(fulfilment, { subject: order });
  await workers.runDue();
  console.log("fulfilled", await stored());

  const config = { configurable: { thread_id: "review-1" } };
  await review.invoke({}, config);
  console.log("resumed", (await review.invoke(new Command({ resume: "yes" }), config)).verdict);

  console.log("one copy", ThreadNotFoundError.prototype instanceof ModelStateGraphError);
  await dataSource.destroy();
}

void main();
