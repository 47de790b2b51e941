import { BATCH_SIZE } from "../../base/batches";
import type { Bind, Connection } from "../../database/internal";
import type { State } from "../../rules/status-graph";
import type { StatusField } from "../access/status-field";
import { RowReader } from "../tables/row-reader";
import type { Key } from "../tables/table-key";
import { RECORD_COLUMNS } from "./history";
import type { History } from "./history";
import type { StoredTransition } from "./history-entities";
import { ofTenant } from "./stored-context";

/**
 * One change of one row's status. It is a row of `state_graph_transitions`, the entity `StateGraphTransition`:
 *
 * | Column | Holds |
 * |---|---|
 * | `id` | The true order of one row's records, since it is given under the row's lock |
 * | `tableName`, `field` | The status column |
 * | `rowKey` | The stored key as a JSON list of strings, bytes in hex. Over 400 characters, `sha256:` and its hash |
 * | `isCreation`, `fromState`, `toState`, `event` | The move, as text |
 * | `actorId`, `tenant`, `reason`, `metadata`, `forced` | The context, with `metadata` as JSON |
 * | `createdAt` | The time, by the application's clock |
 *
 * `state_graph_idempotency_keys`, the entity `StateGraphIdempotencyKey`, has a row for each used key. Its `id` is a
 * hash of the table, row, field and key, and it also has `tableName`, `field` and `createdAt`.
 */
export interface TransitionRecord<S extends State = State> {
  /** `null` for the row's creation. */
  from: S | null;
  to: S;
  event: string | null;
  actorId: string | null;
  tenant: string | null;
  reason: string | null;
  metadata: Record<string, unknown> | null;
  /** Made inside `withoutRules`, or by a migration. */
  forced: boolean;
  createdAt: Date;
}

export interface ListedRecord {
  /** The true order of one row's records. */
  readonly id: number;
  readonly isCreation: boolean;
  readonly record: TransitionRecord;
}

export interface Traffic {
  /** An edge that is stored in several spellings comes once for each. */
  readonly moves: readonly { from: State | null; to: State | null; total: number }[];
  /** The time of the first record that was counted, if the history goes back further than that. */
  readonly since: Date | undefined;
}

/** A record, as far as it tells how a row came to be where it is. */
export type Entry = Pick<TransitionRecord, "from" | "to" | "event" | "tenant" | "createdAt">;

const ENTRY_COLUMNS = ["rowKey", "isCreation", "fromState", "toState", "event", "tenant", "createdAt"] as const;

/** Reads and prunes the records of one status field. With a `tenant`, only those written for it are read. */
export class Timeline {
  constructor(
    private readonly history: History,
    private readonly status: Pick<StatusField, "table" | "name" | "resolve">,
  ) {}

  /** One row's records, newest first and no further back than its creation: earlier ones are a deleted row's. */
  async recordsOf(
    key: Key,
    { tenant, before, limit }: { tenant?: string | undefined; before?: number | undefined; limit?: number },
    connection?: Connection,
  ): Promise<ListedRecord[]> {
    const { transitions } = this.history;
    const { path, names } = transitions;
    // Ordering as the index does keeps the planner from walking the whole table backwards.
    const order = [names.tableName, names.rowKey, names.id].map((name) => `t.${name} DESC`).join(", ");
    const rows = await this.read(
      connection,
      (bind) =>
        `SELECT ${transitions.select(["id", ...RECORD_COLUMNS])} FROM ${path} t WHERE ${this.own(bind, tenant)} ` +
        `AND t.${names.rowKey} = ${bind(this.status.table.key.text(key))}${before === undefined ? "" : ` AND t.${names.id} < ${bind(before)}`} ` +
        `ORDER BY ${order}${limit === undefined ? "" : ` LIMIT ${limit}`}`,
    );
    const creation = rows.findIndex(({ isCreation }) => isCreation);
    return (creation < 0 ? rows : rows.slice(0, creation + 1)).map((row) => ({
      id: row.id,
      isCreation: row.isCreation,
      record: {
        from: this.stateOf(row.fromState),
        to: this.stateOf(row.toState) as State,
        event: row.event,
        actorId: row.actorId,
        tenant: row.tenant,
        reason: row.reason,
        metadata: row.metadata === null ? null : (JSON.parse(row.metadata) as Record<string, unknown>),
        forced: row.forced,
        createdAt: row.createdAt,
      },
    }));
  }

