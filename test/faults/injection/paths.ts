import { setTimeout as sleep } from "node:timers/promises";
import { In } from "typeorm";
import type { EntityManager } from "typeorm";
import type { Application } from "./application";
import { Parcel } from "./entities";
import type { Operation } from "./ledger";

type Step = (application: Application, operation: Operation) => Promise<unknown>;

/** One way to write. */
export interface Path {
  readonly name: string;
  readonly by: "caller" | "thread" | "worker";
  /** Where the mischief is done: in the rule, in a staged write, or in the hook of this state. */
  readonly visits: string;
  /** The operation's rows once it is stored, as `readTables` words them. Left out, it must be refused. */
  readonly stored?: string;
  /** The same between the steps of a thread. */
  readonly partly?: string;
  /** How many outbox messages it causes. */
  readonly messages?: number;
  readonly prepare?: Step;
  /** Gives what the operation's thread says of itself, which must agree with the rows. */
  readonly look?: (application: Application, operation: Operation) => Promise<string>;
  /** Runs the thread to its end, as a caller would after a failure. */
  readonly finish?: Step;
  write(manager: EntityManager, operation: Operation, application: Application): Promise<unknown>;
}

export const UNTOUCHED = "new, new";
const PACKED = "packed after packed";
const CREATED = "new after new";

const fresh = ({ id }: Operation) => [1, 0].map((isFirst) => ({ operation: id, isFirst }));
const load = (manager: EntityManager, { keys }: Operation) => manager.findBy(Parcel, { id: In(keys) });
const packed = { visits: "packed", stored: `${PACKED}, ${PACKED}` };
const created = { visits: "new", stored: `${UNTOUCHED}, ${CREATED}, ${CREATED}` };

const byCaller: Record<string, Omit<Path, "name" | "by">> = {
  "save of new rows": { ...created, write: (manager, operation) => manager.save(Parcel, fresh(operation)) },
  "save of loaded rows": {
    ...packed,
    write: async (manager, operation) =>
      manager.save((await load(manager, operation)).map((parcel) => Object.assign(parcel, { status: "packed" }))),
  },
  "save of one loaded row": {
    visits: "packed",
    stored: `${PACKED}, new`,
    write: async (manager, { keys }) =>
      manager.save(Object.assign(await manager.findOneByOrFail(Parcel, { id: keys[0]! }), { status: "packed" })),
  },
  insert: { ...created, write: (manager, operation) => manager.insert(Parcel, fresh(operation)) },
  update: { ...packed, write: (manager, { keys }) => manager.update(Parcel, keys, { status: "packed" }) },
  "refused update": { visits: "rule", write: (manager, { keys }) => manager.update(Parcel, keys, { weight: -1 }) },
  upsert: {
    visits: "packed",
    stored: `${PACKED}, new, ${CREATED}`,
    write(manager, { id: operation }) {
      const met = { label: operation, operation, status: "packed" };
      return manager.upsert(Parcel, [met, { label: -operation, operation, status: "new" }], ["label"]);
    },
  },
  remove: {
    visits: "rule",
    stored: "",
    write: async (manager, operation) => manager.remove(await load(manager, operation)),
  },
  delete: { visits: "rule", stored: "", write: (manager, { keys }) => manager.delete(Parcel, keys) },
  "soft delete": {
    visits: "rule",
    stored: "new deleted, new deleted",
    write: (manager, { keys }) => manager.softDelete(Parcel, keys),
  },
  increment: {
    visits: "rule",
    stored: "new 1 kg, new 1 kg",
    write: (manager, { keys }) => manager.increment(Parcel, { id: In(keys) }, "weight", 1),
  },
  "relation builder": {
    visits: "rule",
    stored: "new in depot, new in depot",
    write: (manager, { keys }) => manager.createQueryBuilder().relation(Parcel, "depot").of(keys).set(1),
  },
  transition: {
    visits: "packed",
    stored: `${PACKED}, new`,
    write: (manager, { id, keys }, { machine, ambient }) =>
      machine.transition(keys[0]!, "packed", { idempotencyKey: `key ${id}`, ...unless(ambient.current(), manager) }),
  },
  transitionMany: {
    ...packed,
    write: (manager, { keys }, { machine, ambient }) =>
      machine.transitionMany({ id: In(keys) }, "packed", unless(ambient.current(), manager)),
  },
};

/** A machine must find the ambient transaction by itself. */
const unless = (ambient: EntityManager, manager: EntityManager) => (manager === ambient ? {} : { manager });

const threadIds = new WeakMap<Operation, string>();
const config = ({ id }: Operation) => ({ configurable: { thread_id: `weighing ${id}` } });

const decisionFlow = {
  visits: "staged write",
  stored: "packed 1 kg after packed, new",
  async prepare({ threads, packing }, operation) {
    threadIds.set(operation, (await threads.start(packing, { subject: operation.keys[0]! })).id);
  },
  async look({ threads }, operation) {
    const { currentState } = await threads.get(threadIds.get(operation)!);
    return currentState === "new" ? UNTOUCHED : this.stored!;
  },
} satisfies Partial<Path> & ThisType<Path>;

const stateGraph = {
  visits: "staged write",
  partly: "new 1 kg, new",
  stored: "new 1 kg, new 1 kg",
  async prepare({ threads, weighing }, operation) {
    const { thread_id: id } = config(operation).configurable;
    threadIds.set(operation, id);
    await threads.start(weighing, { id, input: { operation: operation.id, keys: operation.keys } });
  },
  async look({ weighing }, operation) {
    const done: string[] = Reflect.get((await weighing.getState(config(operation))).values, "done") ?? [];
    return [UNTOUCHED, this.partly, this.stored][done.length] ?? done.join();
  },
} satisfies Partial<Path> & ThisType<Path>;

const finish: Step = ({ threads }, operation) => threads.run(threadIds.get(operation)!);
const byThread = {
  by: "thread",
  finish,
  write: (_, operation, application) => finish(application, operation),
} as const;
const byWorker = { by: "worker", write: (_, __, { workers }) => workers.runDue() } as const;

export const paths: Path[] = [
  ...Object.entries(byCaller).map(([name, path]) => ({ name, by: "caller" as const, ...path })),
  { name: "step of a Decision flow", ...decisionFlow, ...byThread },
  { name: "steps of a StateGraph", ...stateGraph, ...byThread },
  { name: "worker's Decision flow", ...decisionFlow, ...byWorker },
  { name: "worker's StateGraph", ...stateGraph, ...byWorker },
  {
    name: "worker's message",
    ...byWorker,
    visits: "posted",
    stored: "posted after posted, new",
    messages: 1,
    prepare: ({ machine }, { keys }) => machine.transition(keys[0]!, "posted"),
  },
  {
    name: "worker's timer",
    ...byWorker,
    visits: "expired",
    stored: "expired after held expired, new",
    prepare: ({ machine }, { keys }) => machine.transition(keys[0]!, "held").then(() => sleep(3)),
  },
];
