// Each page of the inspector on a large database, beside the same page on a small one.
import { createGuard, defineTransitions, ModelStateGraph, withContext } from "model-state-graph";
import { createInspector } from "model-state-graph/inspector";
import { createThreads, Decision, defineFlow } from "model-state-graph/threads";
import { createWorkers } from "model-state-graph/workers";
import { DataSource, EntitySchema } from "typeorm";
import { backends, plainSql } from "../test/support/databases";
import type { Backend } from "../test/support/databases";
import { interleave, report } from "./compare";
import type { Figure } from "./compare";

const SMALL = { records: 1000, threads: 1000 };
const LARGE = { records: 1_000_000, threads: 100_000 };
const PATH = ["pending", "paid", "packed", "labelled", "shipped"];
const SECONDS_PER_RECORD = 8;

const Order = new EntitySchema<{ id: number; tenant: string; status: string }>({
  name: "Order",
  tableName: "orders",
  columns: {
    id: { type: "int", primary: true, generated: true },
    tenant: { type: "varchar" },
    status: { type: "varchar", default: "pending" },
  },
  indices: [{ columns: ["status", "id"] }],
});
const graph = defineTransitions({
  initial: "pending",
  transitions: {
    pending: ["paid"],
    paid: ["packed", "shipped"],
    packed: ["labelled"],
    labelled: ["shipped"],
    shipped: [],
  },
});

const SECONDS_EARLIER = {
  postgres: (seconds: string) => `"createdAt" - (${seconds}) * interval '1 second'`,
  mariadb: (seconds: string) => `"createdAt" - INTERVAL (${seconds}) SECOND`,
  sqlite: (seconds: string) => `strftime('%Y-%m-%d %H:%M:%f', "createdAt", -(${seconds}) || ' seconds')`,
};

const stateAt = (step: string) => `CASE ${step} ${PATH.map((state, at) => `WHEN ${at} THEN '${state}'`).join(" ")} END`;

/** Copies what the first order has stored, as many times over as the size asks for. */
async function multiply(dataSource: DataSource, { kind }: Backend, size: typeof SMALL, threadId: string) {
  const sql = plainSql(dataSource, kind);
  await sql("CREATE TABLE numbers (k int PRIMARY KEY)");
  await sql(`INSERT INTO numbers VALUES ${Array.from({ length: 1000 }, (_, k) => `(${k})`).join(", ")}`);
  const copy = async (entity: string, times: number, where: string, changes: Record<string, string>) => {
    const { tableName, columns } = dataSource.getMetadata(entity);
    const names = columns.filter(({ isGenerated }) => !isGenerated).map(({ databaseName }) => databaseName);
    await sql(
      `INSERT INTO ${tableName} (${names.map((name) => `"${name}"`).join(", ")}) ` +
        `SELECT ${names.map((name) => changes[name] ?? `"${name}"`).join(", ")} ` +
        `FROM (SELECT * FROM ${tableName} WHERE ${where} LIMIT 1) one, ` +
        `(SELECT a.k * 1000 + b.k AS n FROM numbers a, numbers b WHERE a.k * 1000 < ${times} AND b.k < ${times}) many ORDER BY n`,
    );
  };
  // Each order takes its next step when `lag` more have been placed, so the latest are still on their way.
  const orders = size.records / PATH.length;
  const lag = orders / 200;
  await copy("Order", orders + 4 * lag, "id = 1", {
    status: stateAt(`CASE WHEN n < ${orders} THEN 4 ELSE 3 - FLOOR((n - ${orders}) / ${lag}) END`),
  });
  await copy("StateGraphTransition", size.records, `"toState" = 'paid'`, {
    rowKey: `REPLACE("rowKey", '1', CONCAT('', 2 + FLOOR(n / 5) + (4 - n % 5) * ${lag}))`,
    isCreation: "n % 5 = 0",
    fromState: stateAt("n % 5 - 1"),
    toState: stateAt("n % 5"),
    createdAt: SECONDS_EARLIER[kind](`(${size.records} - n) * ${SECONDS_PER_RECORD}`),
  });
  await copy("StateGraphThread", size.threads, `id = '${threadId}'`, {
    id: "CONCAT('t', n)",
    threadableId: "CONCAT('', n + 2)",
    activeKey: "NULL",
    status: "CASE WHEN n % 10 = 0 THEN 'waiting' ELSE 'finished' END",
    createdAt: SECONDS_EARLIER[kind]("n"),
  });
  await copy("StateGraphCheckpoint", size.threads, "1 = 1", { threadId: "CONCAT('t', n)", id: "CONCAT('c', n)" });
  await copy("StateGraphWork", size.threads, "kind = 'timer'", { lane: "CONCAT('lane', n)", runAt: '"runAt" + n' });
}

