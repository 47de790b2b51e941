import { RuleSets, Transitions } from "model-state-graph";
import type { StateOf } from "model-state-graph";
import { Column, Entity, PrimaryGeneratedColumn } from "typeorm";
import { PriceRuleSet } from "./price/price-rule-set";
import { QuantityRuleSet } from "./quantity/quantity-rule-set";
import { productStatus } from "./status/product-status";
import { TrackingNumberRule } from "./status/tracking-number-rule";

@Entity()
@RuleSets(QuantityRuleSet, PriceRuleSet)
export class Product {
  @PrimaryGeneratedColumn() id!: number;
  @Column("varchar") name!: string;
  @Column("varchar", { default: "standard" }) category!: string;

  @Column("int") quantity!: number;
  @Column("int", { default: 100 }) maxDailyIncrease!: number;
  @Column("int", { default: 0 }) minimumStock!: number;

  /** In cents. */
  @Column("int") price!: number;

  @Column("varchar", { default: "draft" })
  @Transitions(productStatus, { rules: [{ to: "shipped", rule: TrackingNumberRule }] })
  status!: StateOf<typeof productStatus>;

  @Column("varchar", { nullable: true }) trackingNumber!: string | null;
}