  /** For each row, the record by which it entered the state that it is in, if there is one. A self-edge enters none. */
  async entriesOf(
    rows: readonly { key: Key; state: State }[],
    connection?: Connection,
  ): Promise<(Entry | undefined)[]> {
    const paths = await this.pathsOf(rows, connection, true);
    return paths.map((path) => path.at(-1));
  }

  /**
   * For each row, the records by which it entered a state since its creation, oldest first. There are none unless the
   * last leads to the state that it is in.
   */
  async pathsOf(
    rows: readonly { key: Key; state: State }[],
    connection?: Connection,
    onlyLast = false,
  ): Promise<Entry[][]> {
    if (rows.length === 0) return [];
    const { transitions } = this.history;
    const { path, names } = transitions;
    const rowKeys = rows.map(({ key }) => this.status.table.key.text(key));
    // Only a locking read is sure to be fresh there, and that does not reach into a subquery.
    const lock = connection?.readView?.mayBeBehind ? connection.dialect.lockClause : "";
    const records = await this.read(
      connection,
      (bind) =>
        `SELECT ${transitions.select(["id", ...ENTRY_COLUMNS])} FROM ${path} t WHERE ${this.own(bind)} ` +
        `AND ${names.rowKey} IN (${rowKeys.map(bind).join(", ")}) AND ${this.enters("t")}` +
        (onlyLast && !lock ? ` AND NOT ${this.isSuperseded()}` : lock),
    );
    const byKey = new Map<string, Entry[]>();
    for (const { rowKey, isCreation, fromState, toState, event, tenant, createdAt } of records.sort(
      (a, b) => a.id - b.id,
    )) {
      const entry = { from: this.stateOf(fromState), to: this.stateOf(toState)!, event, tenant, createdAt };
      if (isCreation || !byKey.get(rowKey)?.push(entry)) byKey.set(rowKey, [entry]);
    }
    return rows.map(({ state }, at) => {
      const entries = byKey.get(rowKeys[at]!) ?? [];
      return entries.at(-1)?.to === state ? entries : [];
    });
  }

  /** History has no index by time, so this counts the moves among its `latest` records, of whatever field. */
  async traffic(latest: number, tenant: string | undefined): Promise<Traffic> {
    const { transitions } = this.history;
    const { names, path } = transitions;
    const edge = `${names.fromState}, ${names.toState}`;
    const window = `SELECT ${names.tableName}, ${names.field}, ${names.tenant}, ${names.isCreation}, ${edge} FROM ${path} ORDER BY ${names.id} DESC LIMIT ${latest}`;
    const groups: (StoredTransition & { total?: unknown })[] = await this.read(
      undefined,
      (bind) =>
        `SELECT ${transitions.select(["fromState", "toState"])}, COUNT(*) AS total FROM (${window}) t ` +
        `WHERE ${this.own(bind, tenant)} AND NOT t.${names.isCreation} GROUP BY ${edge}`,
    );
    const [first, earlier] = await this.read(
      undefined,
      () =>
        `SELECT ${transitions.select(["createdAt"])} FROM ${path} ORDER BY ${names.id} DESC LIMIT 2 OFFSET ${latest - 1}`,
    );
    const moves = groups.map(({ fromState, toState, total }) => ({
      from: this.stateOf(fromState),
      to: this.stateOf(toState),
      total: Number(total),
    }));
    return { moves, since: earlier && first!.createdAt };
  }

