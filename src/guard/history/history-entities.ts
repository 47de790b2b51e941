import { EntitySchema } from "typeorm";
import { BOOLEAN } from "../../base/expectations";
import { checkOptions } from "../../base/option-checks";
import { dialectForList } from "../../database/internal";
import type { Dialect, EntityListOptions } from "../../database/internal";
import { isAnyAudited } from "../../rules/declaration";
import { changeEntity } from "../changes/change-entity";
import { KEY_TEXT_LENGTH } from "../tables/table-key";
import { ID_LENGTH, NAME_LENGTH } from "./stored-context";

/** A row of the entity `StateGraphTransition`. */
export interface StoredTransition {
  /** Given under the row's lock, so it is the true order of one row's records. Clocks are not. */
  id: number;
  tableName: string;
  rowKey: string;
  field: string;
  isCreation: boolean;
  fromState: string | null;
  toState: string | null;
  event: string | null;
  actorId: string | null;
  tenant: string | null;
  reason: string | null;
  metadata: string | null;
  forced: boolean;
  createdAt: Date;
}

/** A row of the entity `StateGraphIdempotencyKey`. */
export interface StoredIdempotencyKey {
  /** A hash of the table, the row, the field and the key. */
  id: string;
  tableName: string;
  field: string;
  createdAt: Date;
}

/**
 * The entities of history, for a DataSource that is initialized before `createGuard`. That of field changes is among
 * them if a field has been declared as audited by now, or if `audited` says so. Of `options` it reads `type` and
 * `namingStrategy`. With `history: false` they are not needed.
 *
 * On such a DataSource `createGuard` itself throws the faults of the definitions, or a `SetupError` with the code
 * `missing_entity`. Either leaves the DataSource as it was. Of what was made before the guard:
 *
 * - Repositories, managers, query runners and open transactions have their writes checked. To find older managers,
 *   `save`, `remove`, `softRemove`, `recover` and `transaction` are wrapped on TypeORM's `EntityManager` class. Calls
 *   for other DataSources pass through.
 * - A query builder reads as before. Its write to a guarded table is refused with `UnguardedWriteError`. So may be a
 *   `clear()` that is the first call of a query runner on PostgreSQL or MySQL.
 * - An entity has no snapshot, unless `trackChanges` came first. All its values count as edits, and are judged against
 *   the stored row.
 *
 * @example new DataSource({ ...options, entities: [Order, ...stateGraphEntities(options)] })
 */
export function stateGraphEntities(
  options: EntityListOptions,
  more: { readonly audited?: boolean } = {},
): EntitySchema[] {
  checkOptions("stateGraphEntities", more, { audited: BOOLEAN });
  const dialect = dialectForList("stateGraphEntities", options);
  const changes = (more.audited ?? isAnyAudited()) ? [changeEntity(dialect)] : [];
  return [transitionEntity(dialect), idempotencyKeyEntity(dialect), ...changes];
}

export function transitionEntity({ columns }: Dialect): EntitySchema<StoredTransition> {
  const text = { ...columns.longText, nullable: true };
  const id = { ...columns.exactText(ID_LENGTH), nullable: true };
  return new EntitySchema<StoredTransition>({
    name: "StateGraphTransition",
    tableName: "state_graph_transitions",
    columns: {
      id: { ...columns.serial, primary: true },
      tableName: columns.exactText(NAME_LENGTH),
      rowKey: columns.exactText(KEY_TEXT_LENGTH),
      field: columns.exactText(NAME_LENGTH),
      isCreation: { type: Boolean },
      fromState: text,
      toState: text,
      event: text,
      actorId: id,
      tenant: id,
      reason: text,
      metadata: text,
      forced: { type: Boolean },
      createdAt: columns.instant,
    },
    indices: [{ columns: ["tableName", "rowKey", "id"] }],
  });
}

export function idempotencyKeyEntity({ columns }: Dialect): EntitySchema<StoredIdempotencyKey> {
  return new EntitySchema<StoredIdempotencyKey>({
    name: "StateGraphIdempotencyKey",
    tableName: "state_graph_idempotency_keys",
    columns: {
      id: { ...columns.exactText(64), primary: true },
      tableName: columns.exactText(NAME_LENGTH),
      field: columns.exactText(NAME_LENGTH),
      createdAt: columns.instant,
    },
  });
}
