import { types } from "node:util";
import type { ObjectLiteral } from "typeorm";
import { batchesOf } from "../../base/batches";
import { columnsInsertedBy, declaredName } from "../../database/internal";
import type { Bind, Selector } from "../../database/internal";
import type { GuardedTable } from "../tables/guarded-table";
import { EVERY_ROW } from "../tables/row-reader";
import type { RowReader } from "../tables/row-reader";
import { among, bindable } from "../tables/table-key";
import type { Key } from "../tables/table-key";
import { UNKNOWN } from "./assignments";
import type { BuiltInsert } from "./built-insert";
import type { Insertion } from "./insertion";
import { encodeKey } from "./key-code";
import type { Write } from "./write";

/**
 * Finds the keys of the rows that an INSERT creates, where it has no RETURNING. What it finds holds every such row, so
 * it is right if it has as many as the database has counted. Under READ COMMITTED it may hold a rival's rows too.
 */
export interface KeySearch {
  /** No rival can get among its rows. */
  readonly isCertain: boolean;
  /** Those that `find` has given are in the statement's order. */
  readonly isOrdered: boolean;
  /** `firstId` is the first number that the statement drew from the table's counter. */
  find(count: number, firstId: unknown): Promise<Key[]>;
}

/**
 * Call it before the statement. `writesAll` says that each of its rows is created, or else it fails. `locked` has the
 * codes of rows that are known to be there.
 */
export async function startKeySearch(
  write: Write,
  table: GuardedTable,
  insert: BuiltInsert,
  writesAll: boolean,
  locked: ReadonlyMap<string, unknown>,
): Promise<KeySearch> {
  const reader = write.reader(table);
  const { insertions = [] } = insert;
  const keys = new Map(insertions.map((one, at) => [one, givenKey(table, one, insert.generated[at])]));
  const given = [...keys.values()].filter((key) => key !== undefined);
  const hasAllKeys = insert.insertions !== undefined && given.length === insertions.length;
  if (hasAllKeys && (writesAll || given.length === 1))
    return { isCertain: true, isOrdered: true, find: async () => given };

  const counter = hasAllKeys ? undefined : await counterOf(write, table);
  const draws = ({ assignments }: Insertion): boolean => counter !== undefined && isBlank(assignments.get(counter));
  const drawn = (firstId: unknown, limit?: number): Selector[] => {
    if (counter === undefined || !firstId) return [];
    const order = table.columnName(counter);
    return [{ ...reader.where((bind) => `${order} >= ${bind(firstId)}`), order, limit }];
  };
  // The rows of one list get their numbers in one piece.
  if (insert.insertions?.every(draws)) {
    const isKey = table.key.columns.length === 1 && table.key.columns[0]!.databaseName === counter;
    const find = async (count: number, firstId: unknown): Promise<Key[]> =>
      count === 1 && isKey ? [[String(firstId)]] : readKeys(reader, drawn(firstId, count));
    return { isCertain: true, isOrdered: true, find };
  }

  const others = insertions.filter((one) => !keys.get(one) && !draws(one));
  const codes = given.map((key) => (key.some(types.isDate) ? "" : encodeKey(key)));
  const positions = new Map(codes.map((code, at) => [code, at]));
  const selectors = [
    ...[...batchesOf(given.filter((_key, at) => !codes[at] || !locked.has(codes[at])))].map((batch) =>
      reader.byKeys(batch),
    ),
    ...[...batchesOf(others)].map((batch) =>
      reader.where((bind) => batch.map((one) => likeness(table, one, bind)).join(" OR ")),
    ),
  ];
  if (!insert.insertions) selectors.push(await beyondPresent(reader, insert, counter));
  const before = new Set((await readKeys(reader, selectors)).map(encodeKey));
  const search = {
    isCertain: false,
    isOrdered: false,
    async find(_count: number, firstId: unknown) {
      const read = await readKeys(reader, [...selectors, ...(insertions.some(draws) ? drawn(firstId) : [])]);
      const found = [...new Map(read.map((key) => [encodeKey(key), key]))].filter(([code]) => !before.has(code));
      search.isOrdered = hasAllKeys && positions.size === given.length && found.every(([code]) => positions.has(code));
      if (search.isOrdered) found.sort(([one], [other]) => positions.get(one)! - positions.get(other)!);
      return found.map(([, key]) => key);
    },
  };
  return search;
}

/** NULL and 0 ask for the counter's next number. */
function isBlank(value: unknown): boolean {
  return value === undefined || value === null || value === 0 || value === "0";
}

function givenKey(
  { key }: GuardedTable,
  { assignments, model }: Insertion,
  local: ObjectLiteral = {},
): Key | undefined {
  const parts = key.columns.map(
    (column): unknown => assignments.get(column.databaseName) ?? column.getEntityValue(local),
  );
  const mayBeRounded = (part: unknown, at: number): boolean =>
    (types.isDate(part) ? part.getMilliseconds() !== 0 : typeof part === "number" && !Number.isInteger(part)) &&
    !model.shape.columnNamed(key.columns[at]!.databaseName)?.values.isKept(part);
  const isUnsure = (part: unknown, at: number): boolean => part === UNKNOWN || isBlank(part) || mayBeRounded(part, at);
  return parts.some(isUnsure) ? undefined : key.bindable(parts);
}

/** The keys of all of a statement's rows, if it gives them all. */
export function givenKeys(table: GuardedTable, { insertions, generated }: BuiltInsert): Key[] | undefined {
  const keys = insertions?.map((one, at) => givenKey(table, one, generated[at]));
  return keys?.every((key) => key !== undefined) ? keys : undefined;
}

async function counterOf({ connection }: Write, { metadata, path }: GuardedTable): Promise<string | undefined> {
  const declared = metadata.generatedColumns.find(({ generationStrategy }) => generationStrategy === "increment");
  if (declared) return declared.databaseName;
  const name = await connection.dialect.inserts.counterColumn?.(connection.select, path);
  return name && declaredName(metadata, name);
}

/** A condition that the row of an insertion meets: the whole numbers and texts that it gives, where they are not cut. */
function likeness({ driver, models }: GuardedTable, { assignments, values }: Insertion, bind: Bind): string {
  const conditions = [...assignments].flatMap(([name, value]) => {
    const place = models[0]!.shape.columnNamed(name);
    const isGiven = place && !isBlank(value) && place.column.getEntityValue(values) !== undefined;
    if (!isGiven || !["integer", "text", "uuid"].includes(place.values.kind) || !place.values.isKept(value)) return [];
    return among([driver.escape(name)], [[bindable(driver, place.column, value)]], bind);
  });
  return `(${conditions.join(" AND ") || "1 = 1"})`;
}

/** Where the rows of a SELECT may land: past the highest number if the counter numbers them, and else anywhere. */
async function beyondPresent(
  reader: RowReader,
  { builder }: BuiltInsert,
  counter: string | undefined,
): Promise<Selector> {
  const { table, connection } = reader;
  if (counter === undefined || columnsInsertedBy(builder).some(({ databaseName }) => databaseName === counter))
    return EVERY_ROW;
  const name = table.columnName(counter);
  const [{ highest } = {}] = await connection.select(`SELECT MAX(${name}) AS highest FROM ${table.path}`);
  return reader.where((bind) => `${name} > ${bind(highest ?? 0)}`);
}

async function readKeys(reader: RowReader, selectors: readonly Selector[]): Promise<Key[]> {
  const keys: Key[][] = [];
  for (const selector of selectors) keys.push(await reader.readKeys(selector, false));
  return keys.flat();
}
