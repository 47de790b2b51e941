import type { Connection } from "../../database/connection";
import { failureOf } from "../../database/dialect";
import type { Bind } from "../../database/parameters";
import type { StoredWork } from "./work-entity";
import { randomName } from "./work-table";
import type { Sql, WorkTable } from "./work-table";

const CLAIMED = [
  "id",
  "nonce",
  "kind",
  "name",
  "route",
  "lane",
  "attempts",
  "token",
  "body",
  "error",
  "createdAt",
] as const;

/** Work that this process holds the lease of. `attempts` counts this one. */
export type Claim = Pick<StoredWork, (typeof CLAIMED)[number]>;

/** The life of a lease: taking due work, keeping it, and storing how it ended. */
export class Claims {
  constructor(
    private readonly table: WorkTable,
    private readonly leaseMs: number,
  ) {}

  /** Takes those of `ids` that are due, have a known route and wait for no earlier message. */
  async take(ids: readonly number[], routes: readonly string[]): Promise<Claim[]> {
    const { table } = this;
    const { names, dialect } = table;
    if (routes.length === 0) return [];
    const claims = await this.lease(
      ids,
      (bind) =>
        `, ${names.status} = 'running', ${names.token} = ${bind(randomName())}, ${names.attempts} = ${names.attempts} + 1`,
      (bind) => `t.${names.runAt} <= ${dialect.now(bind)}`,
      (bind) => `t.${names.route} IN (${routes.map(bind).join(", ")}) AND ${table.isNext}`,
    );
    return claims.sort((a, b) => a.id - b.id);
  }

  /** Gives the ids whose lease now lasts longer. */
  async renew(claims: readonly Claim[]): Promise<Set<number>> {
    const renewed = new Set<number>();
    for (const [token, ids] of byToken(claims)) {
      const rows = await this.lease(
        ids,
        () => "",
        (bind) => `t.${this.table.names.token} = ${bind(token)}`,
      );
      for (const { id } of rows) renewed.add(id);
    }
    return renewed;
  }

  /** Deletes finished work, and gives the ids of the messages that were waiting for it. */
  finish(done: readonly Pick<Claim, "id" | "kind" | "lane">[]): Promise<number[]> {
    return this.table.atomically(async (connection) => {
      await this.table.remove(
        connection,
        done.map(({ id }) => id),
      );
      return this.wakeLanes(
        connection,
        done.filter(({ kind }) => kind === "message").map(({ lane }) => lane),
      );
    });
  }

  /** Gives up claims, to be due again in so many milliseconds. They do not count as attempts. */
  async giveBack(claims: readonly Claim[], inMs = 0): Promise<void> {
    const { attempts } = this.table.names;
    await this.end(claims, (bind) => `${this.table.dueIn(inMs, bind)}, ${attempts} = ${attempts} - 1`);
  }

  /** Stores a failure. Without a time for the next attempt, the work is dead. */
  async fail(claim: Claim, error: string, retryInMs: number | undefined, attempts = claim.attempts): Promise<void> {
    const { table } = this;
    const { names } = table;
    const dead = `${names.status} = 'dead', ${names.token} = NULL, ${names.runAt} = NULL`;
    await this.end(
      [claim],
      (bind) =>
        `${retryInMs === undefined ? dead : table.dueIn(retryInMs, bind)}, ${names.error} = ${bind(error)}, ${names.attempts} = ${bind(attempts)}`,
    );
  }

  /** Makes the first message of each lane due if it was held, and gives their ids. */
  async wakeLanes(connection: Connection, lanes: readonly string[]): Promise<number[]> {
    const { table } = this;
    if (lanes.length === 0) return [];
    const firsts = await table.read(connection, (bind) => table.dialect.firstInLanes(table.laneNames, lanes, bind));
    const ids = firsts.flatMap(({ id }) => id ?? []);
    await table.update(
      connection,
      ids,
      (bind) => table.dueIn(0, bind),
      () => `${table.names.status} = 'held'`,
    );
    return ids;
  }

  /** Changes the rows that are still under these claims. */
  private end(claims: readonly Claim[], set: Sql): Promise<void> {
    const { table } = this;
    return table.atomically(async (connection) => {
      for (const [token, ids] of byToken(claims)) {
        await table.update(connection, ids, set, (bind) => `${table.names.token} = ${bind(token)}`);
      }
    });
  }

  /**
   * Sets a new end of lease, and `more`, on the rows that meet both conditions and that nobody has locked. Only
   * `locked` is checked under the lock, so `lasting` must stay true once it is.
   */
  private async lease(ids: readonly number[], more: Sql, locked: Sql, lasting?: Sql): Promise<Claim[]> {
    const { table } = this;
    const { path, names, dialect } = table;
    const set: Sql = (bind) => `${names.runAt} = ${dialect.now(bind)} + ${bind(this.leaseMs)}${more(bind)}`;
    const matching = (list: string, among: readonly number[], bind: Bind, ...conditions: (Sql | undefined)[]): string =>
      `SELECT ${list} FROM ${path} t${dialect.byKey} WHERE ${[table.among(among, bind), ...conditions.flatMap((sql) => sql?.(bind) ?? [])].join(" AND ")}`;

    // A lease need not reach the disk: a crash that loses it only makes the work due again.
    if (dialect.lazyCommit) {
      return table.connected((connection) =>
        table
          .read(
            connection,
            (bind) =>
              `UPDATE ${path} SET ${set(bind)} WHERE ${names.id} = ANY(ARRAY(${matching(names.id, ids, bind, locked, lasting)}${dialect.skipLocked})) ` +
              `AND ${connection.runner.isTransactionActive ? "TRUE" : dialect.lazyCommit} RETURNING ${table.select(CLAIMED)}`,
          )
          .catch((error: unknown) => (connection.dialect.isConflict(failureOf(error)) ? [] : Promise.reject(error))),
      );
    }
    return table.atomically(async (connection) => {
      const idsOf = async (sql: Sql): Promise<number[]> => (await table.read(connection, sql)).map(({ id }) => id);
      const id = table.select(["id"]);
      let won = await idsOf((bind) => matching(id, ids, bind, locked, lasting));
      if (won.length > 0 && dialect.skipLocked)
        won = await idsOf((bind) => matching(id, won, bind, locked) + dialect.skipLocked);
      if (won.length === 0) return [];
      await table.update(connection, won, set);
      return table.read(connection, (bind) => matching(table.select(CLAIMED), won, bind));
    });
  }
}

function byToken(claims: readonly Claim[]): Map<string | null, number[]> {
  const groups = new Map<string | null, number[]>();
  for (const { token, id } of claims) {
    if (!groups.get(token)?.push(id)) groups.set(token, [id]);
  }
  return groups;
}
