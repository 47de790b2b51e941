// A process that runs threads until it kills itself, or that freezes itself inside a node.
import { once } from "node:events";
import { createGuard } from "model-state-graph";
import { END, Send, START, StateGraph } from "model-state-graph/flows";
import { createThreads, Decision } from "model-state-graph/threads";
import { DataSource } from "typeorm";
import { Note, Order } from "../support/shop";
import { Log, on, orderFlow, reviewFlow, single, stageNote } from "./fixtures";

const advance = (to) => (context) => {
  stageNote(`order ${context.subject.id} ${to} a`);
  stageNote(`order ${context.subject.id} ${to} b`);
  return new Decision(to);
};
const orders = orderFlow({ pending: advance("paid"), paid: advance("shipped"), shipped: advance(null) });

const noting = (name) => (state, config) => {
  const text = `${config.configurable.thread_id} ${name}${state.part ?? ""}`;
  stageNote(text);
  return { log: [text] };
};
const fanOut = new StateGraph(Log)
  .addNode("split", noting("split"))
  .addNode("part", noting("part"))
  .addNode("join", new StateGraph(Log).addNode("inner", noting("inner")).addEdge(START, "inner").compile())
  .addEdge(START, "split")
  .addConditionalEdges("split", () => [1, 2, 3].map((part) => new Send("part", { part })))
  .addEdge("part", "join")
  .addEdge("join", END)
  .compile({ name: "fan-out" });

function freeze() {
  stageNote("late");
  return new Promise((sent) => process.send!("freezing", sent)).then(() => process.kill(process.pid, "SIGSTOP"));
}

async function main({ options, leaseMs, frozenIn }) {
  // It dies at its nth write: before sending it, or while it is on its way.
  let death: { writes: number; late: boolean } | undefined;
  const die = () => process.kill(process.pid, "SIGKILL");
  const ignore = () => {};
  const logger = {
    ...Object.fromEntries(
      ["log", "logQueryError", "logQuerySlow", "logSchemaBuild", "logMigration"].map((name) => [name, ignore]),
    ),
    logQuery(sql: string) {
      if (!death || sql.startsWith("SELECT") || --death.writes !== 0) return;
      if (death.late) setImmediate(die);
      else die();
    },
  };
  const dataSource = new DataSource({ ...options, logger, entities: [Order, Note] });
  const frozen = reviewFlow({ draft: () => freeze().then(() => new Decision("review")) });
  const threads = createThreads(dataSource, {
    guard: createGuard(dataSource),
    flows: [orders, fanOut, frozen],
    leaseMs,
  });
  await dataSource.initialize();

  if (frozenIn) {
    const graph = single(threads.saver, () => freeze().then(() => ({ log: ["late"] })));
    const run = frozenIn.graph ? graph.invoke({}, on(frozenIn.id)) : threads.run(frozenIn.id);
    return process.send!(
      await run.then(
        () => "stored",
        (error) => error.name,
      ),
    );
  }
  process.send!("ready");
  [{ death }] = await once(process, "message");
  for (;;) {
    const unfinished = await threads.list({ status: ["ready", "running", "failed"] });
    for (const { id } of unfinished) {
      await threads.run(id, { onBusy: "wait" }).catch((error) => error.code === "lease_lost" || Promise.reject(error));
    }
    if (unfinished.length > 0) continue;
    if (!death) return process.send!("done");
    await dataSource.transaction(async (manager) => {
      const subject = await manager.save(new Order());
      await threads.start(orders, { subject, manager });
      await threads.start(fanOut, { id: `graph ${subject.id}`, manager });
    });
  }
}

void main(JSON.parse(process.argv[2]!));
