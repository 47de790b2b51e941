import { types } from "node:util";
import type { Driver, EntityMetadata, ObjectLiteral } from "typeorm";
import { hash } from "../../base/hash";
import { failureOf } from "../../database/internal";
import type { Bind, ColumnMetadata, Connection, Dialect } from "../../database/internal";
import { misfitOf } from "../constraints/column-limits";
import { ColumnValues } from "./column-values";

/** A row's key, ready to bind: text for each column, or bytes. */
export type Key = readonly (string | Uint8Array)[];

/** The longest text that stands for a key in our own tables. */
export const KEY_TEXT_LENGTH = 400;

/** The primary key of a table, in SQL and in memory. */
export class TableKey {
  readonly columns: readonly ColumnMetadata[];
  /** Escaped, and qualified by the table's name. */
  readonly names: readonly string[];
  private readonly values: readonly ColumnValues[];
  private readonly isPlainInteger: boolean;

  constructor(
    metadata: EntityMetadata,
    private readonly driver: Driver,
    private readonly dialect: Dialect,
  ) {
    this.columns = metadata.primaryColumns;
    this.names = this.columns.map(
      (column) => `${driver.escape(metadata.tableName)}.${driver.escape(column.databaseName)}`,
    );
    this.values = this.columns.map((column) => new ColumnValues(column.referencedColumn ?? column, driver, dialect));
    this.isPlainInteger = this.values[0]?.kind === "integer" && this.values[0].isKept(1);
  }

  /** What to select for each column, so that the key comes back with nothing rounded. */
  get selections(): string[] {
    return this.names.map((name, at) =>
      this.values[at]!.kind === "bytes" ? name : this.dialect.keyAsText(name, this.columns[at]!),
    );
  }

  /** The values of the key's columns in an entity, or `undefined` if one is missing. */
  partsOf(entity: ObjectLiteral): unknown[] | undefined {
    const parts = this.columns.map((column): unknown => column.getEntityValue(entity));
    return parts.some((part) => part === undefined || part === null || typeof part === "function") ? undefined : parts;
  }

  /** Equal for two spellings of one key, such as `7` and `"7"`. */
  identity(parts: readonly unknown[]): string {
    if (parts.length === 1 && this.isPlainInteger && Number.isSafeInteger(parts[0])) return `["${parts[0] as number}"]`;
    return JSON.stringify(parts.map((part, at) => this.values[at]!.canonical(part)));
  }

  /** Whether the columns could hold these values. MariaDB would otherwise take `"7abc"` for 7. */
  fits(parts: readonly unknown[]): boolean {
    return parts.every((part, at) => {
      const values = this.values[at]!;
      return values.kind !== "integer" || /^-?\d+$/.test(String(values.canonical(part)));
    });
  }

  /** `undefined` if the database refuses one of the keys. In a transaction, a doubtful key is read in a savepoint. */
  async unlessUnfit<Result>(
    connection: Connection,
    keys: readonly Key[],
    read: () => Promise<Result>,
  ): Promise<Result | undefined> {
    const { depth, dialect } = connection;
    const needsSavepoint = depth > 0 && dialect.failureAbortsTransaction && keys.some((key) => this.isDoubtful(key));
    return (needsSavepoint ? connection.atomically(read) : read()).catch((error: unknown) => {
      if (dialect.isUnfitValue(failureOf(error)) && (depth === 0 || needsSavepoint)) return undefined;
      throw error;
    });
  }

  /** Whether the database may refuse this key, going by the metadata. */
  private isDoubtful(key: Key): boolean {
    return key.some((part, at) => {
      const place = { column: this.columns[at]!.referencedColumn ?? this.columns[at]!, values: this.values[at]! };
      return (typeof part === "string" && part.includes("\0")) || misfitOf(place, part, this.dialect) !== undefined;
    });
  }

  /** One order for every writer, so that batches of locks do not cross. */
  inOrder(keys: readonly unknown[][]): unknown[][] {
    const sortable = keys.map((parts) => ({ parts, identity: this.identity(parts) }));
    // Shorter first, which puts whole numbers in their own order.
    sortable.sort((a, b) => a.identity.length - b.identity.length || (a.identity < b.identity ? -1 : 1));
    return sortable.map(({ parts }) => parts);
  }

  bindable(parts: readonly unknown[]): Key {
    return parts.map((part, at) => bindable(this.driver, this.columns[at]!, part));
  }

  /** A condition that holds for exactly these rows. */
  among(keys: readonly Key[], bind: Bind): string {
    return among(this.names, keys, bind);
  }

  /** The same as a range, if the keys count up one by one. A locking read would lock more by it. */
  amongOrBetween(keys: readonly Key[], bind: Bind): string {
    const first = Number(keys[0]?.[0]);
    const isRun =
      this.isPlainInteger &&
      this.columns.length === 1 &&
      keys.length > 2 &&
      keys.every(([part], at) => part === String(first + at) && Number.isSafeInteger(first + at));
    return isRun
      ? `${this.names[0]} BETWEEN ${bind(keys[0]![0])} AND ${bind(keys.at(-1)![0])}`
      : this.among(keys, bind);
  }

  /** A condition that holds for the rows after this one, in key order. */
  after(key: Key, bind: Bind): string {
    return `(${this.names.join(", ")}) > (${key.map(bind).join(", ")})`;
  }

  /** The key as our own tables store it: a JSON list of strings, bytes in hex. A very long one becomes its hash. */
  text(key: Key): string {
    const parts = key.map((part) => (typeof part === "string" ? part : Buffer.from(part).toString("hex")));
    const text = JSON.stringify(parts);
    return text.length <= KEY_TEXT_LENGTH ? text : `sha256:${hash(parts)}`;
  }

  /** The reverse of `text`, unless it is a hash. */
  fromText(text: string): Key | undefined {
    if (!text.startsWith("[")) return undefined;
    const parts = JSON.parse(text) as string[];
    return parts.map((part, at) => (this.values[at]?.kind === "bytes" ? Buffer.from(part, "hex") : part));
  }
}

/** A key as threads and links spell it: its text, or a JSON list if it is composite. */
export function idOf(key: Key): string {
  const parts = key.map((part) => (types.isUint8Array(part) ? Buffer.from(part).toString("hex") : part));
  return parts.length === 1 && typeof parts[0] === "string" ? parts[0] : JSON.stringify(parts);
}

/** A column's value as a parameter. Numbers go as text, which every database compares with a column exactly. */
export function bindable(driver: Driver, column: ColumnMetadata, value: unknown): string | Uint8Array {
  const stored = driver.preparePersistentValue(value, column) as string | number | boolean | Date | Uint8Array;
  if (typeof stored === "string") return stored;
  if (typeof stored === "boolean") return stored ? "1" : "0";
  return (types.isDate(stored) || types.isUint8Array(stored) ? stored : String(stored)) as string | Uint8Array;
}

/** A condition that holds where the columns equal one of the tuples. */
export function among(columns: readonly string[], tuples: readonly (readonly unknown[])[], bind: Bind): string {
  if (tuples.length === 0) return "0 = 1";
  if (columns.length === 1 && tuples.length > 1)
    return `${columns[0]} IN (${tuples.map(([part]) => bind(part)).join(", ")})`;
  const equal = (tuple: readonly unknown[]): string =>
    columns.map((name, at) => `${name} = ${bind(tuple[at])}`).join(" AND ");
  return `(${tuples.map(equal).join(" OR ")})`;
}
