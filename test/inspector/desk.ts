import {
  BusinessRuleViolationError,
  createGuard,
  defineTransitions,
  ModelStateGraph,
  withContext,
} from "model-state-graph";
import { Annotation, interrupt, START, StateGraph } from "model-state-graph/flows";
import { inspectorEntities } from "model-state-graph/inspector";
import { createThreads, Decision, defineFlow, receive, stageWrite } from "model-state-graph/threads";
import { createWorkers } from "model-state-graph/workers";
import { EntitySchema } from "typeorm";
import { DataSource } from "typeorm";
import { z } from "zod";

export const CLAIM = "?view=row&graph=Claim.status&id=";
export const THREAD = "?view=thread&id=";
export const DEAD = "?view=work&status=dead";
export const LONG_QUESTION = `${"Is this clause acceptable? ".repeat(92)}Sign at the end.`;

const Claim = new EntitySchema<any>({
  name: "Claim",
  tableName: "claims",
  columns: {
    id: { type: "int", primary: true, generated: true },
    tenant: { type: "varchar" },
    paid: { type: "int", default: 0 },
    note: { type: "varchar", default: "" },
    status: { type: "varchar", default: "open" },
  },
});

const graph = defineTransitions({
  initial: "open",
  transitions: {
    open: ["open", "held", "paid", "void", "audit"],
    held: ["open", "void"],
    audit: ["open", "paid", "void"],
    paid: [],
    void: [],
  },
  events: {
    nudge: { from: "open", to: "open" },
    hold: { from: "open", to: "held" },
    pay: { from: "open", to: "paid" },
  },
});
const steps = defineTransitions({ initial: "first", transitions: { first: ["second"], second: ["done"], done: [] } });

const payment = z.object({
  amount: z.int().positive(),
  method: z.enum(["card", "transfer"]),
  urgent: z.boolean().optional(),
  "payee[0]": z.object({ name: z.string().min(2) }).optional(),
  tags: z.array(z.string()).optional(),
  on: z.coerce.date().optional(),
});

const refuse = (message: string, field?: string): never => {
  throw new BusinessRuleViolationError(message, { code: "refused", ...(field && { field }) });
};

