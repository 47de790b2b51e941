import type { PersistMethod } from "../../database/manager-patch";
import { editedValues, snapshotOf } from "../../rules/snapshot";
import type { WriteContext } from "../../rules/write-context";
import type { Catalog } from "../tables/catalog";
import { isEntityLike, RelationField } from "../tables/field";
import type { Row } from "../tables/guarded-table";
import type { EntityCopy } from "../tracking/entity-copy";
import { deletionAssignments, editAssignments, insertAssignments } from "./assignments";
import type { Assignments } from "./assignments";
import { NOTHING, Proposal } from "./proposal";

const CASCADES = { remove: "isCascadeRemove", softRemove: "isCascadeSoftRemove", recover: "isCascadeRecover" } as const;

/** What a call would propose for one of its entities, told from the entity alone. `undefined` if it would write none. */
export function foresee(
  catalog: Catalog,
  copy: EntityCopy,
  method: PersistMethod,
  before: Row | undefined,
  context: WriteContext,
  edited?: readonly unknown[],
): Proposal | undefined {
  const { shape, parent, entity } = copy;
  const model = catalog.modelOf(shape.metadata);
  const cascade = method === "save" ? (before ? "isCascadeUpdate" : "isCascadeInsert") : CASCADES[method];
  if (!model || (parent && !parent.relation[cascade]) || (!before && method !== "save")) return undefined;
  if (before && before.model !== model) return undefined;

  let assignments: Assignments;
  if (method === "remove") assignments = NOTHING;
  else if (method !== "save") assignments = deletionAssignments(shape.metadata, method === "softRemove");
  else if (!before) assignments = foreseeInsert(copy);
  else {
    const snapshot = snapshotOf(entity, shape);
    assignments = editAssignments(
      shape,
      before.values,
      edited ?? (snapshot ? editedValues(entity, snapshot) : shape.capture(entity)),
    );
  }
  return new Proposal(model, before, assignments, { context, copy, kind: method === "remove" ? "delete" : undefined });
}

/** The key of a related entity that has yet to be inserted is not missing, only not known. */
function foreseeInsert({ shape, source }: EntityCopy): Assignments {
  const assignments = insertAssignments(shape, source);
  for (const field of shape.members) {
    const related = field instanceof RelationField && field.get(source);
    if (!isEntityLike(related) || field.part(related, 0) !== undefined) continue;
    for (const { databaseName } of field.columns) assignments.delete(databaseName);
  }
  return assignments;
}
