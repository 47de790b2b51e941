import type { EntitySchema } from "typeorm";
import { checkOptions } from "../base/option-checks";
import type { Change, WatchedChange } from "./change";
import { completeMoves } from "./complete-move";
import { declareAudited, declareInvariant, refuseDuplicates } from "./declaration";
import type { Declaration, InvariantOptions, TransitionsOptions } from "./declaration";
import { declareGraph } from "./declare-graph";
import { declarationsOf, lineageOf } from "./decorators";
import { throwFaults } from "./definition-errors";
import { valuesOf } from "./dirty";
import { EntityDraft } from "./entity-draft";
import { readPath } from "./field-path";
import type { FieldOf, KnownField } from "./field-path";
import { entityNameOf, entityRefOf } from "./entity-ref";
import type { EntityRef } from "./entity-ref";
import { plainShape } from "./plain-shape";
import { RowChange } from "./row-change";
import type { Container, Rule, RuleSet } from "./rule";
import { RuleBook } from "./rule-book";
import { snapshotOf } from "./snapshot";
import type { State, StatusGraph } from "./status-graph";
import { Validator } from "./validator";
import type { ValidateOptions } from "./validator";
import type { Violation } from "./violation";
import { extendContext } from "./write-context";

/** An entity's class, its `EntitySchema`, or its name. */
export type Target<Model> = (abstract new (...parameters: never[]) => Model) | EntitySchema<Model> | string;

export interface ModelValidateOptions extends ValidateOptions {
  /** Builds rule classes, in place of the one given to `ModelStateGraph.for`. */
  readonly container?: Container;
}

/** What `createGuard` takes in `models`: a `ModelStateGraph` of any entity. */
export interface BuiltModel {
  readonly entityName: string;
  /** @internal */
  readonly ref: EntityRef;
  /** @internal What was said beyond the decorators. */
  readonly added: readonly Declaration[];
  /** @internal */
  readonly container: Container | undefined;
}

/**
 * The rules of one entity. Decorators are sugar for this builder. Pass a built one in the `models` of `createGuard`,
 * which reads it at `initialize()` and does not see what is added later.
 *
 * Its `validate` needs no database, and runs its own rules without those of embedded classes. The rules see a copy that
 * has the stamps, as `Date`s, and what an event sets. In a class with `#private` fields, methods and getters still see
 * the entity as you gave it. On an object that was not loaded, a literal that `set` gives is merged into the object
 * that is there, even if that is a JSON column.
 *
 * @example
 * ```ts
 * const rules = ModelStateGraph.for(Order).addRules("total", z.number().min(0)).addTransitions("status", orderStatus);
 * createGuard(dataSource, { models: [rules] });
 * ```
 */
