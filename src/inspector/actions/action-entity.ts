import { EntitySchema } from "typeorm";
import { dialectForList } from "../../database/internal";
import type { Dialect, EntityListOptions } from "../../database/internal";
import { ID_LENGTH } from "../../guard/internal";
import type { InspectorAction } from "../inspector-options";

export const HASH_LENGTH = 32;

/** A row of the entity `StateGraphAction`. */
export interface StoredAction {
  id: number;
  /** A hash of the form that was sent, so that a second copy finds the first. */
  formId: string;
  name: InspectorAction["name"];
  source: string;
  field: string | null;
  targetId: string;
  /** A hash of the thread's id, for an action on a thread or on its dead letter. */
  threadKey: string | null;
  /** The event, the target state, the question's id, or what a dead letter was about. Never an input or an answer. */
  detail: string | null;
  actorId: string;
  tenant: string | null;
  reason: string;
  /** It is stored as `begun` before anything is done, and stays so if the process dies meanwhile. */
  outcome: "begun" | "done" | "failed";
  createdAt: Date;
}

/**
 * The entity of the inspector's actions, for a DataSource that is initialized before `createInspector`, and for the one
 * that generates your migrations.
 *
 * @example new DataSource({ ...options, entities: [Order, ...inspectorEntities(options)] })
 */
export function inspectorEntities(options: EntityListOptions): EntitySchema[] {
  return [actionEntity(dialectForList("inspectorEntities", options))];
}

export function actionEntity({ columns }: Dialect): EntitySchema<StoredAction> {
  const short = columns.exactText(HASH_LENGTH);
  const optionalText = { ...columns.longText, nullable: true };
  return new EntitySchema<StoredAction>({
    name: "StateGraphAction",
    tableName: "state_graph_actions",
    columns: {
      id: { ...columns.serial, primary: true },
      formId: short,
      name: short,
      source: columns.longText,
      field: optionalText,
      targetId: columns.longText,
      threadKey: { ...short, nullable: true },
      detail: optionalText,
      actorId: columns.exactText(ID_LENGTH),
      tenant: { ...columns.exactText(ID_LENGTH), nullable: true },
      reason: columns.longText,
      outcome: short,
      createdAt: columns.instant,
    },
    indices: [{ columns: ["formId"], unique: true }, { columns: ["threadKey", "id"] }, { columns: ["tenant", "id"] }],
  });
}
