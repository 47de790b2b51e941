import type { StandardSchemaV1 } from "@standard-schema/spec";
import type { EntityManager } from "typeorm";
import { FIELDS } from "../base/expectations";
import { InvalidArgumentError } from "../base/invalid-argument-error";
import { didYouMean, quote } from "../base/message-text";
import { checkOptions, checkValues, inCall, isRecord } from "../base/option-checks";
import { runSchema } from "../base/run-schema";
import type { Declaration } from "../rules/declaration";
import { throwFaults } from "../rules/definition-errors";
import { plainShape } from "../rules/plain-shape";
import { isPlainObject } from "../rules/plain-value";
import { RowChange } from "../rules/row-change";
import type { BusinessRule, Container, FieldRuleSet, Rule, RuleSet } from "../rules/rule";
import { RuleBook } from "../rules/rule-book";
import { isSchema, RuleSource } from "../rules/rule-source";
import { setSnapshot } from "../rules/snapshot";
import { withWarnings } from "../rules/violation";
import type { Violation, Warnings } from "../rules/violation";
import { currentContext, withContext } from "../rules/write-context";
import type { WriteContext } from "../rules/write-context";

/** A write to try a rule on. Without `before` it is an insert, and without `after` a delete. */
export interface RuleCase<Model = object> {
  readonly before?: Partial<Model> | undefined;
  /** The fields that the write sets. The others stay as in `before`. */
  readonly after?: Partial<Model> | undefined;
  readonly context?: WriteContext | undefined;
  /** The field that the rule sits on, which must then be dirty. Without it, it is a model rule. */
  readonly field?: string | undefined;
  /** The event that a machine fired. */
  readonly event?: string | undefined;
  /** What the rule gets as `change.input`, with `event`. */
  readonly input?: unknown;
  /** What the rule gets as `change.manager`. */
  readonly manager?: EntityManager | undefined;
  /** Builds rule classes. Without it they are built by `new`. */
  readonly container?: Container | undefined;
}

export interface RuleCheck {
  /** Whether the write reached the rule's `validate`, or that of any rule of a set. */
  ran: boolean;
  violations: Violation[];
}

const NAME = "checkRule";

/**
 * Runs one rule, rule set or schema as a write would, with no database. Check `ran` too, so that a rule that was
 * skipped cannot pass for one that agreed.
 *
 * If `before` or `after` is an instance of a class, so is the model that the rule sees. An update that changes nothing
 * runs no rule, unless it has an `event`.
 *
 * @example
 * ```ts
 * const { ran, violations } = await checkRule(noPriceCuts, { before: { total: 10 }, after: { total: 5 } });
 * ```
 */
export async function checkRule<Model extends object = Record<string, unknown>>(
  rule: Rule<Model> | RuleSet<Model>,
  given: RuleCase<NoInfer<Model>>,
): Promise<RuleCheck & Warnings> {
  checkOptions(NAME, given, ["before", "after", "context", "field", "event", "input", "manager", "container"]);
  checkValues(given, { before: FIELDS, after: FIELDS }, inCall(NAME));
  const { before, after, field = null, event, input, manager, container, context = {} } = given;
  if (!before && !after) throw new InvalidArgumentError("after", `${NAME} needs \`before\`, \`after\` or both.`);
  if (input !== undefined && event === undefined)
    throw new InvalidArgumentError("input", `${NAME}: \`input\` needs \`event\`.`);
  let ran = false;
  const source = new RuleSource(NAME, container);
  const declaration = spiedDeclaration(rule as Rule | RuleSet, field, source, () => (ran = true));
  const book = new RuleBook(NAME, [{ declarations: [declaration] }], undefined);
  throwFaults(book.faults);

  const model = merged(before, after) as object;
  checkField(model, field);
  const shape = plainShape(NAME, [model], book.guardedFields);
  const values = { before: before && shape.capture(before), after: shape.capture(model) };
  if (values.before) setSnapshot(model, { shape, values: values.before });
  let change!: RowChange;
  const violations = await withContext(context, async () => {
    const kind = after ? undefined : "delete";
    const firings = new Map([[NAME, { to: undefined, event, input }]]);
    change = new RowChange({ shape, ...values, context: currentContext(), event, firings, kind });
    if (manager) change.managerOf = () => manager;
    // A write that changes nothing breaks no rule, unless it is an event, which may take a self-edge.
    if (change.operation !== "update" || change.isDirty()) return book.run(book.plan(change), model, change);
    if (event === undefined) return [];
    const onEdge = declaration.kind === "rules" ? [{ ...declaration, embedded: undefined }] : book.plan(change);
    return book.run(onEdge, model, change);
  });
  return withWarnings({ ran, violations }, [...change.warnings]);
}

/** A misspelt field is never dirty, so a test that expects no violation would pass for ever. */
function checkField(model: object, field: string | null): void {
  if (field === null || (typeof field === "string" && field.split(".")[0]! in model)) return;
  const hint = didYouMean(field, Object.keys(model));
  throw new InvalidArgumentError("field", `${NAME}: Neither \`before\` nor \`after\` has ${quote(field)}.${hint}`);
}

/** The row as the write leaves it. It keeps its class, whose getters and methods a rule may use. */
function merged(before: unknown, after: unknown): unknown {
  const rows = [before, after].filter(isRecord);
  const fields = rows.flatMap((row) => Object.entries(row)).filter(([, value]) => value !== undefined);
  const instance = rows.findLast((row) => !isPlainObject(row));
  return Object.setPrototypeOf(Object.fromEntries(fields), Object.getPrototypeOf(instance ?? {}) as object);
}

/** The declaration of a rule or a set, which calls `onRun` when a write gets as far as a `validate`. */
function spiedDeclaration(
  given: Rule | RuleSet,
  field: string | null,
  source: RuleSource,
  onRun: () => void,
): Declaration {
  const spy = (each: Rule): Rule => spiedRule(source.rule(each, field), onRun);
  const members = Object(typeof given === "function" ? given.prototype : given) as object;
  if (!("getRules" in members)) return { kind: "rules", field, rules: [spy(given as Rule)] };

  const set = source.set(given as RuleSet);
  const spiedSet: FieldRuleSet = {
    getField: () => set.getField(),
    supports: set.supports?.bind(set),
    async getRules(model, change) {
      const rules = await set.getRules(model, change);
      return Array.isArray(rules) ? rules.map(spy) : rules;
    },
  };
  return { kind: "set", set: spiedSet };
}

function spiedRule(rule: BusinessRule | StandardSchemaV1, onRun: () => void): Rule {
  if (isSchema(rule)) {
    const standard = rule["~standard"];
    const validate = (value: unknown): ReturnType<typeof standard.validate> => (onRun(), runSchema(rule, value));
    return { "~standard": { version: standard.version, vendor: standard.vendor, validate } };
  }
  const spied: BusinessRule = {
    name: rule.name,
    on: rule.on,
    supports: rule.supports?.bind(rule),
    validate: (model, change) => (onRun(), rule.validate(model, change)),
  };
  // A rule with no name is called after its class.
  return Object.assign(spied, { constructor: rule.constructor });
}