export class ModelStateGraph<Model extends object = object>
  extends Validator<Model, ModelValidateOptions>
  implements BuiltModel
{
  readonly entityName: string;
  /** @internal */
  readonly ref: EntityRef;
  /** @internal */
  readonly added: Declaration[] = [];
  /** @internal */
  readonly container: Container | undefined;
  /** @internal */
  protected readonly moreOptions = ["container"];
  private book: RuleBook | undefined;

  private constructor(ref: EntityRef, container: Container | undefined) {
    super();
    this.ref = ref;
    this.entityName = entityNameOf(ref);
    this.container = container;
  }

  /** Starts from the target's decorators, and those of its ancestors. */
  static for<Model extends object = object>(
    target: Target<Model>,
    options: { readonly container?: Container } = {},
  ): ModelStateGraph<Model> {
    checkOptions("ModelStateGraph.for", options, ["container"]);
    return new ModelStateGraph(entityRefOf("ModelStateGraph.for", target), options.container);
  }

  addFieldRuleSet(set: RuleSet<Model>): this {
    return this.add({ kind: "set", set: set as unknown as RuleSet });
  }

  /** Rules that run when the field is dirty. */
  addRules<Field extends string>(field: KnownField<Model, Field>, ...rules: Rule<Model>[]): this;
  /** The same, where a rule takes a plain `Change`. */
  addRules<Field extends string>(
    field: KnownField<Model, Field>,
    ...rules: Rule<Model, Change<Model> & Change>[]
  ): this;
  addRules(field: string, ...rules: unknown[]): this {
    return this.add({ kind: "rules", field: String(field), rules: rules as Rule[] });
  }

  /** Rules that run on every write. */
  addModelRules(...rules: Rule<Model>[]): this;
  /** The same, where a rule takes a plain `Change`. */
  addModelRules(...rules: Rule<Model, Change<Model> & Change>[]): this;
  addModelRules(...rules: unknown[]): this {
    return this.add({ kind: "rules", field: null, rules: rules as Rule[] });
  }

  addTransitions<
    Field extends string,
    S extends State,
    G extends string = string,
    E extends string = string,
    Inputs = object,
  >(
    field: KnownField<Model, Field>,
    graph: StatusGraph<S, E, G>,
    options?: TransitionsOptions<S, Rule<Model>, NoInfer<G>, FieldOf<Model>, NoInfer<E>, Model, Inputs>,
  ): this {
    return this.add(declareGraph(`${this.entityName}.${field}`, String(field), graph, options));
  }

  /** A rule over a row and its related rows, checked before the transaction commits. */
  addInvariant(rule: Rule<Model, WatchedChange<Model>>, options: InvariantOptions<Model>): this;
  /** The same, for a rule that takes a plain `Change` or `WatchedChange`. */
  addInvariant(rule: Rule<Model, WatchedChange<Model> & WatchedChange>, options: InvariantOptions<Model>): this;
  addInvariant(rule: unknown, options: InvariantOptions<Model>): this {
    return this.add(declareInvariant(rule as Rule, options as InvariantOptions));
  }

  /** Records each change of these fields, or with none of all that the application writes. */
  addAudited<Field extends string>(...fields: KnownField<Model, Field>[]): this {
    for (const field of fields.length > 0 ? fields.map(String) : [null]) this.add(declareAudited(field));
    return this;
  }

  /** @internal */
  protected async findViolations(entity: Model, options: ModelValidateOptions): Promise<Violation[]> {
    const book = options.container ? this.compile(options.container) : (this.book ??= this.compile(this.container));
    const { original } = options;
    const context = extendContext(options.context);
    const draft = new EntityDraft(book, entity, (amended, firings) => {
      const shape = snapshotOf(entity)?.shape ?? plainShape(this.entityName, [amended, original], book.guardedFields);
      return new RowChange({ shape, ...valuesOf(amended, shape, original), context, graphs: book.graphs, firings });
    });
    if (book.hasAdditions) await completeMoves(draft);
    // Only the guard knows the relations, so it is the one to report a wrong `watch`.
    const isLoaded = (name: string): boolean => readPath(entity, [name]) !== undefined;
    const loaded = book.invariants.filter(
      ({ watch, load }) => load && (!Array.isArray(watch) || watch.every(isLoaded)),
    );
    const violations = await draft.run(
      [...book.plan(draft.change), ...book.planInvariants(loaded)],
      options.stopAtFirst,
    );
    return [...violations, ...draft.change.warnings];
  }

  private add(declaration: Declaration): this {
    refuseDuplicates(this.entityName, this.ownDeclarations(), [declaration]);
    this.added.push(declaration);
    this.book = undefined;
    return this;
  }

  private ownDeclarations(): Declaration[] {
    return [...(typeof this.ref === "string" ? [] : declarationsOf(this.ref)), ...this.added];
  }

  private compile(container: Container | undefined): RuleBook {
    const inherited = lineageOf(this.ref).slice(0, -1).map(declarationsOf);
    const layers = [...inherited, this.ownDeclarations()].map((declarations) => ({ declarations }));
    const book = new RuleBook(this.entityName, layers, container);
    throwFaults(book.faults);
    return book;
  }
}
