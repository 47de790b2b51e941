import { BusinessRuleViolationError } from "model-state-graph";
import type { BusinessRule, Change } from "model-state-graph";
import type { Product } from "../product";

export class MinimumStockRule implements BusinessRule<Product> {
  supports(product: Product, change: Change<Product>) {
    return !change.isNew && product.quantity < change.getOriginal("quantity")!;
  }

  validate({ quantity, minimumStock }: Product) {
    if (quantity < minimumStock) {
      throw new BusinessRuleViolationError(`Stock cannot fall below ${minimumStock}`, {
        code: "minimum_stock",
        params: { minimumStock },
      });
    }
  }
}
