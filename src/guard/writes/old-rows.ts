import type { ObjectLiteral } from "typeorm";
import { batchesOf } from "../../base/batches";
import { hasListeners } from "../../database/internal";
import type { Loaded, LoadSteps } from "../../database/internal";
import { copyValue } from "../../rules/plain-value";
import type { GuardedModel, Row } from "../tables/guarded-table";
import { asLoaded, RowReader, STORED_ONLY } from "../tables/row-reader";
import type { Write } from "./write";

/** A row that a save is about, beside the entity that TypeORM compares the caller's with. */
export interface OldRow {
  readonly row: Row;
  readonly databaseEntity: ObjectLiteral | undefined;
  readonly isLocked: boolean;
}

export interface OldRowsQuery {
  readonly model: GuardedModel;
  /** The parts of each key. */
  readonly keys: readonly unknown[][];
  readonly locks: boolean;
  /** Whether the row with this key was there when the caller's copy was loaded. */
  wasLoaded(parts: unknown[]): boolean;
  /** A row that was locked and read just before, which may be the only one that is asked for. */
  readonly held: Row | undefined;
}

/**
 * Stands in for the SELECT with which a save loads its old rows. The guard reads all columns, and TypeORM makes its
 * entities of those that it asked for, so it and the listeners see what they would see without the guard.
 */
export async function loadOldRows(
  write: Write,
  query: OldRowsQuery,
  steps: LoadSteps,
): Promise<{ loaded: Loaded; rows: OldRow[] }> {
  const { table, metadata } = query.model;
  const { rows, unlocked } = await readRows(write, query);
  const names = selectedBy(steps, query.model);
  const records = rows.map(({ record }) => {
    const shown: ObjectLiteral = {};
    for (const [theirs, ours] of names.all) shown[theirs] = copyValue(record![ours]);
    return shown;
  });
  const isHeard = hasListeners(metadata, "Load");
  // Only TypeORM's own SELECT has the virtual columns, and the order in which listeners would hear of the rows.
  const needsOwn = names.hasVirtual || (isHeard && rows.length > 1);
  const loaded = await steps.hydrate(needsOwn ? laidOver(await steps.select(), records, names.key) : records);

  const isOnlyOne = rows.length === 1 && loaded.entities.length === 1;
  const identityOf = (entity: ObjectLiteral): string => table.key.identity(table.key.partsOf(entity) ?? []);
  const entities = new Map(isOnlyOne ? [] : loaded.entities.map((entity) => [identityOf(entity), entity]));
  const old = rows.map((row): OldRow => {
    const entity = isOnlyOne ? loaded.entities[0] : entities.get(row.model.identity(row.values));
    const isChanged = entity && (isHeard || names.hasVirtual);
    return {
      row: isChanged ? { ...asLoaded(row, entity), loaded: withoutRelations(row.model, entity) } : row,
      databaseEntity: entity,
      isLocked: query.locks && !unlocked.has(row),
    };
  });
  return { loaded, rows: old };
}

async function readRows(write: Write, query: OldRowsQuery): Promise<{ rows: Row[]; unlocked: Set<Row> }> {
  const { table, metadata } = query.model;
  const { dialect } = write.connection;
  const { key } = table;
  const { held, keys: asked } = query;
  if (held?.model === query.model && asked.length === 1 && held.model.identity(held.values) === key.identity(asked[0]!))
    return { rows: [held], unlocked: new Set() };
  const reader = new RowReader(write.connection, table, STORED_ONLY);
  const isGenerated = key.columns.every((column) => column.isGenerated);
  const rows: Row[] = [];
  const unlocked = new Set<Row>();
  for (const batch of batchesOf(query.keys.length > 1 ? key.inOrder(query.keys) : query.keys)) {
    let keys = batch.filter((parts) => parts.length > 0).map((parts) => key.bindable(parts));
    if (query.locks && table.watches.length > 0) await write.invariants.lockParentsOf(table, reader.byKeys(keys));
    const looksFirst = dialect.locksGaps || (dialect.lockMayHideRows && !isGenerated);
    if (query.locks && looksFirst && !batch.every((parts) => query.wasLoaded(parts))) {
      keys = await reader.readKeys(reader.byKeys(keys), false);
    }
    if (keys.length === 0) continue;
    const found = await reader.readByKeys(keys, query.locks);
    rows.push(...found);
    if (!query.locks || !dialect.lockMayHideRows || found.length === keys.length) continue;
    // TypeORM would insert a row that it was not shown.
    const locked = new Set(found.map((row) => key.text(row.key)));
    for (const row of await reader.read(reader.byKeys(keys), false)) {
      if (locked.has(key.text(row.key))) continue;
      unlocked.add(row);
      rows.push(row);
    }
  }
  return { rows: rows.filter((row) => row.model.isA(metadata)), unlocked };
}

/** What TypeORM's SELECT gives: for each stored column its name there, and its name in the guard's. */
interface Selected {
  readonly all: [theirs: string, ours: string][];
  readonly key: string[];
  readonly hasVirtual: boolean;
}

const selections = new WeakMap<GuardedModel, Selected>();

function selectedBy(steps: LoadSteps, model: GuardedModel): Selected {
  if (!selections.has(model)) {
    const { metadata, table } = model;
    const columns = metadata.columns.filter(({ isSelect, isPrimary }) => isSelect || isPrimary);
    selections.set(model, {
      all: columns
        .filter(({ isVirtualProperty }) => !isVirtualProperty)
        .map((column) => [steps.nameOf(column), table.columns.selectedAs(column)]),
      key: metadata.primaryColumns.map((column) => steps.nameOf(column)),
      hasVirtual: columns.some(({ isVirtualProperty }) => isVirtualProperty),
    });
  }
  return selections.get(model)!;
}

/** The guard's records decide which rows there are and what they hold, as a read without a lock may be behind. */
function laidOver(theirs: ObjectLiteral[], ours: ObjectLiteral[], key: readonly string[]): ObjectLiteral[] {
  const keyOf = (record: ObjectLiteral): string =>
    JSON.stringify(key.map((name): unknown => (typeof record[name] === "bigint" ? `${record[name]}` : record[name])));
  const left = new Map(ours.map((record) => [keyOf(record), record]));
  const both = theirs.flatMap((record) => {
    const own = left.get(keyOf(record));
    return own && left.delete(keyOf(record)) ? { ...record, ...own } : [];
  });
  return [...both, ...left.values()];
}

/** TypeORM's entity holds bare keys for its relations, which are no use to a rule. */
function withoutRelations({ metadata }: GuardedModel, entity: ObjectLiteral): ObjectLiteral {
  const copy = { ...entity };
  for (const { propertyPath, isLazy } of metadata.relations) delete copy[isLazy ? `__${propertyPath}__` : propertyPath];
  return copy;
}
