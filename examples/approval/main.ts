// A refund that waits on disk for a person, for as long as it takes. Each command is a process of its own:
//   npx tsx examples/approval/main.ts request r-1 250
//   npx tsx examples/approval/main.ts approve r-1     (or: reject r-1)
import {
  Command,
  END,
  FileSaver,
  interrupt,
  isInterrupted,
  ModelStateGraphError,
  START,
  StateGraph,
} from "model-state-graph/flows";
import { z } from "zod";

const Refund = z.object({ amount: z.number().positive(), outcome: z.string().optional() });

const refunds = new StateGraph(Refund)
  .addNode(
    "review",
    ({ amount }) => {
      const approved = amount <= 100 || interrupt<string, boolean>(`Refund ${amount}?`);
      return new Command({ goto: approved ? "pay" : "decline" });
    },
    { ends: ["pay", "decline"] },
  )
  .addNode("pay", ({ amount }) => ({ outcome: `Refunded ${amount}` }))
  .addNode("decline", () => ({ outcome: "Declined" }))
  .addEdge(START, "review")
  .addEdge("pay", END)
  .addEdge("decline", END)
  .compile({ checkpointer: new FileSaver(process.env.REFUNDS_DIRECTORY ?? ".tmp/refunds"), strict: true });

async function main([action = "", id, amount]: string[]) {
  if (!["request", "approve", "reject"].includes(action) || !id) {
    console.error("Usage: request <id> <amount> | approve <id> | reject <id>");
    process.exitCode = 2;
    return;
  }
  const input = action === "request" ? { amount: Number(amount) } : new Command({ resume: action === "approve" });
  const result = await refunds.invoke(input, { configurable: { thread_id: id } });
  console.log(isInterrupted<string>(result) ? `Waiting: ${result.__interrupt__[0]?.value}` : result.outcome);
}

main(process.argv.slice(2)).catch((error: unknown) => {
  if (!(error instanceof ModelStateGraphError)) throw error;
  console.error(error.message);
  process.exitCode = 1;
});
