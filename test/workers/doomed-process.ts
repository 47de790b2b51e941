// Runs the given threads by hand, or else works, and hangs in the middle until it is killed.
import { defineTransitions } from "model-state-graph";
import { createThreads, Decision, defineFlow } from "model-state-graph/threads";
import { createWorkers } from "model-state-graph/workers";
import { DataSource } from "typeorm";

const hang = () => new Promise<never>(() => process.send!("hanging"));

async function main({ options, ids }) {
  const dataSource = new DataSource(options);
  const graph = defineTransitions({ initial: "one", transitions: { one: ["two"], two: ["end"], end: [] } });
  const flow = defineFlow({ name: "steps", graph, nodes: { one: () => new Decision("two"), two: hang } });
  const threads = createThreads(dataSource, { flows: [flow], leaseMs: 1000 });
  const workers = createWorkers(dataSource, { leaseMs: 500 });
  workers.handle("poison", hang);
  await dataSource.initialize();
  process.on("message", () => {});
  await (ids ? Promise.all(ids.map((id) => threads.run(id, { data: "go" }))) : workers.start());
}

void main(JSON.parse(process.argv[2]!));
