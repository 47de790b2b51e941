import { Inject, Injectable } from "@nestjs/common";
import { InjectThreads, OnTransition } from "model-state-graph/nestjs";
import type { TransitionInProgress } from "model-state-graph";
import { Decision, defineFlow } from "model-state-graph/threads";
import type { NodeContext, Threads } from "model-state-graph/threads";
import { Order, orderStatus } from "./order";
import { PriceList } from "./price-list";

/** Approves a small order at once. A large one waits here until a manager's answer comes as `data`. */
@Injectable()
export class Review {
  constructor(@Inject(PriceList) private readonly prices: PriceList) {}

  handle({ subject, data }: NodeContext<Order>) {
    if (data !== undefined) return new Decision(data ? "approved" : "rejected");
    return this.prices.needsApproval(subject) ? new Decision() : new Decision("approved");
  }
}

export const approval = defineFlow({
  name: "approval",
  graph: orderStatus,
  subject: { target: Order, field: "status" },
  nodes: { review: Review },
});

@Injectable()
export class Approvals {
  constructor(@InjectThreads() private readonly threads: Threads) {}

  /** The thread is stored with the transition, so no order is in review without one. The workers run it. */
  @OnTransition(Order, "status", { to: "review" })
  async start({ entity, manager }: TransitionInProgress<Order>) {
    await this.threads.start(approval, { subject: entity, manager });
  }

  async answer(order: Order, approved: boolean) {
    const [thread] = await this.threads.list({ flow: approval, subject: order, limit: 1 });
    // With `from`, a second answer is refused instead of reaching a later state.
    return thread && this.threads.run(thread.id, { data: approved, from: "review", onBusy: "wait" });
  }
}
