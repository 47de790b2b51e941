import { BusinessRuleViolationError } from "model-state-graph";
import type { BusinessRule, Change } from "model-state-graph";
import type { Product } from "../product";

export class DailyIncreaseRule implements BusinessRule<Product> {
  supports(product: Product, change: Change<Product>) {
    return !change.isNew && product.quantity > change.getOriginal("quantity")!;
  }

  validate(product: Product, change: Change<Product>) {
    const increase = product.quantity - change.getOriginal("quantity")!;
    const limit = product.maxDailyIncrease;
    if (increase > limit) {
      throw new BusinessRuleViolationError(`An increase of ${increase} is over the daily limit of ${limit}`, {
        code: "daily_limit",
        params: { increase, limit },
      });
    }
  }
}
