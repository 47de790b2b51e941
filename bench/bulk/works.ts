import {
  BusinessRuleViolationError,
  createGuard,
  defineTransitions,
  ModelStateGraph,
  Transitions,
  Rules,
} from "model-state-graph";
import { Column, DataSource, Entity, EntitySchema, PrimaryColumn } from "typeorm";
import type { EntityManager } from "typeorm";
import { backends, plainSql } from "../../test/support/databases";
import type { Work } from "../apart";

export interface Setting {
  readonly work: keyof typeof WORKS;
  readonly backend: string;
  readonly isGuarded: boolean;
  /** How many rows, parents or entities. */
  readonly size: number;
  /** The sizes of the calls that are made before any is timed. */
  readonly warmUp: readonly number[];
  /** Hears of each statement. */
  readonly onStatement?: () => void;
}

const range = <Item>(length: number, make: (at: number) => Item) => Array.from({ length }, (_, at) => make(at));
const graph = () => defineTransitions({ initial: "open", transitions: { open: ["held"], held: ["open"] } });
const positive = {
  validate({ quantity }) {
    if (quantity <= 0) throw new BusinessRuleViolationError("Nothing is ordered");
  },
};
const onEdges = { rules: [{ to: ["open", "held"] as ("open" | "held")[], rule: positive }] };
const ruled = (entity: EntitySchema<any>) =>
  ModelStateGraph.for(entity).addRules("quantity", positive).addTransitions("status", graph(), onEdges);

const orders = (generated: boolean, name = "Order", unique = generated) =>
  new EntitySchema<any>({
    name,
    tableName: `${name.toLowerCase()}s`,
    columns: {
      id: { type: "int", primary: true, ...(generated && { generated }) },
      code: { type: "varchar", unique },
      status: { type: "varchar" },
      quantity: { type: "int" },
      total: { type: "decimal", precision: 10, scale: 2 },
      note: { type: "varchar", nullable: true },
      placedAt: { type: Date },
    },
  });
const PLACED = new Date("2030-01-02T03:04:05Z");
const order = (at: number, status: string) => ({
  code: `order ${at}`,
  status,
  quantity: 3,
  total: "19.99",
  note: null,
  placedAt: PLACED,
});

/** A database of its own, whose tables are made anew before each call. */
async function connect({ backend: name, isGuarded, onStatement }: Setting, entities: EntitySchema[], models: any[]) {
  const backend = backends.find((one) => one.name === name)!;
  const database = await backend.create(true);
  const dataSource = new DataSource({ ...database.options, entities, synchronize: true });
  if (isGuarded) createGuard(dataSource, { models });
  const { manager } = await dataSource.initialize();
  const sql = plainSql(dataSource, backend.kind);
  if (onStatement) dataSource.logger.logQuery = onStatement;
  return {
    manager,
    /** `fill` gives rows by table, parents first, as SQL. */
    async reset(this: void, fill: Record<string, string[]>) {
      const tables = [...Object.keys(fill), ...(isGuarded ? ["state_graph_transitions"] : [])];
      if (backend.kind === "postgres") await sql(`TRUNCATE ${tables.join(", ")} RESTART IDENTITY`);
      else if (backend.kind === "sqlite") for (const table of tables.toReversed()) await sql(`DELETE FROM ${table}`);
      else {
        await dataSource.transaction(async (own) => {
          await own.query("SET foreign_key_checks = 0");
          for (const table of tables) await own.query(`TRUNCATE ${table}`);
          await own.query("SET foreign_key_checks = 1");
        });
      }
      for (const [table, rows] of Object.entries(fill)) {
        if (rows.length === 0) continue;
        await sql(`INSERT INTO ${table} ${rows[0]} VALUES ${rows.slice(1).join(", ")}`);
        await sql(backend.kind === "mariadb" ? `ANALYZE TABLE ${table}` : `ANALYZE ${table}`);
      }
    },
    async finish(this: void, expected: Record<string, number>) {
      for (const [from, count] of Object.entries(expected)) {
        const [{ found }] = await sql(`SELECT COUNT(*) AS found FROM ${from}`);
        if (Number(found) !== count) throw new Error(`${from} has ${found} rows, not ${count}`);
      }
      await dataSource.destroy();
      await database.drop();
    },
  };
}

/** Plain TypeORM is at its fastest 500 rows at a time, in one transaction. The guard gets them all in one call. */
function inBestForm(
  { isGuarded }: Setting,
  manager: EntityManager,
  rows: object[],
  write: (manager: EntityManager, rows: object[]) => Promise<unknown>,
) {
  if (isGuarded) return write(manager, rows);
  return manager.transaction(async (own) => {
    for (let at = 0; at < rows.length; at += 500) await write(own, rows.slice(at, at + 500));
  });
}

