import type { StandardSchemaV1 } from "@standard-schema/spec";
import type { ObjectLiteral } from "typeorm";
import { InvalidArgumentError } from "../base/invalid-argument-error";
import { declareAudited, declareInvariant, refuseDuplicates } from "./declaration";
import type { Declaration, InvariantOptions, TransitionsOptions } from "./declaration";
import { declareGraph } from "./declare-graph";
import type { BusinessRule, Class, Rule, RuleSet } from "./rule";
import type { State, StatusGraph } from "./status-graph";

/** A decorator cannot know its class's type, so it takes rules for any model. */
type ForAnyModel<Member extends string> = { [Key in Member]: (...parameters: never[]) => unknown };
type AnyRule = BusinessRule | StandardSchemaV1 | ForAnyModel<"validate"> | Class<ForAnyModel<"validate">>;
type AnyRuleSet = RuleSet | ForAnyModel<"getField" | "getRules"> | Class<ForAnyModel<"getField" | "getRules">>;

/** By class, then by property; `null` is the class itself. */
const registry = new WeakMap<object, Map<string | null, Declaration[]>>();

/** What the decorators of exactly this class say, in the order of its source text. */
export function declarationsOf(type: object): Declaration[] {
  return [...(registry.get(type)?.values() ?? [])].flat();
}

/** A class and its ancestors, the oldest first. */
export function lineageOf(type: unknown): object[] {
  return typeof type === "function" && type !== Function.prototype
    ? [...lineageOf(Object.getPrototypeOf(type)), type]
    : [];
}

function decorator(
  name: string,
  place: "class" | "property" | "either",
  declare: (field: string | null, className: string) => Declaration[],
): (target: object, property?: string | symbol) => void {
  return (target, property) => {
    if (typeof property === "object") {
      throw new InvalidArgumentError("target", `@${name} needs "experimentalDecorators", as TypeORM's decorators do.`);
    }
    const onClass = property === undefined;
    if (place === (onClass ? "property" : "class") || onClass !== (typeof target === "function")) {
      throw new InvalidArgumentError("target", `@${name} belongs on ${place === "class" ? "a class" : "a column"}.`);
    }
    const type = (onClass ? target : target.constructor) as Class;
    const field = onClass ? null : String(property);
    const added = declare(field, type.name);
    refuseDuplicates(type.name, declarationsOf(type), added);
    const places = registry.get(type) ?? new Map<string | null, Declaration[]>([[null, []]]);
    // Decorators in one place run from the bottom up.
    registry.set(type, places.set(field, [...added, ...(places.get(field) ?? [])]));
  };
}

/**
 * On a property, rules that run when it is dirty. On a class, model rules, which run on every insert and update. No
 * rule runs for a write that changes nothing.
 *
 * A subclass inherits its parent's rules. Inside an embedded class, rules get the embedded object. A field's rules see
 * a `null` that is written, and an audit shows them every stored one, so a schema on a nullable column needs
 * `.nullable()`.
 *
 * @example
 * ```ts
 * class Product {
 *   @Column("int") @Rules(z.number().positive(), noPriceCuts) price!: number;
 * }
 * ```
 */
export function Rules(...rules: AnyRule[]): ClassDecorator & PropertyDecorator {
  return decorator("Rules", "either", (field) => [{ kind: "rules", field, rules: rules as Rule[] }]);
}

/**
 * Gives an entity rule sets, at most one for each field.
 *
 * @example
 * ```ts
 * class PriceRules implements FieldRuleSet<Product> {
 *   getField = () => "price" as const;
 *   getRules = (_product: Product, change: Change<Product>) => [z.number().min(change.isNew ? 1 : 0)];
 * }
 *
 * @RuleSets(PriceRules)
 * class Product {
 *   @Column("int") price!: number;
 * }
 * ```
 */
export function RuleSets(...sets: AnyRuleSet[]): ClassDecorator {
  return decorator("RuleSets", "class", () => sets.map((set) => ({ kind: "set", set: set as RuleSet })));
}

/**
 * Lets a column move only along the edges of a graph. A field may have one graph, and an entity several.
 *
 * A subclass may put another graph in its parent's place. It keeps the parent's rules on edges, the options of its
 * events and what its states require, but not its timers and automatic moves.
 *
 * Wrong options throw `InvalidGraphError` here, with all their faults. Those that depend on the entity or the guard,
 * such as an unknown field or `back` with `history: false`, are thrown together by `initialize()`.
 *
 * @example
 * ```ts
 * class Order {
 *   @Column("varchar", { default: "pending" })
 *   @Transitions(orderStatus, { states: { paid: { required: ["paymentId"] } } })
 *   status!: StateOf<typeof orderStatus>;
 * }
 * ```
 */
export function Transitions<S extends State, G extends string = string, E extends string = string, Inputs = object>(
  graph: StatusGraph<S, E, G>,
  options?: TransitionsOptions<S, AnyRule, NoInfer<G>, string, NoInfer<E>, ObjectLiteral, Inputs>,
): PropertyDecorator {
  return decorator("Transitions", "property", (field, className) => [
    declareGraph(`${className}.${field}`, field!, graph, options),
  ]);
}

/**
 * A rule over a row and its related rows, checked before the transaction commits.
 *
 * @example
 * ```ts
 * const hasLines = {
 *   validate({ lines }: Invoice) {
 *     if (lines.length === 0) throw new BusinessRuleViolationError("An invoice needs a line");
 *   },
 * };
 *
 * @Invariant(hasLines, { watch: ["lines"] })
 * class Invoice {
 *   lines!: object[]; // a relation
 * }
 * ```
 */
export function Invariant(rule: AnyRule, options: InvariantOptions): ClassDecorator {
  return decorator("Invariant", "class", () => [declareInvariant(rule as Rule, options)]);
}

/**
 * Records each change of a column in the write's transaction, on every write path and in every mode. `guard.changes`
 * reads them. On a class it takes all columns but the key, the version, the update date and generated ones.
 *
 * The entity then counts as one with rules. A change of a row's key under `withoutRules` is not recorded.
 *
 * @example
 * ```ts
 * class Customer {
 *   @Column("int") @Audited() credit!: number;
 * }
 * ```
 */
export function Audited(): ClassDecorator & PropertyDecorator {
  return decorator("Audited", "either", (field) => [declareAudited(field)]);
}
