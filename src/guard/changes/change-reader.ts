import type { EntityMetadata } from "typeorm";
import { BATCH_SIZE } from "../../base/batches";
import { ANYTHING, wholeNumber } from "../../base/expectations";
import { InvalidArgumentError } from "../../base/invalid-argument-error";
import { checkArgument, checkOptions } from "../../base/option-checks";
import type { Bind, Connection, OwnTable } from "../../database/internal";
import type { Operation } from "../../rules/change";
import type { GuardCore } from "../guard-core";
import { ofTenant } from "../history/stored-context";
import { addressOf } from "../machines/machine-arguments";
import { recordedRow } from "../machines/machine-reads";
import { DATE } from "../machines/transition-options";
import type { ManagerOption } from "../machines/transition-options";
import type { GuardedTable } from "../tables/guarded-table";
import type { Key } from "../tables/table-key";
import type { StoredChange } from "./change-entity";
import { isRecordedRaw } from "./changed-fields";
import type { StoredField } from "./changed-fields";
import { fromTagged } from "./tagged-json";

/**
 * One change of one audited field. An insert and a delete give one for each field. Values are as `find` gives them
 * before load listeners run, and a relation's is its key. A driver's own class, such as PostgreSQL's interval, becomes
 * a plain object.
 *
 * Only the guard writes their table, `state_graph_changes`. It has a row for each write, with `tableName`, `rowKey` and
 * the context as history has them. Its `fields` is a JSON list of `[field, from, to]`. There a date, bytes, a `BigInt`
 * or a number that is not finite is `{ "$": tag, "v": text }`, with the tag `date`, `bytes`, `bigint` or `number`. An
 * object that has a `$` is the `v` of the tag `object`. A column with a transformer is recorded as it is stored.
 */
export interface FieldChange {
  /** Grows with each change of the row. Give it as `after` for the next page. */
  id: number;
  /** A soft delete is an `update`. */
  operation: Operation;
  field: string;
  /** `null` for an insert. Absent for a `select: false` field, as `to` is. */
  from?: unknown;
  /** `null` for a delete. */
  to?: unknown;
  actorId: string | null;
  tenant: string | null;
  reason: string | null;
  /** Made inside `withoutRules`, or by a migration. */
  forced: boolean;
  createdAt: Date;
}

export interface ChangesOptions extends ManagerOption {
  /** The `id` of the last change of the page before. */
  readonly after?: number | undefined;
  /** All of them by default. */
  readonly limit?: number | undefined;
}

/** No table has more columns than this, so a write's id and a field's position make one number. */
const FIELDS = 4096;
const READ = ["id", "operation", "fields", "actorId", "tenant", "reason", "forced", "createdAt"] as const;

/** Reads and prunes the recorded changes of one table. */
export class ChangeReader {
  private readonly log: OwnTable<StoredChange>;

  /** `undefined` for an entity without audited fields. */
  static of(core: GuardCore, metadata: EntityMetadata): ChangeReader | undefined {
    const table = core.catalog.modelOf(metadata)?.table;
    return table?.isAudited ? new ChangeReader(core, metadata, table) : undefined;
  }

  static needed(core: GuardCore, metadata: EntityMetadata): ChangeReader {
    const reader = ChangeReader.of(core, metadata);
    if (reader) return reader;
    throw new InvalidArgumentError(
      "target",
      `${metadata.name} has no audited field. Give it @Audited or addAudited().`,
    );
  }

  private constructor(
    private readonly core: GuardCore,
    private readonly metadata: EntityMetadata,
    private readonly table: GuardedTable,
  ) {
    this.log = core.changes.table;
  }

  /** Oldest first. */
  async changesOf(entityOrId: unknown, options: ChangesOptions): Promise<FieldChange[]> {
    checkOptions("changes", options, { after: wholeNumber(0), limit: wholeNumber(0), manager: ANYTHING });
    const { core, metadata, table, log } = this;
    const { after = 0, limit = Infinity } = options;
    const address = addressOf({ metadata, key: table.key }, entityOrId);
    return core.database.using(core.database.runnerFor(options.manager), async ({ connection }) => {
      const { key, isVisible } = await recordedRow(core, connection, { metadata, table }, address);
      const changes: FieldChange[] = [];
      for (let from = Math.floor(after / FIELDS); key && changes.length < limit;) {
        const size = Math.min(limit + 1, BATCH_SIZE);
        const writes = await this.read(connection, key, (bind) => `${log.names.id} >= ${bind(from)}`, "ASC", size);
        for (const change of writes.filter(({ tenant }) => isVisible(tenant)).flatMap((write) => this.changesIn(write)))
          if (change.id > after) changes.push(change);
        if (writes.length < size) break;
        from = writes.at(-1)!.id + 1;
      }
      return changes.slice(0, limit);
    });
  }

