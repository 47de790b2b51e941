import type { EntityManager } from "typeorm";
import type { KnownField, ValueOf } from "./field-path";
import type { WriteContext } from "./write-context";

export type Operation = "insert" | "update" | "delete";

/** What a write does to one row. */
export interface Change<Model = object> {
  /** A soft delete is an `update`. */
  readonly operation: Operation;
  readonly isNew: boolean;
  readonly dirtyFields: readonly string[];
  /** The event, if a machine fired one. */
  readonly event: string | undefined;
  readonly context: WriteContext;
  /** Present under the guard. During a write it is inside that write's transaction. */
  readonly manager: EntityManager | undefined;
  /** Whether that field changes, or with no argument any field. */
  isDirty<Field extends string>(field?: KnownField<Model, Field>): boolean;
  /** The field's value before the write. `undefined` on a new row. */
  getOriginal<Field extends string>(field: KnownField<Model, Field>): ValueOf<Model, Field> | undefined;
}
