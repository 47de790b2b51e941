import { defineTransitions, Transitions } from "model-state-graph";
import type { StateOf } from "model-state-graph";
import { Column, Entity, PrimaryGeneratedColumn } from "typeorm";

export const orderStatus = defineTransitions({
  initial: "pending",
  transitions: { pending: ["paid", "cancelled"], paid: ["shipped", "cancelled"], shipped: [], cancelled: [] },
  events: {
    pay: { from: "pending", to: "paid" },
    cancel: { from: "*", to: "cancelled" },
    refund: { from: "paid", to: "cancelled" },
  },
});

@Entity("orders")
export class Order {
  @PrimaryGeneratedColumn() id!: number;
  @Column("varchar", { default: "pending" }) @Transitions(orderStatus) status!: StateOf<typeof orderStatus>;
  @Column("varchar", { nullable: true }) note!: string | null;
  @Column("int", { default: 1 }) customer!: number;
  @Column("int", { default: 5 }) quantity!: number;
}

/** Has no rules. */
@Entity("notes")
export class Note {
  @PrimaryGeneratedColumn() id!: number;
  @Column("varchar") text!: string;
}

/** Adds pending orders with plain SQL. On an empty table their ids count from 1. */
export async function seedOrders({ sql }, count: number, status = "pending") {
  for (let done = 0; done < count; done += 5000) {
    await sql(
      `INSERT INTO orders (status) VALUES ${Array(Math.min(5000, count - done))
        .fill(`('${status}')`)
        .join(", ")}`,
    );
  }
}
