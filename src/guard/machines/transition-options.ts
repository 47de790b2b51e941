import type { EntityManager, FindOptionsWhere } from "typeorm";
import type { State } from "../../rules/status-graph";

/** One set of conditions, or several of which any may hold. */
export type Where<Entity> = FindOptionsWhere<Entity> | FindOptionsWhere<Entity>[];

/** Values for some of an entity's fields. A function gives an SQL expression. */
export type FieldValues<Entity> = {
  readonly [Key in keyof Entity]?: Entity[Key] | Partial<Entity[Key]> | (() => string);
};

export interface ManagerOption {
  /** Joins this manager's transaction. */
  readonly manager?: EntityManager | undefined;
}

export interface TransitionManyOptions<Entity = object, S extends State = State> extends ManagerOption {
  /** Other fields to change in the same write. Their rules run too. */
  readonly set?: FieldValues<Entity> | undefined;
  /** The state that the row is expected to be in. */
  readonly from?: S | undefined;
  readonly reason?: string | undefined;
  /** Stored with the record as JSON, of at most 64 KB. */
  readonly metadata?: Readonly<Record<string, unknown>> | undefined;
}

export interface TransitionOptions<Entity = object, S extends State = State> extends TransitionManyOptions<Entity, S> {
  /** A scope, such as the tenant. A row outside it is not found. */
  readonly where?: Where<Entity>;
  /** Its second use on the row is `"already"`, wherever the row has gone since. */
  readonly idempotencyKey?: string | undefined;
}
