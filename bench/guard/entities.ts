import { BusinessRuleViolationError, createGuard, defineTransitions, ModelStateGraph } from "model-state-graph";
import { BeforeUpdate, Column, DataSource, Entity, Index, PrimaryGeneratedColumn } from "typeorm";
import type { DataSourceOptions } from "typeorm";

export type Status = "open" | "held";

abstract class OrderColumns {
  @PrimaryGeneratedColumn() id!: number;
  @Column("varchar") status!: Status;
  @Column("int") quantity!: number;
  @Column("decimal", { precision: 10, scale: 2 }) total!: string;
  @Column("varchar") customer!: string;
  @Column("varchar", { nullable: true }) note!: string | null;
  @Column({ type: Date }) placedAt!: Date;
}

@Entity("orders")
export class Order extends OrderColumns {}

/** Its listener sends a save the general way. */
@Entity("orders")
export class HeardOrder extends OrderColumns {
  @BeforeUpdate() hear() {}
}

@Entity("orders")
export class LargeOrder extends OrderColumns {
  @Column("json", { nullable: true }) lines!: object[] | null;
}

/** It has no rules. */
@Entity("notes")
export class Note {
  @PrimaryGeneratedColumn() id!: number;
  @Column("varchar") text!: string;
  @Column("int") revision!: number;
}

/** The history that is kept by hand. */
@Entity("log")
@Index(["orderId", "id"])
export class LogEntry {
  @PrimaryGeneratedColumn() id!: number;
  @Column("int") orderId!: number;
  @Column("varchar") fromStatus!: string;
  @Column("varchar") toStatus!: string;
  @Column({ type: Date }) createdAt!: Date;
}

export const other = (status: Status): Status => (status === "open" ? "held" : "open");

export const positive = {
  validate(order: Order) {
    if (order.quantity <= 0) throw new BusinessRuleViolationError("Nothing is ordered");
  },
};

/** A field rule, a graph with a rule on each edge, and history. */
function guardOrders(dataSource: DataSource, type: typeof Order) {
  const graph = defineTransitions({ initial: "open", transitions: { open: ["held"], held: ["open"] } });
  const model = ModelStateGraph.for(type)
    .addRules("quantity", positive)
    .addTransitions("status", graph, { rules: [{ to: ["open", "held"], rule: positive }] });
  return createGuard(dataSource, { models: [model] }).machine(type, "status");
}

/** Fresh tables with this many orders, and their machine if `isGuarded`. */
export async function openShop(options: DataSourceOptions, type: typeof Order, isGuarded: boolean, count: number) {
  const dataSource = new DataSource({ ...options, entities: [type, Note, LogEntry] });
  const machine = isGuarded ? guardOrders(dataSource, type) : undefined;
  await dataSource.initialize();
  await dataSource.synchronize(true);
  const digits = [0, 1, 2, 3, 4, 5, 6, 7, 8, 9].map((digit) => `SELECT ${digit}`).join(" UNION ALL ");
  await dataSource.query(
    `INSERT INTO orders (status, quantity, total, customer, ${dataSource.driver.escape("placedAt")})
     WITH digits (digit) AS (${digits})
     SELECT 'open', 3, 19.99, 'A customer', CURRENT_TIMESTAMP
     FROM digits a, digits b, digits c, digits d, digits e LIMIT ${count}`,
  );
  await dataSource.query(options.type === "mariadb" || options.type === "mysql" ? "ANALYZE TABLE orders" : "ANALYZE");
  return { dataSource, machine: machine!, orders: dataSource.getRepository(type) };
}

export type Shop = Awaited<ReturnType<typeof openShop>>;