async function open(backend: Backend, size: typeof SMALL) {
  const database = await backend.create(true);
  const dataSource = new DataSource({ ...database.options, entities: [Order], synchronize: true });
  const after = { paid: { ms: 86_400_000, to: "shipped" } } as const;
  const guard = createGuard(dataSource, {
    models: [ModelStateGraph.for(Order).addTransitions("status", graph, { after })],
  });
  const subject = { target: Order, field: "status" };
  const flow = defineFlow({ name: "checkout", graph, subject, nodes: { pending: () => new Decision("paid") } });
  const threads = createThreads(dataSource, { flows: [flow] });
  const workers = createWorkers(dataSource, { retry: { attempts: 1 }, onError: () => {} });
  workers.outbox(guard.machine(Order, "status"), { to: "paid" }, "receipt");
  workers.handle("receipt", () => Promise.reject(new Error("The mail server is down")));
  await dataSource.initialize();

  const sell = () =>
    withContext({ tenant: "acme" }, async () => {
      const { id } = await dataSource.manager.save(Order, { tenant: "acme" });
      return threads.run((await threads.start(flow, { subject: id })).id);
    });
  const first = await sell();
  await multiply(dataSource, backend, size, first.id);
  // The dead and the due come last, where a search in the order of ids would find them last.
  for (let sale = 0; sale < 300; sale++) {
    await sell();
    if (sale === 30) await workers.runDue();
  }
  const tables = dataSource.entityMetadatas.map(({ tableName }) => tableName).join(", ");
  await dataSource.query(backend.kind === "mariadb" ? `ANALYZE TABLE ${tables}` : "ANALYZE");

  const inspect = (options: object) =>
    createInspector<{ method: string; url: string }>(dataSource, {
      authorize: () => true,
      cacheMs: Infinity,
      ...options,
    });
  const inspectors = {
    all: inspect({}),
    tenant: inspect({ tenant: "acme" }),
    uncached: inspect({ cacheMs: 0 }),
    fresh: inspect({}),
  };
  const forget = (options: object) => void (inspectors.fresh = inspect(options));
  async function show(inspector: keyof typeof inspectors, query: string) {
    let status = 0;
    const response = { writeHead: (code: number) => (status = code), end: () => {} };
    const url = `/?${query.replace("FIRST", first.id).replace("EARLY", String(first.createdAt.getTime() - size.threads * 900))}`;
    await inspectors[inspector]({ method: "GET", url }, response as never);
    if (status !== 200) throw new Error(`${url} answered ${status}`);
  }
  async function dropStatusIndex() {
    const runner = dataSource.createQueryRunner();
    await runner.dropIndex("orders", dataSource.getMetadata(Order).indices[0]!.name);
    await runner.release();
  }
  return { show, forget, dropStatusIndex, close: () => dataSource.destroy().then(() => database.drop()) };
}

const PAGES = [
  ["Graph", "all", "view=graph&graph=Order.status"],
  ["Rows", "all", "view=rows&graph=Order.status&after=150"],
  ["Rows in a rare state", "all", "view=rows&graph=Order.status&state=paid"],
  ["One row", "all", "view=row&graph=Order.status&id=1"],
  ["One row, for a tenant", "tenant", "view=row&graph=Order.status&id=1"],
  ["Flow", "all", "view=flow&flow=checkout"],
  ["Threads", "all", "view=threads"],
  ["Threads, a late page", "all", "view=threads&after=EARLY_t"],
  ["Threads by flow and status", "all", "view=threads&flow=checkout&status=waiting"],
  ["Threads by a status that none has", "all", "view=threads&status=failed"],
  ["Threads, for a tenant", "tenant", "view=threads&flow=checkout&status=waiting"],
  ["One thread", "all", "view=thread&id=FIRST"],
  ["Due work", "all", "view=work"],
  ["Scheduled work", "all", "view=work&status=scheduled"],
  ["Held work", "all", "view=work&status=held"],
  ["Dead letters", "all", "view=work&status=dead"],
  ["Graph, when it counts anew", "uncached", "view=graph&graph=Order.status"],
  ["Flow, when it counts anew", "uncached", "view=flow&flow=checkout"],
] as const;

const TIME_CARDS = [
  ["Where time goes, 30 days", "month", {}],
  ["Where time goes, all time", "all", {}],
  ["Where time goes, 30 days, for a tenant", "month", { tenant: "acme" }],
] as const;

/**
 * What the card costs, and what the page's counts cost, both with no cache. The cache keeps the card for each period
 * and the counts for all, so the page is timed with both, with the counts alone and with neither in it.
 */
async function timeCard({ show, forget }: Awaited<ReturnType<typeof open>>, period: string, options: object) {
  const page = (chosen: string) => show("fresh", `view=graph&graph=Order.status&period=${chosen}`);
  const after = (earlier?: string) => ({
    prepare: () => (forget(options), earlier && page(earlier)),
    run: () => page(period),
  });
  const { both, counts, neither } = await interleave(
    { both: after(period), counts: after("day"), neither: after() },
    { rounds: 11, warmUp: 1 },
  );
  return { ours: counts - both, baseline: neither - counts };
}

async function main() {
  for (const backend of backends.filter(({ canShare }) => canShare)) {
    const [small, large] = [await open(backend, SMALL), await open(backend, LARGE)];
    const figures: Figure[] = [];
    const cards: Figure[] = [];
    try {
      for (const [work, inspector, query] of PAGES) {
        const counts = inspector === "uncached";
        const times = await interleave(
          { ours: { run: () => large.show(inspector, query) }, baseline: { run: () => small.show(inspector, query) } },
          { rounds: counts ? 3 : 61, warmUp: counts ? 0 : 3 },
        );
        figures.push({ work, ...times, ...(!counts && { atMost: 3 }) });
      }
      for (const [work, period, options] of TIME_CARDS)
        cards.push({ work, ...(await timeCard(large, period, options)), atMost: 3 });
      await large.dropStatusIndex();
      const work = "Where time goes, 30 days, with no index on the status";
      cards.push({ work, ...(await timeCard(large, "month", {})), atMost: 3 });
    } finally {
      await Promise.all([small.close(), large.close()]);
    }
    report(`Inspector on ${backend.name}: 1,000,000 history rows and 100,000 threads, against 1,000 of each`, figures);
    report(`Inspector on ${backend.name}: the card of times, against the counts on its page`, cards);
  }
}

void main();
