import type { ObjectLiteral } from "typeorm";
import { BOOLEAN } from "../base/expectations";
import { checkValues } from "../base/option-checks";
import type { AutoMove, AutoMoveOptions } from "./auto-moves";
import type { States } from "./define-transitions";
import { throwFaults } from "./definition-errors";
import type { DefinitionFault } from "./definition-errors";
import type { EventOptions } from "./event-options";
import type { Rule, RuleSet } from "./rule";
import type { GroupName, State, StatusGraph } from "./status-graph";
import type { Timer, TimerOptions } from "./timer";

/**
 * A rule on the edges that leave `from`, enter `to`, or both. It runs only for a move that the graph allows. Without
 * `from`, it also runs for a new row that starts in `to`. A rule that lies on no edge is a fault of the definition.
 *
 * A group stands for each of its states, so a rule with a group as `to` also runs for a move inside that group.
 */
export interface EdgeRule<S extends State = State, R = Rule> {
  readonly from?: States<S>;
  readonly to?: States<S>;
  readonly rule: R;
}

/**
 * What must hold for a row in one state. Where several entries apply to one state, all of them hold. In a list of
 * fields, an embedded object stands for all of its own. A violation has the `field` at fault, and the state in
 * `params.state`.
 *
 * The checks go by what is stored, not by what a load listener or a transformer shows. So a listener that encrypts a
 * frozen field anew on every save changes it.
 *
 * They add no statements, except that:
 * - A required or frozen field counts as one with a rule. An `update()` that touches it reads its rows first, and a
 *   stale copy that touches it may conflict. With `editable`, every `update()` reads first.
 * - On PostgreSQL, a `transition()` that would be one statement reads the row first if it sets a frozen field, if a
 *   required one is JSON, is generated or has a transformer, or if another status field has these options.
 */
export interface StateOptions<Field extends string = string> {
  /**
   * May not be `null` or `""` when the row enters the state or is created in it, nor be made so in it. A row that was
   * there before the field was required can still be changed, and can leave. An audit finds it.
   */
  readonly required?: readonly Field[];
  /**
   * May not change while the stored state is this one. The write that enters the state may still set it, and the write
   * that leaves may not. Writing the value that it has is no change, and nor is what a database trigger does.
   */
  readonly frozen?: readonly Field[];
  /**
   * Freezes all other fields. Status columns, stamps and what an event's `set` writes stay free, as do versions,
   * generated columns, and the times of creation, update and soft deletion.
   *
   * In an embedded class it is about that object alone. `ModelStateGraph.validate` knows no columns, so on a plain
   * object it takes an embedded one as editable if any of its fields is.
   */
  readonly editable?: readonly Field[];
  /**
   * A date column that is set whenever the row enters the state or is created in it, unless the write gives it
   * something other than `null`. The value that it already has counts as given only in a transition's `set`. A group's
   * stamp is set only on entering from outside. The time is the application's, cut to the column's precision, and the
   * entity that you save gets it too.
   *
   * - A date column's transformer gets the time through its own `from`, so Luxon and Day.js work. A column of another
   *   type needs a transformer whose `to` takes a `Date`, or `initialize()` throws.
   * - If it is `NOT NULL`, an insert that lists its columns must list it. An upsert that would overwrite it with `null`
   *   leaves it as it is, unless the row enters the state.
   * - It is read back if it is a `date` or has a transformer. It takes a second UPDATE and a read if the state is an
   *   SQL expression, an insert's list of columns lacks it, an upsert has a condition or overwrites it with `null`, or
   *   only some of an update's more than 500 rows enter.
   */
  readonly stamp?: Field;
}

/** The options of one state or group, with the states that they hold in. */
export interface StateRequirement extends StateOptions {
  readonly states: readonly State[];
}

/** `ms` and `to` can be read without telling a timer from a list. */
type OneOrMore<Timing> = Timing | (readonly Timing[] & { readonly ms?: undefined; readonly to?: undefined });

/** Refuses each key of `ByEvent` that is not among the events `E`. The compiler's message is this type's text. */
export type OnlyEvents<ByEvent, E extends string> = NoInfer<{
  readonly [Name in Exclude<keyof ByEvent, E> & string]: `${Name} is not an event of this graph`;
}>;

/** The options of each event. `Inputs` is inferred from their schemas, and its keys have to be among the events `E`. */
type EventsOptions<E extends string, Inputs, R, Model> = {
  readonly [Name in keyof Inputs]: EventOptions<Inputs[Name], R, Model>;
} & OnlyEvents<Inputs, E>;

/** `G`, `Field` and `E` are the groups, the fields and the events that it may name. */
export interface TransitionsOptions<
  S extends State = State,
  R = Rule,
  G extends string = never,
  Field extends string = never,
  E extends string = never,
  Model = ObjectLiteral,
  Inputs = Partial<Record<E, unknown>>,
> {
  /** Rules on edges. */
  readonly rules?: readonly EdgeRule<S | GroupName<G>, R>[];
  /** What each state requires of the row. A group's name stands for each of its states. */
  readonly states?: { readonly [Name in NoInfer<S | GroupName<G>>]?: StateOptions<Field> };
  /** What each event takes, checks and writes. */
  readonly events?: EventsOptions<E, Inputs, R, Model>;
  /** The moves that a row makes by itself. It makes the first that is due, and that the rules accept. */
  readonly auto?: readonly AutoMoveOptions<S, GroupName<G>, Model>[];
  /** Timers, by the state or group that starts them. `createWorkers` stores and fires them. */
  readonly after?: {
    readonly [From in NoInfer<S | GroupName<G>>]?: OneOrMore<TimerOptions<NoInfer<S>, E, GroupName<G>, Model>>;
  };
}

