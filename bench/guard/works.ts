// What a contender does. Each work checks at its end that the database holds what its calls claimed.
import assert from "node:assert/strict";
import type { DataSource, DataSourceOptions } from "typeorm";
import type { Work } from "../apart";
import { HeardOrder, LargeOrder, LogEntry, Note, openShop, Order, other, positive } from "./entities";
import type { Shop, Status } from "./entities";
import { byReadySql, interceptIdly, openRecordingShop } from "./floors";

export interface Setting {
  readonly isGuarded: boolean;
  /** In place of the guard, patches that do nothing. */
  readonly isIntercepted?: boolean;
  readonly options: DataSourceOptions;
}

const ROWS = 5000;

const recordsIn = (dataSource: DataSource) => dataSource.manager.count("StateGraphTransition");

/** Each call moves the next of the loaded orders to its other state. */
async function moving(
  { orders, dataSource, machine }: Shop,
  move: (order: Order, to: Status) => Promise<unknown>,
  records = machine ? () => recordsIn(dataSource) : undefined,
): Promise<Work> {
  const loaded = await orders.find({ order: { id: "ASC" } });
  let calls = 0;
  return {
    call(index) {
      const order = loaded[index % loaded.length]!;
      calls++;
      return move(order, other(order.status));
    },
    async finish() {
      const [rounds, rest] = [Math.floor(calls / loaded.length), calls % loaded.length];
      assert.equal(await orders.countBy({ status: "held" }), rounds % 2 === 0 ? rest : loaded.length - rest);
      if (records) assert.equal(await records(), calls);
    },
  };
}

const saving = (shop: Shop) => moving(shop, (order, status) => shop.orders.save(Object.assign(order, { status })));

/** Each call adds one to the sum of the notes' revisions. */
async function noting(
  { options, isGuarded, isIntercepted }: Setting,
  write: (shop: Shop, note: Note) => Promise<unknown>,
) {
  const shop = await openShop(options, Order, isGuarded, 1);
  if (isIntercepted) interceptIdly(shop.dataSource);
  const { manager } = shop.dataSource;
  await manager.insert(
    Note,
    Array.from({ length: 500 }, () => ({ text: "A note", revision: 0 })),
  );
  const notes = await manager.find(Note);
  let calls = 0;
  return {
    call() {
      const note = notes[calls++ % notes.length]!;
      note.revision++;
      return write(shop, note);
    },
    finish: async () => assert.equal(await manager.sum(Note, "revision"), calls),
  };
}

/** Each call moves all orders at once. */
export async function movingAll({ options }: Pick<Setting, "options">, count: number) {
  const { machine, dataSource } = await openShop(options, Order, true, count);
  let status: Status = "open";
  const call = async () => {
    const { applied } = await machine.transitionMany({ quantity: 3 }, (status = other(status)));
    assert.equal(applied, count);
  };
  return { call, dataSource };
}

export const works = {
  save: async ({ options, isGuarded }: Setting) => saving(await openShop(options, Order, isGuarded, ROWS)),

  async transition({ options }: Setting) {
    const shop = await openShop(options, Order, true, ROWS);
    return moving(shop, (order, to) => shop.machine.transition(order, to));
  },

  /** The same safety without the guard: a transaction, a locking read, the checks, an update and a record. */
  async byHand({ options }: Setting) {
    const shop = await openShop(options, Order, false, ROWS);
    const lock = options.type === "better-sqlite3" ? {} : ({ lock: { mode: "pessimistic_write" } } as const);
    const move = (order: Order, toStatus: Status) =>
      shop.dataSource.transaction(async (manager) => {
        const stored = await manager.findOneOrFail(Order, { where: { id: order.id }, ...lock });
        if (other(stored.status) !== toStatus) throw new Error("No such edge");
        positive.validate(stored);
        await manager.update(Order, order.id, { status: toStatus });
        const entry = { orderId: order.id, fromStatus: stored.status, toStatus, createdAt: new Date() };
        await manager.insert(LogEntry, entry);
        order.status = toStatus;
      });
    return moving(shop, move, () => shop.dataSource.manager.count(LogEntry));
  },

  async readySql({ options }: Setting) {
    const shop = await openShop(options, Order, true, ROWS);
    return moving(shop, await byReadySql(shop, options));
  },

  saveRecorded: async ({ options }: Setting) => saving(await openRecordingShop(options, HeardOrder, ROWS)),

  saveHeard: async ({ options, isGuarded }: Setting) => saving(await openShop(options, HeardOrder, isGuarded, ROWS)),

  async saveLarge({ options, isGuarded }: Setting) {
    const shop = await openShop(options, LargeOrder, isGuarded, 2);
    const line = (at: number) => ({ sku: `sku-${at}`, title: "A line of an order", price: at % 97, tags: ["a", "b"] });
    const lines = JSON.stringify(Array.from({ length: 13_700 }, (_, at) => line(at)));
    assert(lines.length >= 1e6);
    await shop.dataSource.query(`UPDATE orders SET ${shop.dataSource.driver.escape("lines")} = '${lines}'`);
    return saving(shop);
  },

  saveNote: (setting: Setting) => noting(setting, ({ dataSource }, note) => dataSource.manager.save(note)),
  insertNote: (setting: Setting) =>
    noting(setting, ({ dataSource }) => dataSource.manager.insert(Note, { text: "A note", revision: 1 })),
  updateNote: (setting: Setting) =>
    noting(setting, ({ dataSource }, { id, revision }) => dataSource.manager.update(Note, id, { revision })),

  async find({ options, isGuarded }: Setting) {
    const { orders } = await openShop(options, Order, isGuarded, 10_000);
    return { call: async () => assert.equal((await orders.find()).length, 10_000) };
  },

  many: (setting: Setting) => movingAll(setting, 10_000),
  manyMore: (setting: Setting) => movingAll(setting, 100_000),

  /** A call is a fiftieth of the loop that `many` takes the place of. */
  async saveLoop({ options }: Setting) {
    const each = await saving(await openShop(options, Order, false, 10_000));
    const call = async (index: number) => {
      for (let at = 0; at < 200; at++) await each.call(index * 200 + at);
    };
    return { ...each, call };
  },
} satisfies Record<string, (setting: Setting) => Promise<Work>>;
