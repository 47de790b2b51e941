import { BusinessRuleViolationError } from "model-state-graph";
import type { BusinessRule, Change } from "model-state-graph";
import type { Product } from "../product";
import type { PriceApprovals } from "./price-approvals";

declare module "model-state-graph" {
  interface Actor {
    isAdmin?: boolean;
  }
}

export class PriceApprovalRule implements BusinessRule<Product> {
  constructor(private readonly approvals: PriceApprovals) {}

  supports(product: Product, change: Change<Product>) {
    if (change.isNew || change.context.actor?.isAdmin) return false;
    const before = change.getOriginal("price")!;
    return Math.abs(product.price - before) * 100 >= before * 20;
  }

  async validate({ id, price }: Product) {
    if (!(await this.approvals.isApproved(id, price))) {
      throw new BusinessRuleViolationError("A price change of 20% or more needs an approval", {
        code: "approval_required",
        params: { percent: 20 },
      });
    }
  }
}
