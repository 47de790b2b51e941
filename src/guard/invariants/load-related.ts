import type { EntityManager, EntityMetadata, ObjectLiteral, SelectQueryBuilder } from "typeorm";
import { batchesOf } from "../../base/batches";
import { binderOf, escapePath, Parameters } from "../../database/internal";
import type { Connection, RelationMetadata } from "../../database/internal";
import type { Watcher } from "../../rules/declaration";
import { isComputed } from "../tables/field";
import type { Row } from "../tables/guarded-table";
import { TableKey } from "../tables/table-key";
import type { Key } from "../tables/table-key";

const RELATED = "state_graph_related";

export function isSoftDeleted({ model: { metadata, shape }, values }: Pick<Row, "model" | "values">): boolean {
  const column = metadata.deleteDateColumn;
  return column !== undefined && (shape.columnValue(values, column.databaseName) ?? null) !== null;
}

export function relationsOf({ model }: Row, watchers: readonly Watcher[]): RelationMetadata[] {
  return [...new Set(watchers.flatMap(({ watch }) => watch))].map((name) =>
    model.metadata.findRelationWithPropertyPath(name)!,
  );
}

/** Those that the watchers want loaded. */
export function loadedBy(row: Row, watchers: readonly Watcher[]): RelationMetadata[] {
  return relationsOf(
    row,
    watchers.filter(({ load }) => load),
  );
}

/** With those, the relations that have to be read all the same, for their rows to be locked. */
export function lockedBy({ dialect }: Connection, row: Row, watchers: readonly Watcher[]): RelationMetadata[] {
  const shared = dialect.locksByUpdate ? relationsOf(row, watchers).filter(isShared) : [];
  return [...new Set([...loadedBy(row, watchers), ...shared])];
}

interface LoadOptions {
  readonly locking?: Connection | undefined;
  readonly isQuiet?: boolean;
}

/** The row with these relations, as `find` gives them: soft-deleted ones are not there. */
export async function loadRelated(
  manager: EntityManager,
  row: Row,
  relations: readonly RelationMetadata[],
): Promise<ObjectLiteral | undefined> {
  return isSoftDeleted(row) ? undefined : (await loadEach(manager, [row], relations, {}))[0];
}

async function loadEach(
  manager: EntityManager,
  rows: readonly Row[],
  relations: readonly RelationMetadata[],
  options: LoadOptions,
): Promise<ObjectLiteral[]> {
  const entities = rows.map(({ model, values, loaded }) => model.shape.build(values, undefined, loaded));
  for (const relation of relations) {
    const values = await relatedTo(manager, rows, relation, options);
    entities.forEach((entity, at) => relation.setEntityValue(entity, values[at]));
  }
  return entities;
}

/** What each of these rows of one class holds in a relation, by one statement. */
export async function relatedTo(
  manager: EntityManager,
  rows: readonly Row[],
  relation: RelationMetadata,
  options: LoadOptions = {},
): Promise<unknown[]> {
  const { locking, isQuiet } = options;
  const { table, metadata } = rows[0]!.model;
  const { tableName } = metadata;
  const builder = manager
    .createQueryBuilder(metadata.target, tableName)
    .leftJoinAndSelect(`${tableName}.${relation.propertyPath}`, RELATED);
  if (locking) lockRelated(builder, relation, RELATED, await indexHintFor(locking, relation));
  const keys = rows.map(({ key }) => key);
  const entities = await builder
    .where(table.key.among(keys, binderOf(builder)))
    .cache(false)
    .callListeners(!isQuiet)
    .getMany();
  const byKey = new Map(entities.map((entity) => [table.key.identity(table.key.partsOf(entity) ?? []), entity]));
  const own = rows.length === 1 ? [entities[0]] : rows.map(({ model, values }) => byKey.get(model.identity(values)));
  if (rows.length === 1 || new Set(own.filter(Boolean)).size === rows.length)
    return own.map((entity): unknown => entity && relation.getEntityValue(entity));

  // An entity need not tell its key: a driver may round it, and a transformer or a listener may change it.
  const values: unknown[] = [];
  for (const row of rows) values.push(...(await relatedTo(manager, [row], relation, options)));
  return values;
}

/** Whether the related rows hold no key of this one. */
const isShared = (relation: RelationMetadata): boolean => relation.isWithJoinColumn || relation.isManyToMany;

