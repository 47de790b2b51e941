// The least that a guard of this design could do for each work. None has rules, entities of its own or a check of any kind.
import { createHash } from "node:crypto";
import { DataSource } from "typeorm";
import type { DataSourceOptions, ObjectLiteral, QueryRunner } from "typeorm";
import { openShop, Order, other } from "./entities";
import type { Shop, Status } from "./entities";

type Statement = readonly [sql: string, parameters: unknown[]];

/** What the guard sends to move order 1 to "held", once it has moved others. The rows are left as they were. */
async function statementsOfSave({ dataSource, orders }: Shop): Promise<Statement[]> {
  const sent: Statement[] = [];
  dataSource.logger.logQuery = (sql, parameters) => void sent.push([sql, (parameters ?? []) as unknown[]]);
  for (const id of [2, 1]) {
    const order = await orders.findOneByOrFail({ id });
    sent.length = 0;
    await orders.save(Object.assign(order, { status: "held" }));
  }
  const statements = [...sent];
  await dataSource.query("UPDATE orders SET status = 'open' WHERE id < 3");
  await dataSource.query("DELETE FROM state_graph_transitions");
  return statements;
}

const digestOf = ({ id, status, quantity, total, customer, note }: Order): string =>
  `\\x${createHash("sha256")
    .update(JSON.stringify([String(id), status, String(quantity), total, customer, note]))
    .digest("hex")}`;

/** A statement of order 1's, for another order. */
function sendFor(runner: QueryRunner, [sql, parameters]: Statement, order: Order, from: Status) {
  const own: Record<string, unknown> = {
    1: String(order.id),
    '["1"]': `["${order.id}"]`,
    open: from,
    held: other(from),
  };
  const valueOf = (value: unknown): unknown =>
    typeof value !== "string" ? value : value.startsWith("\\x") ? digestOf(order) : (own[value] ?? value);
  return runner.query(sql, parameters.map(valueOf), true);
}

/** Moves an order by the guard's own statements, as ready SQL through a plain runner. */
export async function byReadySql(shop: Shop, options: DataSourceOptions) {
  const statements = await statementsOfSave(shop);
  const plain = await new DataSource(options).initialize();
  return async (order: Order, to: Status) => {
    const runner = plain.createQueryRunner();
    for (const statement of statements) await sendFor(runner, statement, order, order.status);
    await runner.release();
    order.status = to;
  };
}

/** A shop with no guard, in which each save's transaction also sends the guard's INSERT of its record. */
export async function openRecordingShop(options: DataSourceOptions, type: typeof Order, count: number): Promise<Shop> {
  const guarded = await openShop(options, type, true, count);
  const insert = (await statementsOfSave(guarded)).find(([sql]) => sql.startsWith("INSERT"))!;
  const dataSource = await new DataSource({ ...options, entities: [type] }).initialize();
  dataSource.subscribers.push({
    afterUpdate: ({ queryRunner, entity, databaseEntity }) =>
      sendFor(queryRunner, insert, entity as Order, databaseEntity.status),
  });
  return { ...guarded, orders: dataSource.getRepository(type) };
}

/** Stands in the way of each builder's write and each statement, as a guard must to tell whose it is, and passes it on. */
export function interceptIdly(dataSource: DataSource): void {
  const subclasses = new Map<object, object>();
  const adopt = (builder: object): object => {
    const base = Object.getPrototypeOf(builder) as ObjectLiteral;
    if (!subclasses.has(base)) {
      const own = Object.create(base) as ObjectLiteral;
      for (const name of ["select", "insert", "update", "execute"]) {
        own[name] = function (...given: unknown[]) {
          const result = base[name].apply(this, given);
          return name === "execute" || result === this ? result : adopt(result);
        };
      }
      subclasses.set(base, own);
    }
    return Object.setPrototypeOf(builder, subclasses.get(base)!);
  };
  function query(this: QueryRunner, ...given: unknown[]) {
    return Object.getPrototypeOf(this)
      .query.apply(this, given)
      .catch((error: unknown) => Promise.reject(error));
  }
  const createBuilder = dataSource.createQueryBuilder.bind(dataSource) as (...given: unknown[]) => object;
  const createRunner = dataSource.createQueryRunner.bind(dataSource);
  Object.assign(dataSource, {
    createQueryBuilder: (...given: unknown[]) => adopt(createBuilder(...given)),
    createQueryRunner(mode?: "master" | "slave") {
      const runner = createRunner(mode);
      runner.query = query;
      return runner;
    },
  });
}
