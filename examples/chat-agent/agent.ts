import { tool } from "@langchain/core/tools";
import { createReactAgent, interrupt, type BaseCheckpointSaver } from "model-state-graph/langgraph";
import { z } from "zod";
import { RefundModel } from "./model";

const refund = tool(
  ({ order }, { toolCall }) => {
    // The AI SDK's adapter turns a question of this form into a request for approval.
    const approved = interrupt<object, boolean>({
      actionRequests: [{ id: toolCall?.id, name: "refund", args: { order } }],
    });
    return approved ? `Order ${order} is refunded.` : `The refund of order ${order} was declined.`;
  },
  { name: "refund", description: "Refunds an order, once a person agrees", schema: z.object({ order: z.string() }) },
);

export const refundAgent = (checkpointer: BaseCheckpointSaver) =>
  createReactAgent({ llm: new RefundModel({}), tools: [refund], prompt: "You handle refunds.", checkpointer });