/**
 * An invariant can watch any kind of relation. `guard.validate` and a machine's `choices` foresee its verdict, and
 * `transitionMany` leaves only the rows that break it.
 *
 * On PostgreSQL it takes an UPDATE of the parent that changes nothing, which your own triggers will see. Under
 * REPEATABLE READ the loser of a race there gets `WriteConflictError`. A batch loads its parents many at a time, but
 * one by one in report mode, and after an invariant has written.
 *
 * With `load: false` it locks as ever, and a write costs the same however many siblings it has. Type the rule as
 * `BusinessRule<Order, WatchedChange<Order>>`. A query cannot see what is only proposed, so `validate` and `choices`
 * ask such a rule only about the parent itself, and only if none of its children is to change. There, and in an audit,
 * no row is `touched`.
 */
export interface InvariantOptions<Model = object> {
  /** The relations that the rule reads. A write to either side makes it run. */
  readonly watch: readonly ([keyof Model] extends [never] ? string : keyof Model & string)[];
  /** `false` leaves them unloaded, for a rule that asks `change.related`. */
  readonly load?: boolean;
}

export interface GraphDeclaration {
  readonly kind: "graph";
  readonly field: string;
  readonly graph: StatusGraph;
  /** Each group is replaced by its states. */
  readonly rules: readonly EdgeRule[];
  readonly requirements: readonly StateRequirement[];
  readonly events: ReadonlyMap<string, EventOptions>;
  readonly auto: readonly AutoMove[];
  readonly timers: readonly Timer[];
  /** The path of the embedded object that it was declared in. Its options see that object, and name its fields. */
  readonly embedded?: string | undefined;
}

/** What is asked of a row before the commit, after any write to it or to its related rows. */
export interface Watcher {
  readonly watch: readonly string[];
  /** Whether those relations are loaded for it. */
  readonly load: boolean;
}

export interface InvariantDeclaration extends Watcher {
  readonly kind: "invariant";
  readonly rule: Rule;
}

/** One thing that a decorator or the builder said about an entity. */
export type Declaration =
  | { readonly kind: "rules"; readonly field: string | null; readonly rules: readonly Rule[] }
  | { readonly kind: "set"; readonly set: RuleSet }
  | { readonly kind: "audited"; readonly field: string | null }
  | GraphDeclaration
  | InvariantDeclaration;

/** What one class says, or one embedded class inside it. */
export interface Layer {
  readonly declarations: readonly Declaration[];
  /** The path of the embedded object that the declarations are about. */
  readonly embedded?: string;
}

/**
 * Whether a filter takes in a move. A new row comes from no state, so only a filter without `from` takes it in. A set
 * in one of its lists is a group, whose border the move must cross.
 */
export function coversEdge(
  filter: { readonly from?: unknown; readonly to?: unknown },
  from: unknown,
  to: unknown,
): boolean {
  return coversEnd(filter.from, from, to) && coversEnd(filter.to, to, from);
}

/** The same for a filter that may name events too. */
export function coversMove(
  filter: { readonly from?: unknown; readonly to?: unknown; readonly event?: unknown },
  { from, to, event }: { readonly from: unknown; readonly to: unknown; readonly event: string | undefined },
): boolean {
  return coversEdge(filter, from, to) && coversEnd(filter.event, event, undefined);
}

function coversEnd(wanted: unknown, state: unknown, otherEnd: unknown): boolean {
  if (!Array.isArray(wanted)) return wanted === undefined || wanted === state;
  return wanted.some((one) => (one instanceof Set ? one.has(state) && !one.has(otherEnd) : one === state));
}

/** What is wrong with `watch` is told at start-up, with the other faults. */
export function declareInvariant(rule: Rule, options: InvariantOptions): InvariantDeclaration {
  checkValues(options ?? {}, { load: BOOLEAN });
  return { kind: "invariant", rule, watch: options?.watch, load: options?.load ?? true };
}

let hasAudited = false;

export function declareAudited(field: string | null): Declaration {
  hasAudited = true;
  return { kind: "audited", field };
}

/** Whether any entity of this process has been given an audited field so far. */
export const isAnyAudited = (): boolean => hasAudited;

export function duplicateField(entityName: string, field: string, kind: "set" | "graph"): DefinitionFault {
  const what = kind === "set" ? "rule sets. Merge them into one" : "status graphs. Keep one";
  return { code: "duplicate_field", entityName, field, message: `${entityName}.${field} has two ${what}.` };
}

/** Throws if `added` claims a field that is taken. A rule set given as a class tells its field only once it is built. */
export function refuseDuplicates(entityName: string, existing: readonly Declaration[], added: Declaration[]): void {
  const claims = new Set<string>();
  const faults = [...existing, ...added].flatMap((declaration) => {
    if (declaration.kind !== "set" && declaration.kind !== "graph") return [];
    const field = declaration.kind === "graph" ? declaration.field : fieldOfInstance(declaration.set);
    if (field === undefined) return [];
    if (claims.has(`${declaration.kind} ${field}`)) return [duplicateField(entityName, field, declaration.kind)];
    claims.add(`${declaration.kind} ${field}`);
    return [];
  });
  throwFaults(faults);
}

function fieldOfInstance(set: RuleSet): string | undefined {
  return typeof set === "object" && typeof set?.getField === "function" ? set.getField() : undefined;
}
