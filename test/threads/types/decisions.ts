import { defineTransitions } from "model-state-graph";
import { Decision, defineFlow } from "model-state-graph/threads";

class Order {
  id!: number;
}

const graph = defineTransitions({ initial: "new", transitions: { new: ["paid"], paid: ["sent"], sent: [] } });

class AnyDecision {
  async handle(): Promise<Decision> {
    return new Decision("paid");
  }
}

defineFlow({
  name: "fits",
  graph,
  subject: { target: Order, field: "status" },
  nodes: {
    new: AnyDecision,
    paid: ({ subject }) => (subject.id > 0 ? new Decision("sent").addEvent(1) : new Decision()),
  },
});

// @ts-expect-error There is no such state to go to.
defineFlow({ name: "a", graph, nodes: { new: () => new Decision("piad") } });
// @ts-expect-error There is no such state to have a node.
defineFlow({ name: "b", graph, nodes: { nwe: () => new Decision() } });
// @ts-expect-error A node returns a Decision.
defineFlow({ name: "c", graph, nodes: { new: () => "paid" } });