/** A claims desk in which every kind of thing can be got stuck, and freed again. Its rows are acme's unless told. */
export async function openDesk(options: any, sourceOf = (all: any) => new DataSource(all)) {
  const world = {
    isDown: true,
    calls: [] as string[],
    inputs: [] as unknown[],
    gate: Promise.resolve() as Promise<unknown>,
  };
  const call = async (name: string) => {
    world.calls.push(name);
    await world.gate;
    if (world.isDown)
      throw new Error("The bank did not answer", {
        cause: Object.assign(new Error("Connection refused"), { code: "ECONNREFUSED" }),
      });
  };
  const model = ModelStateGraph.for(Claim).addTransitions("status", graph, {
    rules: [
      {
        from: "audit",
        to: "paid",
        rule: { validate: () => Promise.reject(new TypeError("The ledger is unreachable")) },
      },
      { from: "audit", to: "void", rule: { validate: () => new Promise(() => {}) } },
      {
        from: "held",
        to: "void",
        rule: {
          validate(_claim, { context }) {
            if (context.actor?.id !== "boss")
              refuse("Only the administrator may void a claim that is held for investigation");
          },
        },
      },
    ],
    events: {
      pay: {
        input: payment,
        set: ({ input }) => (world.inputs.push(input), { paid: input.amount }),
        rules: [
          {
            validate(_claim, { input }) {
              if (input.amount > 500) refuse("The limit is 500", "amount");
            },
          },
        ],
      },
    },
    after: { held: { ms: 1, to: "open" } },
  } as any);
  const entities = [Claim, ...inspectorEntities(options)];
  const dataSource: DataSource = sourceOf({ ...options, entities, dropSchema: true, synchronize: true });
  const guard = createGuard(dataSource, { models: [model], ruleTimeoutMs: 2000 });
  const machine = guard.machine<any, string, any>(Claim, "status");

  const flows = [
    defineFlow({
      name: "payout",
      graph: steps,
      nodes: {
        first: () => call("payout").then(() => new Decision("second")),
        second: ({ data }) => new Decision(data === undefined ? undefined : "done").addMetadata("answer", data ?? null),
      },
    }),
    defineFlow({
      name: "letter",
      graph: steps,
      nodes: { first: async () => new Decision("second").addMetadata("got", await receive(["signed", "lost"])) },
    }),
    defineFlow({
      name: "annotate",
      graph,
      subject: { target: Claim, field: "status" },
      nodes: { open: () => new Decision().set({ note: "checked" }) },
    }),
    defineFlow({
      name: "voiding",
      graph,
      subject: { target: Claim, field: "status" },
      nodes: { held: () => new Decision("void") },
    }),
  ];
  const threads = createThreads(dataSource, { flows, inbox: true });
  const State = Annotation.Root({
    items: Annotation<unknown[]>(),
    text: Annotation<string>(),
    left: Annotation<unknown>(),
    right: Annotation<unknown>(),
  });
  const together = (name: string, nodes: Record<string, (state, config) => unknown>) => {
    const builder: any = new StateGraph(State);
    for (const [node, action] of Object.entries(nodes)) builder.addNode(node, action).addEdge(START, node);
    return threads.register(builder.compile({ name, checkpointer: threads.saver }));
  };
  const untilStopped = (_state, { signal }) =>
    new Promise((_resolve, reject) => signal.addEventListener("abort", () => reject(signal.reason)));
  const charge = () => call("charge").then(() => ({}));
  together("parallel", { archive: untilStopped, charge });
  together("nested", {
    charge: untilStopped,
    billing: new StateGraph(State).addNode("charge", charge).addEdge(START, "charge").compile() as any,
  });
  together("refused", {
    archive: untilStopped,
    close: () => stageWrite((manager) => manager.insert(Claim, { tenant: "acme", status: "paid" })),
  });
  together("asking", {
    legal: () => ({ left: interrupt(LONG_QUESTION) }),
    sales: () => ({ right: interrupt("Which discount?") }),
  });
  together("editing", {
    edit: ({ items, text }) => ({
      items: items.with(120, { sku: "desk", pin: 2 }),
      text: text.replace("the end", "the top"),
    }),
  });

  const workers = createWorkers(dataSource, { retry: { attempts: 1 }, onError: () => {} });
  workers.outbox(machine, { to: "paid" }, "receipt");
  workers.handle("receipt", () => call("receipt"));
  await dataSource.initialize();

  const claim = (to?: string, tenant = "acme"): Promise<number> =>
    withContext({ tenant }, async () => {
      const { id } = await dataSource.manager.save(Claim, { tenant });
      if (to === "paid") await machine.fire(id, "pay", { input: { amount: 5, method: "card" } });
      else if (to) await machine.transition(id, to);
      return id;
    });
  const start = async (flow: string, given = {}, tenant = "acme") =>
    (await withContext({ tenant }, () => threads.start(flow, given))).id;
  /** A thread that has been run by hand, as far as it goes. */
  const thread = async (...given: Parameters<typeof start>) => {
    const id = await start(...given);
    await threads.run(id).catch(() => undefined);
    return id;
  };
  const deadLetter = async (tenant = "acme") => {
    const row = await claim("paid", tenant);
    await workers.runDue();
    return { row, id: (await workers.list({ status: "dead" })).find(({ entityId }) => entityId === row)!.id };
  };
  /** What a runner that was killed leaves behind. */
  const abandon = (id: string) =>
    dataSource
      .getRepository("StateGraphThread")
      .update(id, { status: "running", leaseToken: "gone", leaseExpiresAt: 1 });
  const records = () => dataSource.getRepository<any>("StateGraphAction").find({ order: { id: "ASC" } });
  const edited = () =>
    thread("editing", {
      input: { items: Array.from({ length: 150 }, () => ({ sku: "lamp", pin: 1 })), text: LONG_QUESTION },
    });
  return {
    dataSource,
    guard,
    machine,
    threads,
    workers,
    Claim,
    world,
    claim,
    start,
    thread,
    deadLetter,
    abandon,
    records,
    edited,
  };
}

export type Desk = Awaited<ReturnType<typeof openDesk>>;