  /** Deletes old records and idempotency keys, but not the record by which a living row entered its present state. */
  async prune(connection: Connection, before: Date, tenant: string | undefined): Promise<number> {
    const { transitions, keys } = this.history;
    const { path, names } = transitions;
    let deleted = 0;
    for (let after = 0; ;) {
      const old: (StoredTransition & { spent?: unknown })[] = await transitions.read(
        connection,
        (bind) =>
          `SELECT ${transitions.select(["id", "rowKey"])}, CASE WHEN ${this.enters("t")} AND NOT ${this.isSuperseded()} THEN 0 ELSE 1 END AS spent ` +
          `FROM ${path} t WHERE ${this.own(bind, tenant)} AND t.${names.id} > ${bind(after)} ` +
          `AND ${names.createdAt} < ${bind(transitions.toStored("createdAt", before))} ORDER BY t.${names.id} LIMIT ${BATCH_SIZE}`,
      );
      const living = await this.living(
        connection,
        old.filter(({ spent }) => !Number(spent)).map(({ rowKey }) => rowKey),
      );
      const ids = old.filter(({ spent, rowKey }) => Number(spent) || !living.has(rowKey)).map(({ id }) => id);
      if (ids.length > 0)
        await transitions.execute(
          connection,
          (bind) => `DELETE FROM ${path} WHERE ${names.id} IN (${ids.map(bind).join(", ")})`,
        );
      deleted += ids.length;
      if (old.length < BATCH_SIZE) break;
      after = old.at(-1)!.id;
    }
    // A key does not tell whose it is.
    if (tenant !== undefined) return deleted;
    await keys.execute(
      connection,
      (bind) =>
        `DELETE FROM ${keys.path} WHERE ${keys.names.tableName} = ${bind(this.status.table.storedName)} AND ${keys.names.field} = ${bind(this.status.name)} ` +
        `AND ${keys.names.createdAt} < ${bind(keys.toStored("createdAt", before))}`,
    );
    return deleted;
  }

  /** Of these keys, those whose row exists. A hashed key cannot be looked up, so its row counts as existing. */
  private async living(connection: Connection, rowKeys: readonly string[]): Promise<Set<string>> {
    const { key } = this.status.table;
    const reader = new RowReader(connection, this.status.table);
    const readable = rowKeys.map((text) => key.fromText(text)).filter((parts) => parts !== undefined);
    const found = readable.length > 0 ? await reader.readKeys(reader.byKeys(readable), false) : [];
    return new Set([...found.map((parts) => key.text(parts)), ...rowKeys.filter((text) => !key.fromText(text))]);
  }

  private stateOf(stored: string | null): State | null {
    return stored === null ? null : (this.status.resolve(stored) ?? stored);
  }

  private read(given: Connection | undefined, sql: (bind: Bind) => string): Promise<StoredTransition[]> {
    const { transitions } = this.history;
    if (given) return transitions.read(given, sql);
    return this.status.table.database.using(undefined, ({ connection }) => transitions.read(connection, sql));
  }

  private own(bind: Bind, tenant?: string): string {
    const { names } = this.history.transitions;
    const ofField = `t.${names.tableName} = ${bind(this.status.table.storedName)} AND t.${names.field} = ${bind(this.status.name)}`;
    return tenant === undefined ? ofField : `${ofField} AND ${ofTenant(`t.${names.tenant}`, tenant, bind)}`;
  }

  private enters(alias: string): string {
    const { fromState, toState } = this.history.transitions.names;
    return `COALESCE(${alias}.${fromState} <> ${alias}.${toState}, TRUE)`;
  }

  private isSuperseded(): string {
    const { path, names } = this.history.transitions;
    const same = [names.tableName, names.rowKey, names.field].map((name) => `later.${name} = t.${name}`).join(" AND ");
    return `EXISTS (SELECT 1 FROM ${path} later WHERE ${same} AND later.${names.id} > t.${names.id} AND ${this.enters("later")})`;
  }
}
