import type { EntityManager, ObjectLiteral, SelectQueryBuilder } from "typeorm";
import type { KnownField, ValueOf } from "./field-path";
import type { WriteContext } from "./write-context";

export type Operation = "insert" | "update" | "delete";

/** What a write does to one row. */
export interface Change<Model = object> {
  /** A soft delete is an `update`. */
  readonly operation: Operation;
  readonly isNew: boolean;
  readonly dirtyFields: readonly string[];
  /** The event that was fired, or that the write counts as. */
  readonly event: string | undefined;
  /** What that event's `input` schema gave. */
  readonly input?: unknown;
  readonly context: WriteContext;
  /**
   * Present under the guard. During a write it is inside that write's transaction, as are the DataSource's
   * repositories.
   */
  readonly manager: EntityManager | undefined;
  /** Whether that field changes, or with no argument any field. */
  isDirty<Field extends string>(field?: KnownField<Model, Field>): boolean;
  /** The field's value before the write. `undefined` on a new row. */
  getOriginal<Field extends string>(field: KnownField<Model, Field>): ValueOf<Model, Field> | undefined;
}

/** A row just before the commit, for code that watches its relations. */
export interface WatchedChange<Model = object> extends Change<Model> {
  /**
   * A query over the rows of a watched relation, as they will be committed. Their alias is the relation's name, and no
   * `where` reaches past them. On MariaDB it locks what it reads, by an index that starts with the foreign key.
   */
  related<Related extends object = ObjectLiteral>(name: string): SelectQueryBuilder<Related>;
  /**
   * Those of them that this transaction has written. A row that was only linked, by a junction row or the parent's own
   * foreign key, is not among them. Reading them takes a statement for each parent and 500 rows.
   */
  touched<Related extends object = ObjectLiteral>(name: string): Related[];
}
