// The other examples' entities in one database, which seed.ts fills. `npm run inspect` serves it. Also try:
//   node dist/cli/bin.js audit -d examples/inspect/data-source.ts
import { join } from "node:path";
import { createGuard } from "model-state-graph";
import { createThreads } from "model-state-graph/threads";
import { createWorkers } from "model-state-graph/workers";
import { DataSource } from "typeorm";
import { PriceApprovalRule } from "../product/price/price-approval-rule";
import { PriceApprovals } from "../product/price/price-approvals";
import { Product } from "../product/product";
import { approval } from "../shop-api/approval";
import { Order } from "../shop-api/order";
import { PriceList } from "../shop-api/price-list";
import { checkout, refund } from "./flows";
import { Payment } from "./payment";

export const location = process.env.INSPECT_DATABASE ?? join(__dirname, "../../.tmp/inspect.sqlite");

export const dataSource = new DataSource({ type: "sqljs", location, entities: [Order, Payment, Product] });

const [approvals, prices] = [new PriceApprovals(), new PriceList()];
export const guard = createGuard(dataSource, {
  container: { get: (type) => Reflect.construct(type, [type === PriceApprovalRule ? approvals : prices]) },
});

export const threads = createThreads(dataSource, { flows: [approval, checkout] });
threads.register(refund.compile({ name: "refund", checkpointer: threads.saver }));

// The inspector shows what failed, so it is not logged.
export const workers = createWorkers(dataSource, { retry: { attempts: 1 }, onError: () => {} });
workers.outbox(guard.machine(Order, "status"), { to: "paid" }, "receipt", {
  payload: ({ entity }) => ({ to: entity.email }),
});
workers.outbox(guard.machine(Order, "status"), { to: "shipped" }, "tracking");
