import { BusinessRuleViolationError, defineTransitions, Transitions } from "model-state-graph";
import type { StateOf } from "model-state-graph";
import { Column, Entity, PrimaryGeneratedColumn } from "typeorm";
import { z } from "zod";

const DAY = 86_400_000;

export const paymentStatus = defineTransitions({
  initial: "pending",
  transitions: {
    pending: ["authorized", "failed"],
    authorized: ["captured", "voided"],
    captured: ["refunded"],
    refunded: [],
    voided: [],
    failed: [],
  },
  events: {
    authorize: { from: "pending", to: "authorized" },
    decline: { from: "pending", to: "failed" },
    capture: { from: "authorized", to: "captured" },
    void: { from: "authorized", to: "voided" },
    refund: { from: "captured", to: "refunded" },
  },
});

class LowRisk {
  validate({ riskScore }: Payment) {
    if (riskScore <= 80) return;
    throw new BusinessRuleViolationError(`A risk score of ${riskScore} needs a manual review`, { code: "high_risk" });
  }
}

const refund = z.object({
  refunded: z.int().positive().meta({ title: "Amount", description: "In cents." }),
  cause: z.enum(["damaged", "late", "unwanted"]).meta({ title: "Cause" }),
});

class NoMoreThanPaid {
  validate({ amount, refunded }: Payment) {
    if (refunded === null || refunded <= amount) return;
    throw new BusinessRuleViolationError(`Only ${amount} was paid`, { code: "too_much", field: "refunded" });
  }
}

@Entity("payments")
export class Payment {
  @PrimaryGeneratedColumn() id!: number;
  @Column("int") orderId!: number;
  /** In cents. */
  @Column("int") amount!: number;
  @Column("int", { nullable: true }) refunded!: number | null;
  @Column("varchar") method!: string;
  @Column("int") riskScore!: number;

  @Column("varchar", { default: "pending" })
  @Transitions(paymentStatus, {
    rules: [{ to: "captured", rule: LowRisk }],
    events: { refund: { input: refund, rules: [NoMoreThanPaid], set: ({ input }) => ({ refunded: input.refunded }) } },
    after: { authorized: { ms: 7 * DAY, to: "voided" } },
  })
  status!: StateOf<typeof paymentStatus>;
}
