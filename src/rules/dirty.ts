import type { KnownField, ValueOf } from "./field-path";
import { plainShape } from "./plain-shape";
import { RowChange } from "./row-change";
import type { RowChangeFacts } from "./row-change";
import type { Shape } from "./shape";
import { editedValues, snapshotOf } from "./snapshot";
import { currentContext } from "./write-context";

/** An entity's values and its old ones: `original` if given, else its snapshot. With neither it is new. */
export function valuesOf(entity: object, shape: Shape, original?: object): Pick<RowChangeFacts, "before" | "after"> {
  const snapshot = original ? { shape, values: shape.capture(original) } : snapshotOf(entity, shape);
  return { before: snapshot?.values, after: snapshot ? editedValues(entity, snapshot) : shape.capture(entity) };
}

function changeOf(entity: object): RowChange {
  const shape = snapshotOf(entity)?.shape ?? plainShape(entity.constructor?.name, [entity], []);
  return new RowChange({ shape, ...valuesOf(entity, shape), context: currentContext() });
}

/**
 * Whether a field, or any field, differs from what a guarded or tracked entity was loaded or last saved with. An entity
 * without a snapshot counts as new.
 *
 * Values compare by what would be stored: `12.5` equals `"12.50"` in a decimal column, JSON ignores the order of keys,
 * and a relation equals its key however that is given. Changes made in place count. `undefined` means "not written".
 *
 * Under `trackChanges` it works in entity listeners too. `save`, `softRemove`, `recover` and `reload` renew the
 * snapshot once they have succeeded, and a rollback puts the earlier one back. `insert`, `update` and query builders
 * leave a tracked entity's snapshot as it is.
 *
 * @example
 * ```ts
 * order.total = 50;
 * isDirty(order, "total"); // true
 * ```
 */
export function isDirty<Model extends object, Field extends string>(
  entity: Model,
  field?: KnownField<Model, Field>,
): boolean {
  return changeOf(entity).isDirty(field);
}

/**
 * The value that a guarded or tracked entity was loaded or last saved with. `undefined` if it is new.
 *
 * @example
 * ```ts
 * const raise = order.total - (getOriginal(order, "total") ?? 0);
 * ```
 */
export function getOriginal<Model extends object, Field extends string>(
  entity: Model,
  field: KnownField<Model, Field>,
): ValueOf<Model, Field> | undefined {
  return changeOf(entity).getOriginal(field);
}