/** Every other row is there already, and moves along an edge. */
const upsert = (by: "id" | "code") => async (setting: Setting) => {
  const Order = orders(by === "code");
  const { manager, reset, finish } = await connect(setting, [Order], [ruled(Order)]);
  const key = (at: number) => (by === "id" ? `${at + 1}, ` : "");
  let rows: object[] = [];
  return {
    async prepare(size: number) {
      const old = range(size / 2, (at) => `(${key(2 * at)}'order ${2 * at}', 'open', 2, 9.99, '2030-01-01')`);
      await reset({ orders: [`(${by === "id" ? "id, " : ""}code, status, quantity, total, "placedAt")`, ...old] });
      rows = range(size, (at) => ({ ...(by === "id" && { id: at + 1 }), ...order(at, at % 2 ? "open" : "held") }));
    },
    call: () => inBestForm(setting, manager, rows, (own, some) => own.upsert(Order, some, [by])),
    finish: (size: number) =>
      finish({
        "orders WHERE quantity = 3": size,
        "orders WHERE status = 'held'": size / 2,
        ...(setting.isGuarded && { state_graph_transitions: size }),
      }),
  };
};

async function insert(setting: Setting) {
  const Order = orders(true, "Order", false);
  const { manager, reset, finish } = await connect(setting, [Order], [ruled(Order)]);
  let rows: object[] = [];
  return {
    async prepare(size: number) {
      await reset({ orders: [] });
      rows = range(size, (at) => order(at, "open"));
    },
    call: () => inBestForm(setting, manager, rows, (own, some) => own.insert(Order, some)),
    finish: (size: number) => finish({ orders: size, ...(setting.isGuarded && { state_graph_transitions: size }) }),
  };
}

/** One `insert` gives each team its third member. */
async function parents(setting: Setting) {
  const Team = new EntitySchema<any>({
    name: "Team",
    tableName: "teams",
    columns: { id: { type: "int", primary: true }, seats: { type: "int" } },
    relations: { members: { type: "one-to-many", target: "Member", inverseSide: "team" } },
  });
  const Member = new EntitySchema<any>({
    name: "Member",
    tableName: "members",
    columns: { id: { type: "int", primary: true, generated: true }, teamId: { type: "int" } },
    relations: {
      team: { type: "many-to-one", target: "Team", inverseSide: "members", joinColumn: { name: "teamId" } },
    },
    indices: [{ columns: ["teamId"] }],
  });
  let checked = 0;
  const fits = {
    validate({ seats, members }) {
      if (members.length > seats) throw new BusinessRuleViolationError("The team is full");
      if (members.length === 3) checked++;
    },
  };
  const model = ModelStateGraph.for(Team).addInvariant(fits, { watch: ["members"] });
  const { manager, reset, finish } = await connect(setting, [Team, Member], [model]);
  let rows: object[] = [];
  return {
    async prepare(size: number) {
      const teams = ["(id, seats)", ...range(size, (at) => `(${at + 1}, 5)`)];
      await reset({ teams, members: [`("teamId")`, ...range(2 * size, (at) => `(${(at % size) + 1})`)] });
      [rows, checked] = [range(size, (at) => ({ teamId: at + 1 })), 0];
    },
    call: () => manager.insert(Member, rows),
    async finish(size: number) {
      await finish({ members: 3 * size });
      if (checked !== size) throw new Error(`${checked} teams were checked, not ${size}`);
    },
  };
}

function decorated(name: string, isGuarded: boolean) {
  const type = { [name]: class {} }[name]!;
  const { id: _id, ...others } = orders(false).options.columns;
  PrimaryColumn("int")(type.prototype, "id");
  for (const [field, column] of Object.entries(others)) Column(column as object)(type.prototype, field);
  if (isGuarded) {
    Rules(positive)(type.prototype, "quantity");
    Transitions(graph(), onEdges)(type.prototype, "status");
  }
  Entity()(type);
  return type;
}

/** From declaring the entities to the end of `initialize()`, which makes no tables. */
const startUp =
  (by: "decorators" | "models") =>
  async ({ isGuarded }: Setting) => {
    let [count, dataSource, guard] = [0, undefined as unknown as DataSource, undefined as any];
    let entities: any[] = [];
    return {
      prepare: (size: number) => void (count = size),
      async call() {
        entities = range(count, (at) => (by === "models" ? orders(false, `E${at}`) : decorated(`E${at}`, isGuarded)));
        dataSource = new DataSource({ type: "better-sqlite3", database: ":memory:", entities });
        if (isGuarded) guard = createGuard(dataSource, { models: by === "models" ? entities.map(ruled) : [] });
        await dataSource.initialize();
      },
      async finish() {
        for (const entity of isGuarded ? entities : []) guard.machine(entity, "status");
        await dataSource.destroy();
      },
    };
  };

export const WORKS = {
  upsert: upsert("id"),
  "upsert-unique": upsert("code"),
  insert,
  parents,
  "start-decorators": startUp("decorators"),
  "start-models": startUp("models"),
};

/** One contender, warmed up. */
export async function open(setting: Setting): Promise<Required<Work>> {
  const work = await WORKS[setting.work](setting);
  for (const size of setting.warmUp) {
    await work.prepare(size);
    await work.call();
  }
  return {
    async prepare() {
      await work.prepare(setting.size);
      gc!();
    },
    call: work.call,
    finish: () => work.finish(setting.size),
  };
}
