import { defineTransitions } from "model-state-graph";
import { Annotation, END, interrupt, reducers, START, StateGraph } from "model-state-graph/flows";
import { createThreads, Decision, defineFlow, stageWrite } from "model-state-graph/threads";
import type { Threads, ThreadsOptions } from "model-state-graph/threads";
import type { Lab, OpenOptions } from "../support/each-backend";
import { Note, Order, orderStatus } from "../support/shop";

export const on = (thread_id: string) => ({ configurable: { thread_id } });
export const byText = (one: unknown, other: unknown) => String(one).localeCompare(String(other), "en");
export const stageNote = (text: string) => stageWrite((manager) => manager.insert(Note, { text }));

export const review = defineTransitions({
  initial: "draft",
  transitions: { draft: ["review"], review: ["done", "draft"], done: [] },
  aliases: { REVIEW: "review" },
});

/** Goes to `review`, and waits there for data. */
export const reviewFlow = (nodes: object = {}, more: object = {}) =>
  defineFlow({
    name: "review",
    graph: review,
    nodes: { draft: () => new Decision("review"), review: ({ data }) => new Decision(data ? "done" : null), ...nodes },
    ...more,
  });

export const orderFlow = (nodes: object, more: object = {}) =>
  defineFlow({ name: "orders", graph: orderStatus, subject: { target: Order, field: "status" }, nodes, ...more });

export const Log = Annotation.Root({ log: Annotation<unknown[]>({ reducer: reducers.append, default: () => [] }) });

/** A graph of one node. */
export const single = (checkpointer, node, name = "single", options = {}) =>
  new StateGraph(Log).addNode("node", node, options).addEdge(START, "node").compile({ checkpointer, name });

export const asking = (checkpointer, name = "asking") =>
  single(
    checkpointer,
    () => {
      const answer = interrupt("Go on?");
      stageNote(`answer ${String(answer)}`);
      return { log: [answer] };
    },
    name,
  );

/** Appends an item a step until the log has `length`. */
export const counting = (checkpointer, length: number, item = (count: number): unknown => count) =>
  new StateGraph(Log)
    .addNode("add", async ({ log }) => ({ log: [await item(log.length)] }))
    .addEdge(START, "add")
    .addConditionalEdges("add", ({ log }) => (log.length < length ? "add" : END))
    .compile({ checkpointer, name: "counting" });

/** A guarded DataSource with threads, orders and notes. */
export async function openThreads(
  lab: Lab,
  options: ThreadsOptions = {},
  { entities = [], prepare, ...more }: OpenOptions & { entities?: unknown[] } = {},
) {
  let threads!: Threads;
  const opened = await lab.open([Order, Note, ...entities], {
    ...more,
    prepare(dataSource, guard) {
      threads = createThreads(dataSource, { guard, ...options });
      prepare?.(dataSource, guard);
    },
  });
  return {
    ...opened,
    threads,
    notes: () => opened.column("SELECT text FROM notes ORDER BY id"),
    newOrder: () => opened.manager.save(new Order()),
    status: opened.guard.machine(Order, "status"),
  };
}

/** Holds a node up until the test lets it go on. */
export function gate() {
  let open!: () => void;
  let arrive!: () => void;
  const opened = new Promise<void>((done) => (open = done));
  const reached = new Promise<void>((done) => (arrive = done));
  return { open, reached, pass: () => (arrive(), opened) };
}

export async function all<Item>(items: AsyncIterable<Item>): Promise<Item[]> {
  const list: Item[] = [];
  for await (const item of items) list.push(item);
  return list;
}
