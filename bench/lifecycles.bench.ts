// What lifecycles cost: each contender has a database of its own, and a graph with or without the feature.
import { createGuard, defineTransitions, ModelStateGraph } from "model-state-graph";
import { DataSource, EntitySchema } from "typeorm";
import { backends } from "../test/support/databases";
import type { Backend } from "../test/support/databases";
import { interleave, report } from "./compare";

const graph = defineTransitions({ initial: "open", transitions: { open: ["held", "done"], held: ["open"], done: [] } });

const Claim = new EntitySchema<any>({
  name: "Claim",
  tableName: "claims",
  columns: {
    id: { type: "int", primary: true },
    status: { type: "varchar", default: "open" },
    amount: { type: "int", default: 1 },
    iban: { type: "varchar", default: "NL91ABNA0417164300" },
    movedAt: { type: Date, nullable: true },
  },
  relations: { documents: { type: "one-to-many", target: "Document", inverseSide: "claim" } },
});
const Document = new EntitySchema<any>({
  name: "Document",
  tableName: "documents",
  columns: {
    id: { type: "int", primary: true },
    claimId: { type: "int" },
    received: { type: Boolean },
    pages: { type: "int", default: 1 },
  },
  relations: {
    claim: { type: "many-to-one", target: "Claim", inverseSide: "documents", joinColumn: { name: "claimId" } },
  },
  indices: [{ columns: ["claimId", "received"] }],
});

const requirements = { required: ["iban"], frozen: ["amount"], stamp: "movedAt" };
const complete = { from: "open", to: "done", watch: ["documents"] };
const OPTIONS = {
  bare: {},
  // All of it lies on a state that the rows never reach.
  unused: { states: { done: requirements } },
  required: { states: { open: requirements, held: requirements } },
  loaded: { auto: [{ ...complete, when: ({ documents }) => documents.every(({ received }) => received) }] },
  queried: {
    auto: [
      {
        ...complete,
        load: false,
        when: async (_claim, change) => !(await change.related("documents").where({ received: false }).getExists()),
      },
    ],
  },
};

async function start(backend: Backend, options: object, siblings = 0) {
  const database = await backend.create(true);
  let statements = 0;
  const logger = new Proxy({}, { get: (_target, name) => () => (statements += Number(name === "logQuery")) });
  const dataSource = new DataSource({ ...database.options, entities: [Claim, Document], synchronize: true, logger });
  const guard = createGuard(dataSource, {
    models: [ModelStateGraph.for(Claim).addTransitions("status", graph, options)],
  });
  const machine = guard.machine(Claim, "status");
  const { manager } = await dataSource.initialize();
  await guard.withoutRules("set-up", async () => {
    await manager.insert(
      Claim,
      Array.from({ length: 100 }, (_, at) => ({ id: at + 1 })),
    );
    // The last sibling is the one that is missing. Other claims have 100 documents each.
    const documents = Array.from({ length: siblings && siblings + 9900 }, (_, at) => ({
      id: at + 1,
      claimId: at < siblings ? 1 : 2 + (at % 99),
      received: at !== siblings - 1,
    }));
    for (let at = 0; at < documents.length; at += 500) await manager.insert(Document, documents.slice(at, at + 500));
  });
  await dataSource.query(backend.kind === "mariadb" ? "ANALYZE TABLE documents" : "ANALYZE");

  const other = (status: string) => (status === "open" ? "held" : "open");
  const saved = await manager.findOneByOrFail(Claim, { id: 2 });
  let [moved, updated, pages] = ["open", "open", 1];
  const works = {
    save: () => manager.save(Claim, Object.assign(saved, { status: other(saved.status) })),
    update: () => manager.update(Claim, 3, { status: (updated = other(updated)) }),
    transition: () => machine.transition(4, (moved = other(moved))),
    child: () => manager.update(Document, 1, { pages: ++pages }),
  };
  return {
    works,
    async statementsOf(work: keyof typeof works) {
      // A table's first save on PostgreSQL reads its row.
      await works[work]();
      const before = statements;
      await works[work]();
      return statements - before;
    },
    stop: () => dataSource.destroy().then(() => database.drop()),
  };
}

async function measure(backend: Backend) {
  const started: Awaited<ReturnType<typeof start>>[] = [];
  const open = async (options: object, siblings?: number) =>
    started[started.push(await start(backend, options, siblings)) - 1]!;
  type Contender = (typeof started)[number];
  const beside = (work: keyof Contender["works"], ours: Contender, baseline: Contender, rounds: number) =>
    interleave(
      { ours: { run: ours.works[work] }, baseline: { run: baseline.works[work] } },
      { rounds, warmUp: rounds },
    );
  try {
    const [bare, unused, required] = [
      await open(OPTIONS.bare),
      await open(OPTIONS.unused),
      await open(OPTIONS.required),
    ];
    const figures: Parameters<typeof report>[1] = [];
    for (const work of ["save", "update", "transition"] as const) {
      const times = await beside(work, required, bare, 500);
      const baseline = await bare.statementsOf(work);
      const counted = { unit: "statements", baseline, atMost: 1 };
      figures.push(
        { work: `\`${work}()\` with \`stamp\`, \`required\` and \`frozen\``, ...times },
        { work: "Its statements", ours: await required.statementsOf(work), ...counted },
        { work: "Its statements with those on another state", ours: await unused.statementsOf(work), ...counted },
      );
    }
    const [few, many] = [await open(OPTIONS.queried, 10), await open(OPTIONS.queried, 10_000)];
    figures.push({
      work: "A child's write beside 10,000 siblings, against 10, with `load: false`",
      ...(await beside("child", many, few, 300)),
      atMost: 1.2,
    });
    const [fewLoaded, manyLoaded] = [await open(OPTIONS.loaded, 10), await open(OPTIONS.loaded, 10_000)];
    figures.push({ work: "The same with the siblings loaded", ...(await beside("child", manyLoaded, fewLoaded, 11)) });
    report(`Lifecycles on ${backend.name}`, figures);
  } finally {
    for (const contender of started) await contender.stop();
  }
}

async function main() {
  for (const backend of backends.filter(({ name }) => name !== "sql.js")) await measure(backend);
}

void main();
