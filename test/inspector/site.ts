import { once } from "node:events";
import { createServer } from "node:http";
import {
  BusinessRuleViolationError,
  createGuard,
  defineTransitions,
  ModelStateGraph,
  withContext,
} from "model-state-graph";
import { Annotation, END, interrupt, reducers, START, StateGraph } from "model-state-graph/flows";
import { createThreads, Decision, defineFlow } from "model-state-graph/threads";
import { createWorkers } from "model-state-graph/workers";
import { EntitySchema } from "typeorm";
import type { DataSource } from "typeorm";

export async function serve(handler) {
  const server = createServer(handler).listen(0, "127.0.0.1");
  await once(server, "listening");
  const close = () => server.close().closeAllConnections();
  return { url: `http://127.0.0.1:${(server.address() as any).port}`, close };
}

/**
 * A shop with something on every page. Each text that an application supplies goes through `mark`. Order 1 is acme's
 * and stuck in review, order 2 is globex's, and 3 to `orders` are acme's drafts.
 */
export async function openShop(
  sourceOf: (options: object) => DataSource,
  { mark = (text: string) => text, orders = 30 } = {},
) {
  const [draft, review, paid, lost] = ["draft", "review", "paid", "lost"].map(mark) as [string, string, string, string];
  const Order = new EntitySchema<any>({
    name: mark("Order"),
    tableName: "orders",
    columns: {
      id: { type: "int", primary: true, generated: true },
      tenant: { type: "varchar" },
      note: { type: "varchar" },
      password: { type: "varchar", select: false },
      status: { type: "varchar" },
    },
  });
  const graph = defineTransitions<string, any>({
    initial: draft,
    transitions: { [draft]: [review], [review]: [paid, lost, review], [paid]: [], [lost]: [] },
    events: { [mark("submit")]: { from: draft, to: review }, [mark("pay")]: { from: review, to: paid } },
    aliases: { DRAFT: draft },
  } as any);
  const rule = {
    name: mark("NeedsManager"),
    validate(_order, { context }) {
      if (context.actor?.id !== "boss")
        throw new BusinessRuleViolationError(mark("Ask a manager"), { code: mark("forbidden") });
    },
  };
  const options = { rules: [{ to: paid, rule }], after: { [review]: { ms: 2 * 86_400_000, to: lost } } };
  const dataSource = sourceOf({ entities: [Order], dropSchema: true, synchronize: true });
  const guard = createGuard(dataSource, {
    models: [ModelStateGraph.for(Order).addTransitions("status", graph, options)],
  });
  const machine = guard.machine<any, string, any>(Order, "status");

  const flow = defineFlow({
    name: mark("approval"),
    graph,
    subject: { target: Order, field: "status" },
    nodes: {
      [draft]: () => new Decision(review).addMetadata(mark("score"), mark("low")),
      [review]: () => Promise.reject(new Error(mark("The bank is down"))),
    },
  });
  const threads = createThreads(dataSource, { flows: [flow] });
  const [notes, look, ask] = ["notes", "look", "ask"].map((name) => mark(name).replace(/[:|]/g, "")) as [
    string,
    string,
    string,
  ];
  const State = Annotation.Root({
    [notes]: Annotation<string[]>({ reducer: reducers.append, default: () => [] }),
    card: Annotation<object>(),
  });
  const chat = (new StateGraph(State) as any)
    .addNode(look, () => ({ [notes]: [mark("found it")], card: { number: "4111", brand: "visa" } }))
    .addNode(ask, () => ({ [notes]: [interrupt(mark("Refund it?"))] }))
    .addEdge(START, look)
    .addEdge(look, ask)
    .addEdge(ask, END)
    .compile({ name: mark("chat"), checkpointer: threads.saver });
  threads.register(chat);
  const workers = createWorkers(dataSource, { retry: { attempts: 1 }, onError: () => {} });
  workers.outbox(machine, { to: review }, mark("receipt"), { payload: ({ entity }) => ({ to: entity.note }) });
  workers.outbox(machine, { to: draft }, mark("welcome"));
  workers.handle(mark("receipt"), () => Promise.reject(new Error(mark("Mailbox full"))));
  await dataSource.initialize();

  const stuck: string[] = [];
  for (const name of ["acme", "globex"]) {
    const tenant = mark(name);
    const context = {
      tenant,
      actor: { id: mark(`${name}-ann`) },
      reason: mark("By phone"),
      metadata: { [mark("via")]: mark("web") },
    };
    await withContext(context, async () => {
      const order = await dataSource.manager.save(Order, {
        tenant,
        note: mark(`${name} note`),
        password: "hunter2",
        status: draft,
      });
      const { id } = await threads.start(flow, { subject: order.id, metadata: { [mark("source")]: mark("till") } });
      stuck.push(id);
      await threads.run(id).catch(() => undefined);
      await chat.invoke({ [notes]: [mark("hello")] }, { configurable: { thread_id: mark(`${name}-chat`) } });
    });
  }
  // A row's messages keep their order, so its receipt gets its turn only when the first is out of the way.
  for (const { id, name } of await workers.list()) if (name === mark("welcome")) await workers.discard(id);
  await workers.runDue();
  const drafts = Array.from({ length: orders - 2 }, () => ({
    tenant: mark("acme"),
    note: mark("new"),
    password: "",
    status: draft,
  }));
  await withContext({ tenant: mark("acme") }, () => dataSource.manager.save(Order, drafts));
  return { dataSource, guard, machine, threads, workers, chat, Order, stuck };
}
