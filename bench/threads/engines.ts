import { defineTransitions } from "model-state-graph";
import type * as Flows from "model-state-graph/flows";
import { createThreads, Decision, defineFlow } from "model-state-graph/threads";
import { DataSource } from "typeorm";

export type EngineName = "graph" | "decisions" | "LangGraph.js" | "DBOS" | "graph's SQL" | "decisions' SQL";

/** A library that runs threads of a fixed number of steps, and commits each step before it takes the next. */
export interface Engine {
  /** Starts a new thread, and runs it to its end. */
  run(id: string): Promise<void>;
  /** Reads a thread's latest state. */
  read?(id: string): Promise<void>;
  /** By table, the column that names the thread. */
  readonly threadColumns?: Record<string, string>;
  /** A table that gets a row, at least, for each step. */
  readonly stepTable: string;
  close?(): Promise<unknown>;
}

export interface Shape {
  readonly steps: number;
  /** Each step of a graph adds a message of 200 bytes. */
  readonly says?: boolean;
}

/** Text that PostgreSQL cannot compress away. */
const noise = (): string => Buffer.from(crypto.getRandomValues(new Uint8Array(150))).toString("base64");

function check(count: unknown, steps: number): void {
  if (count !== steps) throw new Error(`The benchmark counted to ${String(count)}, not ${steps}`);
}

function loop({ Annotation, END, START, StateGraph }: typeof Flows, checkpointer: unknown, { steps, says }: Shape) {
  const messages = Annotation<string[]>({ reducer: (list, more) => list.concat(more), default: () => [] });
  const graph = new StateGraph(Annotation.Root({ count: Annotation<number>(), messages }))
    .addNode("step", ({ count }) => ({ count: count + 1, ...(says && { messages: [noise()] }) }))
    .addEdge(START, "step")
    .addConditionalEdges("step", ({ count }) => (count < steps ? "step" : END))
    .compile({ checkpointer: checkpointer as Flows.BaseSaver });
  return {
    async run(thread_id: string) {
      const options = { configurable: { thread_id }, recursionLimit: steps + 1, durability: "sync" } as const;
      check((await graph.invoke({ count: 0 }, options)).count, steps);
    },
    read: async (thread_id: string) =>
      check((await graph.getState({ configurable: { thread_id } })).values.count, steps),
  };
}

/** A floor: what an engine of ours sent for one thread, sent again through a plain DataSource. A read parses its records. */
async function replaying(name: "graph" | "decisions", dataSource: DataSource, shape: Shape): Promise<Engine> {
  const engine = await engines[name](dataSource, shape);
  const plain = await new DataSource({ ...dataSource.options, synchronize: false }).initialize();
  const sent: [sql: string, parameters: unknown[]][] = [];
  dataSource.logger.logQuery = (sql, parameters) => void sent.push([sql, (parameters ?? []) as unknown[]]);
  await engine.run("first");
  const writes = sent.splice(0);
  await engine.read?.("first");
  const reads = sent.splice(0);
  const first = writes.find(([sql]) => sql.startsWith("INSERT"))![1][0];
  await plain.query(`DELETE FROM state_graph_threads WHERE id = '${String(first)}'`);
  const send = ([sql, parameters]: (typeof sent)[number], id: string) =>
    plain.query(
      sql,
      parameters.map((value) => (value === first ? id : value)),
    );
  return {
    ...engine,
    async run(id) {
      for (const statement of writes) await send(statement, id);
    },
    async read(id) {
      const rows: { record: string }[] = await send(reads[0]!, id);
      check(rows.map(({ record }) => JSON.parse(record)).at(-1).metadata.step, shape.steps);
    },
    close: () => plain.destroy(),
  };
}

/** Each loads only its own library. It gets a DataSource that is not initialized, and leaves it initialized. */
export const engines: Record<EngineName, (dataSource: DataSource, shape: Shape) => Promise<Engine>> = {
  async graph(dataSource, shape) {
    const { saver } = createThreads(dataSource);
    await dataSource.initialize();
    return {
      ...loop(require("model-state-graph/flows"), saver, shape),
      threadColumns: { state_graph_threads: "id", state_graph_checkpoints: "threadId" },
      stepTable: "state_graph_checkpoints",
    };
  },

  /** Each step moves to another state, and notes the count in the thread's metadata. */
  async decisions(dataSource, { steps }) {
    const graph = defineTransitions({
      initial: "even",
      transitions: { even: ["odd", "done"], odd: ["even", "done"], done: [] },
    });
    const countIn = (metadata: Record<string, any>) => Math.max(metadata.even?.count ?? 0, metadata.odd?.count ?? 0);
    const stepTo =
      (next: string) =>
      ({ thread }: { thread: { metadata: Record<string, unknown> } }) => {
        const count = countIn(thread.metadata) + 1;
        return new Decision(count < steps ? next : "done", { count });
      };
    const flow = defineFlow({ name: "count", graph, nodes: { even: stepTo("odd"), odd: stepTo("even") } });
    const threads = createThreads(dataSource, { flows: [flow] });
    await dataSource.initialize();
    return {
      run: async () => check(countIn((await threads.run((await threads.start(flow)).id)).metadata), steps),
      stepTable: "state_graph_checkpoints",
    };
  },

  "graph's SQL": (dataSource, shape) => replaying("graph", dataSource, shape),
  "decisions' SQL": (dataSource, shape) => replaying("decisions", dataSource, shape),

  async "LangGraph.js"(dataSource, shape): Promise<Engine> {
    const library = require("@langchain/langgraph");
    const { options, driver } = await dataSource.initialize();
    if (options.type === "postgres") {
      const saver = require("@langchain/langgraph-checkpoint-postgres").PostgresSaver.fromConnString(options.url);
      await saver.setup();
      return {
        ...loop(library, saver, shape),
        threadColumns: { checkpoints: "thread_id", checkpoint_blobs: "thread_id", checkpoint_writes: "thread_id" },
        stepTable: "checkpoints",
        close: () => saver.end(),
      };
    }
    // The connection that TypeORM opened, so that both have the same journal mode and `synchronous`.
    const { SqliteSaver } = require("@langchain/langgraph-checkpoint-sqlite");
    const saver = new SqliteSaver((driver as unknown as { databaseConnection: unknown }).databaseConnection);
    saver.setup();
    return {
      ...loop(library, saver, shape),
      threadColumns: { checkpoints: "thread_id", writes: "thread_id" },
      stepTable: "checkpoints",
    };
  },

  /** A workflow that is called directly, with no queue, tracing or log. Its pool has 10 connections, as ours has. */
  async DBOS(dataSource, { steps }) {
    // Some of these would have it connect to its makers' services.
    for (const name of Object.keys(process.env)) if (name.startsWith("DBOS")) delete process.env[name];
    const { DBOS } = require("@dbos-inc/dbos-sdk") as typeof import("@dbos-inc/dbos-sdk");
    const step = DBOS.registerStep(async (count: number) => count + 1, { name: "step" });
    const counting = async () => {
      let count = 0;
      while (count < steps) count = await step(count);
      return count;
    };
    const workflow = DBOS.registerWorkflow(counting, { name: "count" });
    const { url } = (await dataSource.initialize()).options as { url: string };
    DBOS.setConfig({ name: "bench", systemDatabaseUrl: url, enableOTLP: false, logLevel: "error" });
    await DBOS.launch();
    return {
      run: async () => check(await workflow(), steps),
      stepTable: "dbos.operation_outputs",
      close: () => DBOS.shutdown(),
    };
  },
};
