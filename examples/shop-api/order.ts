import { defineTransitions, Rules, Transitions } from "model-state-graph";
import type { StateOf } from "model-state-graph";
import { Column, Entity, PrimaryGeneratedColumn } from "typeorm";
import { z } from "zod";
import type { Line } from "./price-list";
import { KnownProducts, LargeOrdersNeedAManager, notEmpty, only, whileDraft } from "./rules";

export const orderStatus = defineTransitions({
  initial: "draft",
  transitions: {
    draft: ["review", "cancelled"],
    review: ["approved", "rejected", "cancelled"],
    approved: ["paid", "cancelled"],
    paid: ["shipped"],
    shipped: [],
    rejected: [],
    cancelled: [],
  },
  events: {
    submit: { from: "draft", to: "review" },
    approve: { from: "review", to: "approved" },
    reject: { from: "review", to: "rejected" },
    pay: { from: "approved", to: "paid" },
    ship: { from: "paid", to: "shipped" },
    cancel: { from: "*", to: "cancelled" },
  },
});

const lines = z.array(z.strictObject({ sku: z.string(), quantity: z.int().positive() }));

@Entity("orders")
export class Order {
  @PrimaryGeneratedColumn()
  id!: number;

  @Column("varchar")
  customer!: string;

  @Column("varchar")
  @Rules(z.email())
  email!: string;

  @Column("simple-json")
  @Rules(lines, KnownProducts, whileDraft)
  lines!: Line[];

  @Column("varchar", { default: "draft" })
  @Transitions(orderStatus, {
    rules: [
      { to: "review", rule: notEmpty },
      { to: "approved", rule: LargeOrdersNeedAManager },
      { to: ["rejected", "shipped"], rule: only("manager") },
      { to: "paid", rule: only("payments") },
    ],
  })
  status!: StateOf<typeof orderStatus>;
}
