import { Annotation, MemorySaver, reducers, START, StateGraph } from "model-state-graph/flows";

export const Log = Annotation.Root({
  log: Annotation<any[]>({ reducer: reducers.append, default: () => [] }),
  value: Annotation<any>,
});

export const thread = (id = "thread") => ({ configurable: { thread_id: id } });

/** A node that logs its own name. */
export const logs = (name) => () => ({ log: [name] });

/** A builder with the given nodes and no edges. A node is a function, or `[function, options]`. */
export function withNodes(nodes, state: any = Log): any {
  const builder: any = new StateGraph(state);
  for (const [name, node] of Object.entries<any>(nodes)) builder.addNode(name, ...[node].flat());
  return builder;
}

/** The nodes one after another, with a `MemorySaver` unless the options say otherwise. */
export function chain(nodes, options: any = {}, state: any = Log): any {
  const names = Object.keys(nodes);
  return withNodes(nodes, state)
    .addEdge(START, names[0])
    .addSequence(names)
    .compile({ checkpointer: new MemorySaver(), ...options });
}

/** The nodes all in one step. */
export function parallel(nodes, options: any = {}, state: any = Log): any {
  return withNodes(nodes, state)
    .addEdge(START, Object.keys(nodes))
    .compile({ checkpointer: new MemorySaver(), ...options });
}

export const NO_SAVER = { checkpointer: undefined };

export async function collect(chunks) {
  const all: any[] = [];
  for await (const chunk of await chunks) all.push(chunk);
  return all;
}

/** What a promise rejects with. */
export const failure = (promise): Promise<any> =>
  promise.then(
    (value) => Promise.reject(new Error(`Expected a rejection, but got ${JSON.stringify(value)}`)),
    (error) => error,
  );

/** A promise that the test resolves by hand. */
export function gate() {
  let open!: (value?: unknown) => void;
  const opened = new Promise((resolve) => (open = resolve));
  return { open, opened };
}

export const asked = (result) => result.__interrupt__.map(({ value }) => value);
