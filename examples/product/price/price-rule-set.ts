import type { Change, FieldRuleSet } from "model-state-graph";
import { z } from "zod";
import type { Product } from "../product";
import { PriceApprovalRule } from "./price-approval-rule";

const cents = z.number().int().min(1).max(1_000_000);

export class PriceRuleSet implements FieldRuleSet<Product> {
  getField() {
    return "price" as const;
  }

  /** A product that leaves the category `free` needs a real price. */
  supports(product: Product, change: Change<Product>) {
    return product.category !== "free" && (change.isDirty("price") || change.isDirty("category"));
  }

  getRules() {
    return [cents, PriceApprovalRule];
  }
}
