import type { DataSource, ObjectLiteral } from "typeorm";
import type { DriverFailure } from "./dialect";
import type { Bind, Query } from "../parameters";

/** The names of an index's columns. `null` stands for an expression. */
export interface UniqueIndex {
  readonly columns: readonly (string | null)[];
  /** It may hold only the start of a value, so that unequal values collide too. */
  readonly isPrefix?: boolean;
}

/** What to add to the clause with which an INSERT overwrites the rows that it collides with. */
export interface OverwriteWatch {
  /** The first column that the clause sets, escaped. */
  readonly column: string;
  /** SQL for the key of such a row, as one text. */
  readonly key: string;
  /** The fence: with it, the statement fails at the first row whose key is not among these. */
  readonly allowed: readonly string[] | undefined;
  /** How many rows it is expected to collide with. */
  readonly expected: number;
  readonly bind: Bind;
}

/** Makes an upsert fail at a row that is another's, before it changes that row. It binds nothing. */
export interface OwnerFence {
  /** `condition` holds for the rows that it may overwrite, by their value in `column` of `table`. Both are escaped. */
  add(sql: string, fence: { readonly table: string; readonly column: string; readonly condition: string }): string;
  hasStopped(failure: DriverFailure): boolean;
}

/** How a database tells which rows an INSERT has created, and which it has overwritten. */
export interface InsertDialect {
  /** The most values that one statement binds. */
  readonly parameterLimit: number;
  /** The most rows whose defaults TypeORM can load after one statement. */
  readonly rowLimit?: number;
  /** A trigger may store a row elsewhere, and the statement then tells of none. */
  readonly divertsRows?: boolean;
  /** The table of an INSERT goes by the builder's alias. */
  readonly aliasesTable: boolean;
  /** Lower-case hex digits for bytes, or for text in UTF-8. */
  hex(sql: string, isBytes: boolean): string;
  concat(parts: readonly string[]): string;

  /** Adds RETURNING to a statement without it. Absent where the driver's own result could not be made up for then. */
  readonly returning?: {
    add(sql: string, list: string): string;
    /** The `raw` that TypeORM would have given for `sql` as it was. */
    plainRaw(sql: string, records: readonly ObjectLiteral[], dataSource: DataSource, query: Query): Promise<unknown>;
  };
  /** The column that the database numbers by itself, and whose first new value the driver's result tells. */
  counterColumn?(query: Query, table: string): Promise<string | undefined>;

  /** Runs inserts of ours, and then puts back the connection's last key, which drivers give as a later result. */
  keepingLastKey?(dataSource: DataSource, work: () => Promise<void>): Promise<void>;

  /**
   * A FROM item called `name`, with a row for each tuple of placeholders: its position as `name`, and its values as `name_0` and so on,
   * with the types and collations of these columns of `table`. Set where joining it is faster than a SELECT for each.
   */
  typedTuples?(name: string, table: string, columns: readonly string[], tuples: readonly (readonly string[])[]): string;

  watchOverwrites(sql: string, watch: OverwriteWatch): string;
  /** Puts more assignments before those of an upsert's conflict clause. */
  overwriteFirst(sql: string, assignments: string): string;
  isFenceFailure(failure: DriverFailure): boolean;
  readonly ownerFence: OwnerFence;
  /**
   * The keys of the rows that a watched statement has collided with, in any order, even if it failed. `reset` goes
   * before it. Both take the watch's `expected`.
   */
  readonly collisions?: {
    reset(query: Query, expected: number): Promise<unknown>;
    read(query: Query, expected: number): Promise<string[]>;
  };
  /** A statement fails if two of its rows collide. */
  readonly overwritesOnce: boolean;
  /** An upsert may hit a row by any unique index, not only the one that it names. */
  uniqueIndexes?(query: Query, table: string): Promise<UniqueIndex[]>;
  /** Begins the transaction anew. Set where a rollback to a savepoint keeps row locks and the snapshot. */
  readonly restart?: string;
}

/** Replaces the last `part` of a statement, since the same text could also stand in an SQL expression before it. */
export function replaceLast(sql: string, part: string, replacement: string): string {
  const at = sql.lastIndexOf(part);
  return at < 0 ? sql : sql.slice(0, at) + replacement + sql.slice(at + part.length);
}

export function withFirstAssignments(sql: string, assignments: string): string {
  return replaceLast(sql, " DO UPDATE SET ", ` DO UPDATE SET ${assignments}, `);
}

/** Makes ON CONFLICT DO UPDATE evaluate `condition` for each row that it changes. It must hold or fail. */
export function withCheckedAssignment(sql: string, column: string, condition: string): string {
  const start = ` DO UPDATE SET ${column} = `;
  return replaceLast(sql, `${start}EXCLUDED.${column}`, `${start}CASE WHEN ${condition} THEN EXCLUDED.${column} END`);
}

const OTHER_OWNER = "state_graph_other_owner";
const UPDATE_CLAUSE = /^((?:"[^"]*"|[^"])*?)(?: WHERE (.*?))?( RETURNING .*)?$/s;

/** For ON CONFLICT DO UPDATE. `fail` gives SQL that fails with the marker in its message, for one row and not beforehand. */
export function ownerFenceBy(fail: (marker: string, column: string) => string): OwnerFence {
  return {
    add(sql, { table, column, condition }) {
      const start = sql.lastIndexOf(" DO UPDATE SET ");
      const [, assignments, own = "TRUE", returning = ""] = UPDATE_CLAUSE.exec(sql.slice(start))!;
      const check = `CASE WHEN ${condition} THEN (${own}) ELSE ${fail(OTHER_OWNER, `${table}.${column}`)} END`;
      return `${sql.slice(0, start)}${assignments} WHERE ${check}${returning}`;
    },
    hasStopped: ({ message }) => String(message).includes(OTHER_OWNER),
  };
}
