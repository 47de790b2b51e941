import { defineTransitions, Transitions } from "model-state-graph";
import type { StateOf } from "model-state-graph";
import { Column, Entity, PrimaryColumn, PrimaryGeneratedColumn } from "typeorm";

export const orderStatus = defineTransitions({
  initial: "pending",
  transitions: {
    pending: ["review", "paid", "cancelled"],
    review: ["paid", "cancelled"],
    paid: ["shipping"],
    shipping: ["completed"],
    completed: [],
    cancelled: [],
  },
});

export const shipmentStatus = defineTransitions({
  initial: "packing",
  transitions: { packing: ["sent"], sent: ["delivered"], delivered: [] },
});

/** How long an order may wait for its approval. */
const REVIEW_MS = Number(process.env.SHOP_REVIEW_MS ?? 48 * 3600_000);

@Entity("orders")
export class Order {
  @PrimaryGeneratedColumn() id!: number;
  @Column("int") total!: number;
  @Column("varchar", { nullable: true }) approvedBy!: string | null;
  @Column("varchar", { default: "pending" })
  @Transitions(orderStatus, { after: { review: { ms: REVIEW_MS, to: "cancelled" } } })
  status!: StateOf<typeof orderStatus>;
}

@Entity("shipments")
export class Shipment {
  @PrimaryColumn("int") orderId!: number;
  @Column("varchar", { nullable: true }) trackingNumber!: string | null;
  @Column("varchar", { default: "packing" }) @Transitions(shipmentStatus) status!: StateOf<typeof shipmentStatus>;
}