/** Loads the relations so that no rival's write to them can go unnoticed, under any isolation level. */
export async function loadLocked(
  connection: Connection,
  row: Row,
  relations: readonly RelationMetadata[],
  isQuiet: boolean,
): Promise<ObjectLiteral | undefined> {
  return (await loadAllLocked(connection, [row], relations, isQuiet))[0];
}

/** The same for a batch of rows of one class. A soft-deleted one gives `undefined`. */
export async function loadAllLocked(
  connection: Connection,
  rows: readonly Row[],
  relations: readonly RelationMetadata[],
  isQuiet: boolean,
): Promise<(ObjectLiteral | undefined)[]> {
  const { dialect } = connection;
  const options = { locking: dialect.locksGaps ? connection : undefined, isQuiet };
  const present = rows.filter((row) => !isSoftDeleted(row));
  const load = async (): Promise<(ObjectLiteral | undefined)[]> => {
    if (present.length === 0) return [];
    // TypeORM refuses a locking read on a runner that shows no transaction, and a lent one shows it.
    const entities = (
      await connection.lend((managerOf) => loadEach(managerOf(), present, relations, options))
    ).values();
    return rows.map((row) => (isSoftDeleted(row) ? undefined : entities.next().value));
  };
  if (!dialect.locksByUpdate || isQuiet) return load();

  await touch(connection, rows[0]!.model.table.metadata, () => rows.map(({ key }) => key));
  const entities = await load();
  // A row that this one only points at has writers who do not know of it yet, and so have not locked it.
  const shared = relations.filter(isShared);
  if (shared.length === 0) return entities;
  for (const relation of shared) {
    const related = entities.flatMap((entity) => (entity && relation.getEntityValue(entity)) ?? []) as ObjectLiteral[];
    await touch(connection, relation.inverseEntityMetadata, (key) =>
      related.map((other) => key.bindable(key.partsOf(other)!)),
    );
  }
  return load();
}

/** A locking read locks all that it scans, so it must go by the foreign key's index even where a scan looks cheaper. */
export async function indexHintFor(
  { dialect, dataSource, select, log }: Connection,
  relation: RelationMetadata,
): Promise<string> {
  if (!relation.isOneToMany && !relation.isOneToOneNotOwner) return "";
  const path = escapePath(dataSource.driver, relation.inverseEntityMetadata.tablePath);
  const { databaseName } = relation.inverseRelation!.joinColumns[0]!;
  return (
    (await log.note(`index hint ${path} ${databaseName}`, () => dialect.indexHint?.(select, path, databaseName))) ?? ""
  );
}

/** Makes a builder, and each of its clones, lock the related rows that it reads under `alias`. */
export function lockRelated(
  builder: SelectQueryBuilder<ObjectLiteral>,
  relation: RelationMetadata,
  alias: string,
  hint: string,
): void {
  builder.setLock("pessimistic_write");
  const table = `${escapePath(builder.connection.driver, relation.inverseEntityMetadata.tablePath)} ${builder.escape(alias)}`;
  const [getQuery, clone] = [builder.getQuery.bind(builder), builder.clone.bind(builder)];
  builder.getQuery = () => getQuery().replace(table, () => table + hint);
  builder.clone = () => {
    const copy = clone();
    lockRelated(copy, relation, alias, hint);
    return copy;
  };
}

/** An UPDATE that changes nothing, which a rival that reads from an older snapshot cannot get past. */
async function touch(
  connection: Connection,
  metadata: EntityMetadata,
  keysOf: (key: TableKey) => Key[],
): Promise<void> {
  const { driver } = connection.dataSource;
  const key = new TableKey(metadata, driver, connection.dialect);
  // A column that TypeORM never updates may have been dropped, or be closed to the database user.
  const column =
    metadata.columns.find((one) => one.isUpdate && !one.isPrimary && !one.isGenerated && !isComputed(one)) ??
    metadata.primaryColumns[0]!;
  const name = driver.escape(column.databaseName);
  for (const keys of batchesOf(keysOf(key))) {
    const { bind, values } = new Parameters(driver);
    await connection.execute(
      `UPDATE ${escapePath(driver, metadata.tablePath)} SET ${name} = ${name} WHERE ${key.among(keys, bind)}`,
      values,
    );
  }
}
