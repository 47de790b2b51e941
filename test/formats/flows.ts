// The graphs whose threads the fixtures hold. Add to them, and change nothing that a released fixture was written by.
import { Annotation, END, interrupt, reducers, registerClass, Send, START, StateGraph } from "model-state-graph/flows";
import type { BaseSaver } from "model-state-graph/flows";

export const on = (thread_id: string) => ({ configurable: { thread_id } });

/** Needs every escape that an id can get, in a column or in a folder's name. */
export const ODD_ID = "../Odd \0\ud800\ufeff\u241b é🙂 ";

class Money {
  constructor(readonly cents: bigint) {}
}
registerClass(Money, { name: "Money" });

export const everyKind = () => ({
  json: [null, true, -1.5, "", "'\"\\?\n\0\ud800é🙂", { nested: [] }],
  absent: undefined,
  numbers: [NaN, Infinity, -Infinity, -0, 2n ** 70n],
  dates: [new Date("2024-02-29T12:34:56.789Z"), new Date(NaN)],
  map: new Map<unknown, unknown>([[{ key: 1 }, new Set([1n, "two"])]]),
  bytes: [new Uint8Array([0, 255]), Buffer.from("buffer"), new Uint8Array([1, 2, 3]).buffer],
  dictionary: Object.assign(Object.create(null), { key: 1 }),
  keys: JSON.parse('{ "$": "Date", "$$v": 1, "__proto__": 2 }'),
  money: new Money(999n),
});

/** From one to the other takes every kind of patch. */
export const beforeEdit = () => ({
  replaced: 1,
  text: "long ".repeat(13),
  object: { kept: 1, removed: 2 },
  window: [1, 2, { item: 3 }, 4, 5, 6],
  set: new Set([1, 2]),
});
export const afterEdit = () => ({
  replaced: 2,
  text: `${"long ".repeat(13)}and longer`,
  object: { kept: 1, $added: 3 },
  window: [2, { item: 3 }, "four", 6],
  set: new Set([1, 2, 3]),
});

const answerTo = (question: string, key?: string) => interrupt<string, string>(question, { key });
const log = () => Annotation<string[]>({ reducer: reducers.append, default: () => [] });
const Log = Annotation.Root({ log: log() });

/** `ran` hears of each node that gets to its end. The node `car` throws if the graphs are `failing`. */
export function compileGraphs(checkpointer: BaseSaver, { failing = false } = {}) {
  const ran: string[] = [];
  const note = (text: string) => (ran.push(text), { log: [text] });

  const values = new StateGraph({ kinds: {}, message: {}, edited: {}, answer: {} })
    .addNode("edit", () => ({ edited: afterEdit() }))
    .addNode("ask", () => ({ answer: interrupt({ asked: new Date(0) }) }))
    .addEdge(START, "edit")
    .addEdge("edit", "ask")
    .compile({ checkpointer, name: "values" });

  const visa = new StateGraph(Log)
    .addNode("form", () => note("form"))
    .addNode("interview", () => note(`${answerTo("Name?")} for ${answerTo("Purpose?", "purpose")}`))
    .addEdge(START, "form")
    .addEdge("form", "interview")
    .compile();

  // Stops with a join half met, and a task each that has finished, has asked, and has asked inside a subgraph.
  const trip = new StateGraph(Log)
    .addNode("budget", () => note("budget"))
    .addNode("plan", () => note("plan"))
    .addNode("hotel", ({ city, ask }: any) => note(ask ? `${city} ${answerTo(`${city}?`)}` : city))
    .addNode("visa", visa)
    .addNode("car", () => (failing ? Promise.reject(new RangeError("No cars")) : note("car")))
    .addNode("book", () => note("book"))
    .addEdge(START, "budget")
    .addEdge(START, "plan")
    .addConditionalEdges("plan", () => [
      new Send("hotel", { city: "Oslo" }),
      new Send("hotel", { city: "Rome", ask: true }),
      "visa",
    ])
    .addEdge(["budget", "visa"], "book")
    .addEdge("book", "car")
    .addEdge("car", END)
    .compile({ checkpointer, name: "trip" });

  const diary = new StateGraph({ entries: log(), log: {} })
    .addNode("write", ({ entries }: any) => ({ entries: ["entry"], log: [`entry ${entries.length + 1}`] }))
    .addEdge(START, "write")
    .compile({ checkpointer: true });

  // Stops at a breakpoint with Sends that have not started, after a subgraph with its own memory.
  const batch = new StateGraph(Log)
    .addNode("diary", diary)
    .addNode("item", ({ id }: any) => note(`${typeof id} ${id}`))
    .addEdge(START, "diary")
    .addConditionalEdges("diary", () => [new Send("item", { id: 1n }), new Send("item", { id: "two" })])
    .compile({ checkpointer, name: "batch", interruptBefore: ["item"] });

  return { values, trip, batch, ran };
}
