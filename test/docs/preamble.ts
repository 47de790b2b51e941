// The application that the `@example`s of src/ speak of. They are compiled against it, and never run.
import type { Express, Request, Response } from "express";
import type { FastifyInstance } from "fastify";
import type { BusinessRule, Guard, Machine, StateOf, StatusGraph } from "model-state-graph";
import type { DecisionFlow, Threads } from "model-state-graph/threads";
import type { Workers } from "model-state-graph/workers";
import type { DataSource, DataSourceOptions, EntityManager, Repository } from "typeorm";
import type { ZodType } from "zod";

export type { Request } from "express";
export { Column, DataSource, Entity } from "typeorm";
export { z } from "zod";

export declare const orderStatus: StatusGraph<"pending" | "paid" | "shipped" | "cancelled", "pay" | "reject", "review">;
export declare class Order {
  id: number;
  total: number;
  paymentId: string | null;
  status: StateOf<typeof orderStatus>;
  lines: typeof lines;
}
export declare const claimStatus: StatusGraph<"intake" | "approved" | "rejected", "reject", "review">;
export declare class Claim {
  id: number;
  status: StateOf<typeof claimStatus>;
}

export declare const options: DataSourceOptions;
export declare const dataSource: DataSource;
export declare const manager: EntityManager;
export declare const guard: Guard;
export declare const threads: Threads;
export declare const workers: Workers;
export declare const orders: Repository<Order>;
export declare const claims: Repository<Claim>;
export declare const status: Machine<Order, Order["status"], "pay" | "reject", "review">;
export declare const machine: Machine<Claim, Claim["status"], "reject", "review">;
export declare const fulfilment: DecisionFlow;
export declare const picking: DecisionFlow;

export declare const id: number;
export declare const threadId: string;
export declare const order: Order;
export declare const lines: { id: number; amount: number }[];
export declare const rejection: ZodType<{ reason: string }, { reason: string }>;
export declare const noPriceCuts: BusinessRule<Order>;
export declare const queue: { add(job: () => unknown): Promise<void> };
export declare function invoice(id: unknown, idempotencyKey?: string): Promise<void>;

export declare const app: Express;
export declare const fastify: FastifyInstance;
export declare const request: Request;
export declare const response: Response;
export declare function userOf(request: object): { id: string; shop: string };
