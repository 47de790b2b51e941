import { BusinessRuleViolationError } from "model-state-graph";
import type { BusinessRule } from "model-state-graph";
import type { Product } from "../product";

export class NotNegativeRule implements BusinessRule<Product> {
  validate(product: Product) {
    if (product.quantity < 0) {
      throw new BusinessRuleViolationError("Quantity cannot be negative", { code: "negative_quantity" });
    }
  }
}
