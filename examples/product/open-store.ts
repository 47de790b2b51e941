import { createGuard } from "model-state-graph";
import { DataSource } from "typeorm";
import { PriceApprovalRule } from "./price/price-approval-rule";
import { PriceApprovals } from "./price/price-approvals";
import { Product } from "./product";

/** A guarded store of products, on SQLite in memory. */
export async function openStore() {
  const approvals = new PriceApprovals();
  const dataSource = new DataSource({ type: "sqljs", entities: [Product], synchronize: true });
  createGuard(dataSource, {
    container: { get: (type) => (type === PriceApprovalRule ? new PriceApprovalRule(approvals) : new type()) },
  });
  await dataSource.initialize();
  return { dataSource, approvals, products: dataSource.getRepository(Product) };
}
