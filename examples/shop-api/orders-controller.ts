import { BadRequestException, Body, Controller, Get, HttpCode, Inject, NotFoundException } from "@nestjs/common";
import { Param, Patch, Post, Req } from "@nestjs/common";
import { InjectRepository } from "@nestjs/typeorm";
import type { Machine } from "model-state-graph";
import { InjectMachine } from "model-state-graph/nestjs";
import type { Repository } from "typeorm";
import { z } from "zod";
import { Approvals } from "./approval";
import { Order, orderStatus } from "./order";
import type { User } from "./users";

type Request = { user: User };
type Fields = Partial<Pick<Order, "email" | "lines">> | undefined;

const orderId = z.coerce.number().pipe(z.int32());

function parse<Value>(schema: z.ZodType<Value>, value: unknown): Value {
  const result = schema.safeParse(value);
  if (!result.success) throw new BadRequestException(z.prettifyError(result.error));
  return result.data;
}

/** No route catches a refusal: the module's filter turns each into problem details. */
@Controller()
export class OrdersController {
  constructor(
    @InjectRepository(Order) private readonly orders: Repository<Order>,
    @InjectMachine(Order, "status") private readonly status: Machine<Order>,
    @Inject(Approvals) private readonly approvals: Approvals,
  ) {}

  @Post("orders")
  create(@Req() { user }: Request, @Body() body: Fields) {
    const order = Object.assign(new Order(), { customer: user.id, email: body?.email ?? "", lines: body?.lines ?? [] });
    return this.orders.save(order);
  }

  @Get("orders/:id")
  async find(@Req() { user }: Request, @Param("id") id: string) {
    const scope = user.role === "customer" ? { customer: user.id } : {};
    const order = await this.orders.findOneBy({ id: parse(orderId, id), ...scope });
    if (!order) throw new NotFoundException();
    return order;
  }

  @Patch("orders/:id")
  async change(@Req() request: Request, @Param("id") id: string, @Body() body: Fields) {
    const order = await this.find(request, id);
    const { email = order.email, lines = order.lines } = body ?? {};
    return this.orders.save(Object.assign(order, { email, lines }));
  }

  @Get("orders/:id/actions")
  async actions(@Req() request: Request, @Param("id") id: string) {
    const choices = await this.status.choices(await this.find(request, id));
    return choices.filter(({ allowed }) => allowed).map(({ event }) => event);
  }

  @Post("orders/:id/actions/:event")
  @HttpCode(200)
  async act(@Req() request: Request, @Param("id") id: string, @Param("event") event: string) {
    if (!orderStatus.events.some(({ name }) => name === event)) throw new NotFoundException();
    return (await this.status.fire(await this.find(request, id), event)).entity;
  }

  @Post("orders/:id/approval")
  @HttpCode(200)
  async approve(@Req() request: Request, @Param("id") id: string, @Body() body: unknown) {
    const { approved } = parse(z.object({ approved: z.boolean() }), body);
    if (!(await this.approvals.answer(await this.find(request, id), approved))) throw new NotFoundException();
    return this.find(request, id);
  }

  @Get("orders/:id/history")
  async history(@Req() request: Request, @Param("id") id: string) {
    const records = await this.status.history(await this.find(request, id));
    return records.map(({ from, to, event, actorId, createdAt }) => ({ from, to, event, actorId, createdAt }));
  }

  /** Providers send an event again and again, even after the order has shipped. Its id makes that harmless. */
  @Post("webhooks/payment")
  @HttpCode(200)
  async paid(@Req() request: Request, @Body() body: unknown) {
    const { id, order } = parse(z.object({ id: z.string().min(1).max(100), order: orderId }), body);
    const { outcome } = await this.status.fire(await this.find(request, String(order)), "pay", { idempotencyKey: id });
    return { outcome };
  }
}
