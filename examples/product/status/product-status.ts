import { defineTransitions } from "model-state-graph";

export const productStatus = defineTransitions({
  initial: "draft",
  transitions: {
    draft: ["pending", "cancelled"],
    pending: ["approved", "rejected", "cancelled"],
    approved: ["shipped", "cancelled"],
    shipped: ["delivered"],
    delivered: [],
    rejected: [],
    cancelled: [],
  },
});
