import { Annotation, Command, END, interrupt, reducers, START, StateGraph } from "model-state-graph/flows";
import { Decision, defineFlow } from "model-state-graph/threads";
import { Payment, paymentStatus } from "./payment";

/** Drives a payment. The rules refuse to capture a risky one, which fails its thread. */
export const checkout = defineFlow({
  name: "checkout",
  graph: paymentStatus,
  subject: { target: Payment, field: "status" },
  nodes: {
    pending: ({ subject }) =>
      subject.method === "expired card"
        ? new Decision("failed").addMetadata("declineCode", "expired_card")
        : new Decision("authorized").addMetadata("authorization", `auth_${4200 + subject.id}`),
    authorized: ({ subject }) => (subject.method === "invoice" ? new Decision() : new Decision("captured")),
  },
});

const Refund = Annotation.Root({
  orderId: Annotation<number>(),
  amount: Annotation<number>(),
  outcome: Annotation<string>(),
  notes: Annotation<string[]>({ reducer: reducers.append, default: () => [] }),
});

/** A refund of more than 100 waits for a person. */
export const refund = new StateGraph(Refund)
  .addNode("find order", ({ orderId }) => ({ notes: [`Order ${orderId} was delivered`] }))
  .addNode("check policy", () => ({ notes: ["Within the 30 days for returns"] }))
  .addNode(
    "review",
    ({ amount }) => new Command({ goto: amount <= 100 || interrupt(`Refund ${amount}?`) ? "pay" : "decline" }),
    { ends: ["pay", "decline"] },
  )
  .addNode("pay", ({ amount }) => ({ outcome: `Refunded ${amount}` }))
  .addNode("decline", () => ({ outcome: "Declined" }))
  .addEdge(START, "find order")
  .addEdge("find order", "check policy")
  .addEdge("check policy", "review")
  .addEdge("pay", END)
  .addEdge("decline", END);
