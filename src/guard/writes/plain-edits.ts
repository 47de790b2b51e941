import type { ObjectLiteral } from "typeorm";
import { isEntityLike } from "../../database/internal";
import { isExactCopy } from "../../rules/plain-value";
import { isTouched } from "../../rules/snapshot";
import type { Snapshot } from "../../rules/snapshot";
import type { EntityShape } from "../tables/entity-shape";
import { isComputed, RelationField } from "../tables/field";
import type { Field } from "../tables/field";
import { cascades } from "../tracking/cascade-walk";
import type { Assignments } from "./assignments";

/* What TypeORM's `save` would write, for the entities where that can be told for certain without asking it. */

const KEY_KINDS = ["integer", "uuid", "text"];
/** TypeORM compares these as they come from a transformer. It respells others first, and each line in its own way. */
const UNSPELT_KINDS = ["integer", "decimal", "float", "boolean", "uuid", "text"];

/** By field: whether an edit of it is one column's new value. `undefined` where every save needs TypeORM. */
const editable = new WeakMap<EntityShape, readonly boolean[] | undefined>();

function editableIn(shape: EntityShape): readonly boolean[] | undefined {
  if (editable.has(shape)) return editable.get(shape);
  const { tableType, treeType, discriminatorColumn, columns } = shape.metadata;
  const isAlone = (field: Field): boolean =>
    !field.columns[0]!.referencedColumn &&
    !shape.members.some(
      (other) =>
        other !== field && other.columns.some(({ databaseName }) => databaseName === field.columns[0]!.databaseName),
    );
  const isPlain = (field: Field): boolean => {
    const { transformer } = field.columns[0]!;
    if (!field.columns.some(({ isPrimary }) => isPrimary)) return !(field.isAutomatic && transformer);
    return isAlone(field) && !transformer && KEY_KINDS.includes(field.parts[0]!.kind);
  };
  const isOrdinary = tableType === "regular" && !treeType && !discriminatorColumn;
  const fits = isOrdinary && !columns.some(isComputed) && shape.members.every(isPlain);
  const found = shape.members.map((field, index) => {
    const { isUpdate, isPrimary } = field.columns[0]!;
    return isUpdate && !isPrimary && !shape.isKeptUp(index) && isAlone(field) && field.parts[0]!.kind !== "json";
  });
  editable.set(shape, fits ? found : undefined);
  return editable.get(shape);
}

/**
 * What saving a loaded entity would write over a row with these values. `undefined` unless that is only the program's
 * own edits, to columns of this row, with values that `plainUpdate` takes. So a stale copy gives `undefined` too.
 */
export function plainEdits(
  shape: EntityShape,
  entity: ObjectLiteral,
  snapshot: Snapshot,
  stored: readonly unknown[],
): Assignments | undefined {
  const isEditable = editableIn(shape);
  if (!isEditable) return undefined;
  for (const relation of shape.metadata.relations)
    if ((!relation.isWithJoinColumn || cascades(relation)) && relation.getEntityValue(entity) !== undefined)
      return undefined;

  const hasEmbeddeds = shape.metadata.embeddeds.length > 0;
  if (!Object.isExtensible(entity) || (hasEmbeddeds && shape.members.some((field) => field.isLockedIn(entity))))
    return undefined;

  const edits = new Map<string, unknown>();
  let holdsRelation = false;
  for (let index = 0; index < shape.members.length; index++) {
    const field = shape.members[index]!;
    const value = field.get(entity);
    if (value === undefined) {
      if (field.columns[0]!.isPrimary) return undefined;
    } else if (field instanceof RelationField) {
      if (!isSameLink(shape, field, entity, stored[index])) return undefined;
      holdsRelation = true;
    } else if (field.isHidden) return undefined;
    else if (!isUnchanged(field, entity, value, stored[index])) {
      const isEdit = isEditable[index] && field.parts[0]!.isKept(value) && isTouched(snapshot, index, value);
      if (!isEdit || field.same(value, stored[index])) return undefined;
      edits.set(field.columns[0]!.databaseName, field.copy(value));
    }
  }
  // TypeORM may take an unchanged relation for a change. That shows only where it has nothing else to write.
  return holdsRelation && edits.size === 0 ? undefined : edits;
}

const isPrimitive = (value: unknown): boolean =>
  value === null || (typeof value !== "object" && typeof value !== "function");

/** Whether TypeORM is sure to find no difference. Any object that it has no way to compare, it writes again. */
function isUnchanged({ columns, parts }: Field, entity: ObjectLiteral, value: unknown, stored: unknown): boolean {
  const [column, kind] = [columns[0]!, parts[0]!.kind];
  if (column.transformer) {
    if (value !== stored || !isPrimitive(value) || column.isArray || !UNSPELT_KINDS.includes(kind)) return false;
    // It compares two results of the transformer, which differ if that adds a salt.
    const sent: unknown = column.getEntityValue(entity, true);
    return isPrimitive(sent) && sent === column.getEntityValue(entity, true) && (sent === null) === (value === null);
  }
  if (isPrimitive(value)) return value === stored;
  if (value instanceof Date)
    return kind === "instant" && stored instanceof Date && value.getTime() === stored.getTime();
  if (Buffer.isBuffer(value)) return kind === "bytes" && Buffer.isBuffer(stored) && value.equals(stored);
  return (kind === "json" || column.isArray || column.type === "simple-array") && isExactCopy(value, stored);
}

/** TypeORM writes a relation that is `null` again, and fills in a foreign key that the entity leaves out. */
function isSameLink(shape: EntityShape, field: RelationField, entity: ObjectLiteral, stored: unknown): boolean {
  const held = field.get(entity);
  const isSamePart = (_column: unknown, at: number): boolean => {
    const part = field.part(held, at);
    return isPrimitive(part) && (part ?? null) !== null && part === field.part(stored, at);
  };
  return (
    isEntityLike(held) &&
    !field.isColumnToo &&
    field.columns.every(isSamePart) &&
    shape.sharersOf(field).every((other) => other.get(entity) !== undefined)
  );
}
