import type { EntityManager, EntityMetadata, ObjectLiteral } from "typeorm";
import { FUNCTION } from "../base/expectations";
import { InvalidArgumentError } from "../base/invalid-argument-error";
import { quote } from "../base/message-text";
import { checkArgument, checkOptions } from "../base/option-checks";
import { binderOf, escapePath, failureOf, Parameters, WriteConflictError } from "../database/internal";
import type { Connection, Selector } from "../database/internal";
import type { GuardCore } from "./guard-core";
import { RowNotFoundError } from "./guard-errors";
import { addressOf } from "./machines/machine-arguments";
import type { ManagerOption, Where } from "./machines/transition-options";
import { checkWhere, selectorFor } from "./tables/selector-of";
import { TableKey } from "./tables/table-key";
import type { Key } from "./tables/table-key";
import { Write } from "./writes/write";

export interface LockOptions<Entity = object> extends ManagerOption {
  /**
   * What the row's `@VersionColumn` must be, or the text of an `If-Match` header that lists it or is `*`. `undefined`
   * checks nothing.
   */
  readonly version?: number | string | undefined;
  /** A scope, such as the owner. A row outside it is not found. */
  readonly where?: Where<Entity>;
}

export type LockedWork<Entity, Result> = (entity: Entity, manager: EntityManager) => Result;

const VERSION = {
  text: "a number or a string",
  fits: (value: unknown) => ["number", "string", "bigint"].includes(typeof value),
};

/** Runs `work` with one row, which nobody else can change until the transaction ends. */
export async function withLock(
  core: GuardCore,
  metadata: EntityMetadata,
  entityOrId: unknown,
  options: LockOptions,
  work: LockedWork<ObjectLiteral, unknown>,
): Promise<unknown> {
  const { database } = core;
  const { name: entityName, versionColumn } = metadata;
  if (typeof options === "function")
    throw new InvalidArgumentError("options", "withLock takes its options before the function. Give it `{}` for none.");
  checkOptions("withLock", options, ["version", "where", "manager"]);
  checkArgument("work", work, FUNCTION, "withLock needs, after its options,");
  const { version } = options;
  if (version !== undefined) checkArgument("version", version, VERSION);
  if (version !== undefined && !versionColumn)
    throw new InvalidArgumentError("version", `${entityName} has no @VersionColumn to compare \`version\` with.`);
  if ("where" in options) checkWhere(options.where, "where");
  const scope = core.tenants.narrow(metadata, selectorFor(metadata, options.where));
  const tableKey = new TableKey(metadata, database.dataSource.driver, database.dialect);
  const { key, id: entityId } = addressOf({ metadata, key: tableKey }, entityOrId);
  if (!key) throw new RowNotFoundError(entityName, entityId);

  return database.transaction(database.runnerFor(options.manager), async (connection) => {
    const locked = await lockRow(core, connection, metadata, { tableKey, key, scope }).catch((error: unknown) =>
      connection.dialect.isUnfitValue(failureOf(error)) ? undefined : Promise.reject(error),
    );
    if (!locked) throw new RowNotFoundError(entityName, entityId);
    if (version !== undefined && !matches(String(version), String(locked.version))) {
      const message = `${entityName} ${quote(entityId)} has the version ${locked.version}, not ${quote(version)}. Load it again.`;
      throw new WriteConflictError(message, { entityName, entityId }, { code: "version_mismatch" });
    }
    // On another connection, the DataSource's repositories would wait for this lock for ever.
    return connection.lend(
      async (managerOf) => {
        const query = managerOf()
          .createQueryBuilder(metadata.target, metadata.tableName)
          .setFindOptions({ cache: false });
        query.where(tableKey.among([key], binderOf(query)));
        // Where only a locking read is fresh, the row that was just locked may be newer than the snapshot.
        if (connection.dialect.locksGaps) query.setLock("pessimistic_write");
        return work((await query.getOne())!, managerOf());
      },
      { report: (error) => core.reportError(error) },
    );
  });
}

/** Its parents come first, as they do for every writer. */
async function lockRow(
  core: GuardCore,
  connection: Connection,
  metadata: EntityMetadata,
  { tableKey, key, scope }: { tableKey: TableKey; key: Key; scope: Selector | undefined },
): Promise<{ version: number } | undefined> {
  const { driver } = connection.dataSource;
  const { bind, values: parameters } = new Parameters(driver, [...(scope?.parameters ?? [])]);
  const condition = `(${scope?.condition ?? "1 = 1"}) AND ${tableKey.among([key], bind)}`;
  const table = core.catalog.modelOf(metadata)?.table;
  if (table?.watches.length)
    await new Write(core, connection).invariants.lockParentsOf(table, { condition, parameters });
  const version = metadata.versionColumn ? driver.escape(metadata.versionColumn.databaseName) : "0";
  const sql = `SELECT ${version} AS version FROM ${escapePath(driver, metadata.tablePath)} WHERE ${condition}`;
  return (await connection.select<{ version: number }>(sql + connection.dialect.lockClause, parameters))[0];
}

/** A bare version, `*`, or a list of entity tags. A proxy that compresses makes a tag weak, so those count too. */
function matches(wanted: string, version: string): boolean {
  return wanted.split(",").some((tag) => ["*", version, `"${version}"`, `W/"${version}"`].includes(tag.trim()));
}
