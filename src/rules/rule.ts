import type { StandardSchemaV1 } from "@standard-schema/spec";
import type { Change, Operation } from "./change";
import type { FieldOf } from "./field-path";

/** A check on an entity as a write would leave it. An invariant may name `WatchedChange` as what it is `Given`. */
export interface BusinessRule<Model = object, Given extends Change<Model> = Change<Model>> {
  /** Shown as a violation's `rule`. The class's name unless given. */
  readonly name?: string;
  /** The operations that the rule runs on: `insert` and `update` unless given. Only a model rule runs on `delete`. */
  readonly on?: readonly Operation[];
  /** Whether the rule applies to this write. */
  supports?(model: Model, change: Given): boolean | PromiseLike<boolean>;
  /**
   * Refuses by throwing `BusinessRuleViolationError`. Any other error aborts the write as it is, and returning `false`
   * throws `InvalidRuleError`. It may be async, and may run more than once, so it must have no side effects.
   *
   * Under the guard, `model` is a real instance with the whole row and the saved entity's other properties. A relation
   * that the entity does not hold is just its key, such as `{ id: 7 }`. On a new row, a column that is left out shows
   * its default. A nullable one with no default shows `null`, and is not dirty.
   */
  validate(model: Model, change: Given): unknown;
}

/** The rules of one field, chosen anew on every validation. A field may have one set. */
export interface FieldRuleSet<Model = object> {
  getField(): FieldOf<Model>;
  /** Whether the set runs. Without it, the set runs when its field is dirty. */
  supports?(model: Model, change: Change<Model>): boolean | PromiseLike<boolean>;
  getRules(model: Model, change: Change<Model>): readonly Rule<Model>[] | PromiseLike<readonly Rule<Model>[]>;
}

export type Class<Instance = object> = new (...parameters: never[]) => Instance;

/**
 * Wherever a rule goes: an object, a class, or a Standard Schema such as zod's. A schema only checks: what it
 * transforms or defaults is not written. It may be asynchronous, and what it throws rejects the write.
 */
export type Rule<Model = object, Given extends Change<Model> = Change<Model>> =
  | BusinessRule<Model, Given>
  | Class<BusinessRule<Model, Given>>
  | StandardSchemaV1;

export type RuleSet<Model = object> = FieldRuleSet<Model> | Class<FieldRuleSet<Model>>;

/**
 * Builds the classes that are given as rules or rule sets. It is asked on every use. Without one, a class is built
 * once, by `new`.
 */
export interface Container {
  get(type: Class): unknown;
}
