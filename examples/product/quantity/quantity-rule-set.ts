import type { FieldRuleSet } from "model-state-graph";
import type { Product } from "../product";
import { DailyIncreaseRule } from "./daily-increase-rule";
import { MinimumStockRule } from "./minimum-stock-rule";
import { NotNegativeRule } from "./not-negative-rule";

export class QuantityRuleSet implements FieldRuleSet<Product> {
  getField() {
    return "quantity" as const;
  }

  getRules() {
    return [NotNegativeRule, DailyIncreaseRule, MinimumStockRule];
  }
}
