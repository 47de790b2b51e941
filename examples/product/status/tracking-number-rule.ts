import { BusinessRuleViolationError } from "model-state-graph";
import type { BusinessRule } from "model-state-graph";
import type { Product } from "../product";

export class TrackingNumberRule implements BusinessRule<Product> {
  validate(product: Product) {
    if (!product.trackingNumber) {
      throw new BusinessRuleViolationError("Shipping needs a tracking number", {
        code: "tracking_number_required",
        field: "trackingNumber",
      });
    }
  }
}
