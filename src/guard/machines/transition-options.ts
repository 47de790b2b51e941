import type { StandardSchemaV1 } from "@standard-schema/spec";
import type { EntityManager, FindOptionsWhere } from "typeorm";
import { FUNCTION } from "../../base/expectations";
import { quote } from "../../base/message-text";
import type { Expected } from "../../base/option-checks";
import type { FieldValues } from "../../rules/event-options";
import type { State } from "../../rules/status-graph";

/** One set of conditions, or several of which any may hold. */
export type Where<Entity> = FindOptionsWhere<Entity> | FindOptionsWhere<Entity>[];

export interface ManagerOption {
  /** Joins this manager's transaction. */
  readonly manager?: EntityManager | undefined;
}

export interface TransitionManyOptions<Entity = object, S extends State = State> extends ManagerOption {
  /**
   * Other fields to change in the same write. Their rules run too, and they are written even if the row has those
   * values. A function gives SQL, as in `() => "attempts + 1"`.
   */
  readonly set?: FieldValues<Entity> | undefined;
  /** The state that the row is expected to be in. A row that is in the target state is `"already"` even so. */
  readonly from?: S | undefined;
  /** Stored with the record. */
  readonly reason?: string | undefined;
  /** Stored with the record as JSON, of at most 64 KB. */
  readonly metadata?: Readonly<Record<string, unknown>> | undefined;
}

export interface TransitionOptions<Entity = object, S extends State = State> extends TransitionManyOptions<Entity, S> {
  /** A scope, such as the owner. A row outside it is not found. It is refused if it is empty or holds `undefined`. */
  readonly where?: Where<Entity>;
  /**
   * Its second use on the row is `"already"`, wherever the row has gone since. A refusal does not use it up. A new row
   * with the same key inherits the used keys, until they are pruned.
   */
  readonly idempotencyKey?: string | undefined;
}

/** The `input` of an event, typed if `Schemas` has its schema. */
type InputOption<Schemas, Event> = [keyof Schemas] extends [never]
  ? { readonly input?: unknown }
  : Event extends keyof Schemas
    ? Schemas[Event] extends StandardSchemaV1<infer Input, unknown>
      ? undefined extends Input
        ? { readonly input?: Input }
        : { readonly input: Input }
      : never
    : { readonly input?: unknown };

/** The last argument of a call that fires an event. It cannot be left out if the event needs input. */
export type WithInput<Options, Schemas, Event> = [keyof Schemas] extends [never]
  ? [options?: Options & { readonly input?: unknown }]
  : object extends InputOption<Schemas, Event>
    ? [options?: Options & InputOption<Schemas, Event>]
    : [options: Options & InputOption<Schemas, Event>];

export const MANY_OPTIONS = ["set", "from", "reason", "metadata", "manager"];
export const SINGLE_OPTIONS = [...MANY_OPTIONS, "where", "idempotencyKey"];

export const IDEMPOTENCY_KEY: Expected = {
  text: "a string that is not empty",
  fits: (key) => typeof key === "string" && key !== "",
};
export const LIMIT: Expected = { text: "zero or more", fits: (limit) => (limit as number) >= 0 };
export const DATE: Expected = {
  text: "a valid Date",
  fits: (date) => !Number.isNaN((date as Date | undefined)?.getTime?.() ?? NaN),
};
export const HANDLER: Expected = {
  ...FUNCTION,
  ending: (handler) => `, not ${quote(handler)}. The filter {} takes in all.`,
};