  /** The changes of each of a row's latest writes, newest first, but for those of one field. `before` is such a write's `id`. */
  async latest(
    key: Key,
    { tenant, before, limit }: { tenant: string | undefined; before: number | undefined; limit: number },
    except: string | undefined,
  ): Promise<{ id: number; changes: FieldChange[] }[]> {
    const { names } = this.log;
    const found: { id: number; changes: FieldChange[] }[] = [];
    for (let below = before ?? Number.MAX_SAFE_INTEGER; found.length < limit;) {
      const condition = (bind: Bind): string =>
        `${ofTenant(names.tenant, tenant, bind)} AND ${names.id} < ${bind(below)}`;
      const writes = await this.core.database.using(undefined, ({ connection }) =>
        this.read(connection, key, condition, "DESC", limit),
      );
      for (const write of writes) {
        const changes = this.changesIn(write).filter(({ field }) => field !== except);
        if (changes.length > 0) found.push({ id: write.id, changes });
      }
      if (writes.length < limit) break;
      below = writes.at(-1)!.id;
    }
    return found.slice(0, limit);
  }

  /** Deletes a batch at a time, and gives the number of changes. */
  async prune(before: Date): Promise<number> {
    checkArgument("before", before, DATE);
    const { core, metadata, table, log } = this;
    const { path, names } = log;
    const tenant = core.tenants.over(metadata)?.tenant.toString();
    return core.database.using(undefined, async ({ connection }) => {
      let [deleted, after] = [0, 0];
      for (;;) {
        const old = await log.read(
          connection,
          (bind) =>
            `SELECT ${log.select(["id", "fields"])} FROM ${path} t WHERE ${names.tableName} = ${bind(table.storedName)} ` +
            `AND ${ofTenant(names.tenant, tenant, bind)} AND t.${names.id} > ${bind(after)} ` +
            `AND t.${names.createdAt} < ${bind(log.toStored("createdAt", before))} ORDER BY t.${names.id} LIMIT ${BATCH_SIZE}`,
        );
        if (old.length === 0) return deleted;
        await log.execute(
          connection,
          (bind) => `DELETE FROM ${path} WHERE ${names.id} IN (${old.map(({ id }) => bind(id)).join(", ")})`,
        );
        for (const { fields } of old) deleted += (JSON.parse(fields) as unknown[]).length;
        after = old.at(-1)!.id;
      }
    });
  }

  private read(
    connection: Connection,
    key: Key,
    condition: (bind: Bind) => string,
    direction: "ASC" | "DESC",
    limit: number,
  ): Promise<StoredChange[]> {
    const { table, log } = this;
    const { path, names } = log;
    // Ordering as the index does keeps the planner from walking the whole table.
    const order = [names.tableName, names.rowKey, names.id].map((name) => `t.${name} ${direction}`).join(", ");
    return log.read(
      connection,
      (bind) =>
        `SELECT ${log.select(READ)} FROM ${path} t WHERE ${names.tableName} = ${bind(table.storedName)} ` +
        `AND ${names.rowKey} = ${bind(table.key.text(key))} AND ${condition(bind)} ORDER BY ${order} LIMIT ${limit}`,
    );
  }

  private changesIn({ id, operation, fields, ...context }: StoredChange): FieldChange[] {
    const { actorId, tenant, reason, forced, createdAt } = context;
    return (JSON.parse(fields) as StoredField[]).map(([field, ...values], at) => ({
      id: id * FIELDS + at,
      operation,
      field,
      ...this.valuesOf(operation, field, values),
      actorId,
      tenant,
      reason,
      forced,
      createdAt,
    }));
  }

  /** A field may have become `select: false` since it was recorded. */
  private valuesOf(operation: Operation, path: string, stored: readonly unknown[]): Pick<FieldChange, "from" | "to"> {
    const { models, driver } = this.table;
    const field = models.map(({ shape }) => shape.member(path)).find((member) => member !== undefined);
    if (stored.length === 0 || field?.isHidden) return {};
    const [from, to] = stored.map(fromTagged).map((value, at) => {
      const hasNoRow = operation === (at === 0 ? "insert" : "delete");
      if (hasNoRow || !field || !isRecordedRaw(field)) return value;
      try {
        return (driver.prepareHydratedValue(value, field.columns[0]!) as unknown) ?? null;
      } catch {
        // It was stored for an earlier transformer.
        return value;
      }
    });
    return { from, to };
  }
}
