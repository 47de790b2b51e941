import { runCoroutine } from "../base/coroutine";
import type { Coroutine } from "../base/coroutine";
import { quote } from "../base/message-text";
import { decideMove, unknownState } from "./decide-move";
import type { AutoMove } from "./auto-moves";
import { duplicateField } from "./declaration";
import type { Declaration, GraphDeclaration, InvariantDeclaration, Layer, StateOptions } from "./declaration";
import { InvalidRuleError } from "./definition-errors";
import type { DefinitionFault } from "./definition-errors";
import { eventRequired } from "./event-findings";
import { partOf } from "./field-path";
import { UNKNOWN_INPUT } from "./firing";
import type { Firing } from "./firing";
import { changeWithin } from "./row-change";
import type { RowChange } from "./row-change";
import type { Container, Rule, RuleSet } from "./rule";
import { RuleSource } from "./rule-source";
import { nameOf, runRule, runsOn } from "./run-rule";
import { fieldsNamedBy, RequirementCheck } from "./state-requirements";
import { isWarning, refuses, toViolation } from "./violation";
import type { Finding, Violation } from "./violation";

/** Rules that run together. Their `field` is seen from the embedded object that they were declared in, if any. */
interface RuleGroup {
  readonly embedded: string | undefined;
  readonly field: string | null;
  readonly rules: readonly Rule[];
  readonly set?: RuleSet;
  /** The event that the rules of a move are to see. */
  readonly firing?: Firing | undefined;
}

type Entry = RuleGroup & { readonly path: string | null; graph?: GraphDeclaration };

/** A violation that is already certain, or rules that have yet to run. */
export type Step = Violation | RuleGroup;

export const isViolation = (step: Step): step is Violation => "code" in step;

/** All the rules of one entity, in declared order. This is the one engine under every write path. */
export class RuleBook {
  readonly graphs = new Map<string, GraphDeclaration>();
  readonly invariants: InvariantDeclaration[] = [];
  /** The fields and embedded objects whose changes are recorded. `null` is the whole entity. */
  readonly audited: (string | null)[] = [];
  /** Whether some state requires or freezes anything. */
  hasRequirements = false;
  /** Whether an event or a stamp may add to a write. */
  hasAdditions = false;
  /** What is wrong with the declarations. Whether their fields exist is for the caller to know. */
  readonly faults: DefinitionFault[] = [];
  private readonly entries: Entry[] = [];
  private readonly source: RuleSource;

  constructor(
    private readonly entityName: string,
    private readonly layers: readonly Layer[],
    private readonly container: Container | undefined,
  ) {
    this.source = new RuleSource(entityName, container);
    for (const { declarations, embedded } of layers) {
      const ownGraphs = new Set<string>();
      for (const declaration of declarations) this.collectFault(() => this.add(declaration, embedded, ownGraphs));
    }
  }

  /** The fields that have a rule, a rule set or a graph, or that a state requires or freezes. */
  get guardedFields(): string[] {
    const ruled = this.entries.flatMap(({ field, path }) => (field === null ? [] : path!));
    return [...new Set([...ruled, ...this.namedByStates("required", "frozen")])];
  }

  get autoMoves(): AutoMove[] {
    return [...this.graphs.values()].flatMap(({ auto }) => auto);
  }

  /** The fields that some state has among these options. */
  namedByStates(...options: (keyof StateOptions)[]): string[] {
    return this.entries.flatMap(({ graph, embedded }) =>
      fieldsNamedBy(graph?.requirements ?? [], options).map((name) => pathOf(embedded, name)!),
    );
  }

  get judgesDeletes(): boolean {
    return this.entries.some(
      ({ field, rules }) => field === null && rules.some((rule) => runsOn(this.source.rule(rule, null), "delete")),
    );
  }

  /** Whether some rule may run whichever field changes. */
  get judgesEveryChange(): boolean {
    return this.entries.some(
      ({ field, set, graph }) =>
        field === null || this.hasSupports(set) || graph?.requirements.some(({ editable }) => editable),
    );
  }

  /** As `faults`, for what the container gives by now. */
  currentFaults(): DefinitionFault[] {
    return new RuleBook(this.entityName, this.layers, this.container).faults;
  }

  /** What judging a change takes. Graphs are decided here; no code of the user's is run. */
  plan(change: RowChange): Step[] {
    const steps: Step[] = [];
    for (const entry of this.entries) {
      if (change.operation === "delete" && entry.field !== null) continue;
      if (entry.graph) steps.push(...planStatus(entry, entry.graph, change));
      else if (this.hasSupports(entry.set)) steps.push(entry);
      else if (entry.path === null || change.operation === "delete" || change.isDirty(entry.path)) steps.push(entry);
    }
    return steps;
  }

  /** The same for a write that changes nothing that rules can see. It may still change what load listeners hide. */
  planIdle(change: RowChange): Step[] {
    return this.hasRequirements
      ? this.entries.flatMap((entry) => (entry.graph ? planStatus(entry, entry.graph, change) : []))
      : [];
  }

  /** The fields that states require of this write. */
  requiredFields(change: RowChange): string[] {
    return this.entries.flatMap(({ graph, embedded }) =>
      graph?.requirements.length ? new RequirementCheck(change, graph, prefixOf(embedded)).required : [],
    );
  }

  /** Gives the violations, and leaves the warnings on the change. */
  async run(steps: readonly Step[], model: object, change: RowChange, stopAtFirst = false): Promise<Violation[]> {
    return runCoroutine(this.running(steps, model, change, stopAtFirst));
  }

  /** The same, waiting only for rules that give a promise. */
  *running(steps: readonly Step[], model: object, change: RowChange, stopAtFirst = false): Coroutine<Violation[]> {
    const violations: Violation[] = [];
    const warnings: Violation[] = [];
    change.warnings = warnings;
    for (const step of steps) {
      if (isViolation(step)) violations.push(step);
      else {
        for (const found of yield* this.runGroup(step, model, change, stopAtFirst))
          (isWarning(found) ? warnings : violations).push(found);
      }
      if (stopAtFirst && violations.length > 0) return violations.slice(0, 1);
    }
    return violations;
  }

  /** The step that runs these rules of a status field's move. */
  planRules({ field, embedded }: GraphDeclaration, rules: readonly Rule[], change: RowChange): Step[] {
    const own = embedded ? field.slice(embedded.length + 1) : field;
    return [{ embedded, field: own, rules, firing: change.firingOf(field) }];
  }

  /** The steps that judge these invariants. */
  planInvariants(invariants: readonly InvariantDeclaration[]): Step[] {
    return invariants.map(({ rule }) => ({ embedded: undefined, field: null, rules: [rule] }));
  }

  private hasSupports(set: RuleSet | undefined): boolean {
    return set !== undefined && this.source.set(set).supports !== undefined;
  }

  private *runGroup(group: RuleGroup, whole: object, row: RowChange, stopAtFirst: boolean): Coroutine<Violation[]> {
    const { embedded, field } = group;
    const model = partOf(whole, embedded);
    const fired = row.firedBy(group.firing);
    const change = embedded ? changeWithin(fired, embedded) : fired;
    let { rules } = group;
    if (group.set) {
      const set = this.source.set(group.set);
      row.onRule?.(() => `The rule set ${nameOf(set)} of ${row.facts.shape.name}`);
      try {
        if (set.supports && !(yield set.supports(model, change))) return [];
        rules = (yield set.getRules(model, change)) as readonly Rule[];
      } catch (error) {
        if (error === UNKNOWN_INPUT) return [];
        throw error;
      }
      if (!Array.isArray(rules)) throw this.source.fault(field, `getRules() must give a list, not ${quote(rules)}.`);
    }
    const violations: Violation[] = [];
    for (const rule of rules as readonly Rule[]) {
      // A rule that has nothing to say to a new row is about changes, and an audit makes none.
      if (row.facts.kind === "audit" && !runsOn(this.source.rule(rule, field), "insert")) continue;
      row.onRule?.(() => `The rule ${nameOf(this.source.rule(rule, field))} of ${row.facts.shape.name}`);
      // A schema may find more than fit in one call's arguments.
      for (const found of yield* runRule(this.source, rule, field, model, change)) violations.push(found);
      if (stopAtFirst && violations.some(refuses)) break;
    }
    if (!embedded) return violations;
    return violations.map((found) => ({
      ...found,
      field: pathOf(embedded, found.field),
      path: [...embedded.split("."), ...found.path],
    }));
  }

  private add(declaration: Declaration, embedded: string | undefined, ownGraphs: Set<string>): void {
    if (declaration.kind === "audited") return void this.audited.push(pathOf(embedded, declaration.field));
    if (declaration.kind === "invariant") {
      if (embedded) throw this.source.fault(embedded, "An invariant belongs on the entity, not on an embedded class.");
      this.invariants.push(declaration);
      this.source.rule(declaration.rule, null);
      return;
    }
    const field = declaration.kind === "set" ? String(this.source.set(declaration.set).getField()) : declaration.field;
    const path = pathOf(embedded, field);
    const entry = { embedded, field, path, rules: declaration.kind === "rules" ? declaration.rules : [] };
    const given = declaration.kind === "graph" ? rulesOf(declaration) : entry.rules;
    for (const rule of given) this.collectFault(() => this.source.rule(rule, path));

    if (declaration.kind === "graph") this.addGraph(entry, declaration, ownGraphs);
    else if (declaration.kind === "rules") this.entries.push(entry);
    else if (this.entries.some((other) => other.set && other.path === path)) {
      this.faults.push(duplicateField(this.entityName, path!, "set"));
    } else this.entries.push({ ...entry, set: declaration.set });
  }

  /** A subclass's graph takes the place of its parent's, and the parent's rules on edges, events and states stay. */
  private addGraph(entry: Entry, declaration: GraphDeclaration, ownGraphs: Set<string>): void {
    const path = entry.path!;
    if (ownGraphs.has(path)) this.faults.push(duplicateField(this.entityName, path, "graph"));
    ownGraphs.add(path);
    const inherited = this.entries.find((other) => other.graph && other.path === path);
    const rules = [...(inherited?.graph?.rules ?? []), ...declaration.rules];
    const requirements = [...(inherited?.graph?.requirements ?? []), ...declaration.requirements];
    const events = new Map(inherited?.graph?.events);
    for (const [name, own] of declaration.events) {
      const { input, set, rules: earlier = [] } = events.get(name) ?? {};
      events.set(name, { input: own.input ?? input, set: own.set ?? set, rules: [...earlier, ...own.rules!] });
    }
    const { embedded } = inherited ?? entry;
    const auto = declaration.auto.map((move) => ({
      ...move,
      watch: move.watch.map((name) => pathOf(embedded, name)!),
    }));
    const graph = { ...declaration, field: path, embedded, rules, requirements, events, auto };
    this.hasAdditions ||=
      events.size > 0 ||
      requirements.some(({ stamp }) => stamp) ||
      graph.graph.eventNames.some((name) => graph.graph.chooses(name));
    this.graphs.set(path, graph);
    this.hasRequirements ||= requirements.length > 0;
    if (inherited) inherited.graph = graph;
    else this.entries.push({ ...entry, graph });
  }

  private collectFault(check: () => unknown): void {
    try {
      check();
    } catch (error) {
      if (!(error instanceof InvalidRuleError)) throw error;
      const { entityName, field, faults } = error;
      this.faults.push({ code: "invalid_rule", entityName, field, message: faults[0]! });
    }
  }
}

function rulesOf({ rules, events }: GraphDeclaration): Rule[] {
  return [...rules.map(({ rule }) => rule), ...[...events.values()].flatMap((event) => event.rules!)];
}

function pathOf(embedded: string | undefined, field: string | null): string | null {
  return embedded && field !== null ? `${embedded}.${field}` : (embedded ?? field);
}

const prefixOf = (embedded: string | undefined): string => (embedded ? `${embedded}.` : "");

function planStatus(entry: Entry, declaration: GraphDeclaration, change: RowChange): Step[] {
  const steps = planMove(entry, declaration, change);
  if (declaration.requirements.length === 0) return steps;
  const findings = new RequirementCheck(change, declaration, prefixOf(entry.embedded)).findings(
    !steps.some(isViolation),
  );
  return [...steps, ...findings.map((finding) => toViolation(finding, null, "Transitions"))];
}

function planMove(entry: Entry, declaration: GraphDeclaration, change: RowChange): Step[] {
  const { field, graph } = declaration;
  if (change.facts.moving !== field && !change.isDirty(field)) return [];
  const to = change.read(change.after, field);
  const refusal = (finding: Finding | undefined): Step[] =>
    finding ? [toViolation(finding, field, "Transitions")] : [];
  if (change.facts.kind === "audit") return refusal(unknownState(graph, to));
  const decision = decideMove(declaration, change.read(change.before, field), { to, isNew: change.isNew });
  const firing = change.firingOf(field);
  if (firing?.violations) return [...firing.violations];
  if (decision.finding) return refusal(decision.finding);
  const isNamed = change.facts.moving === field && change.facts.event !== undefined;
  if (!firing && !isNamed && decision.requiredEvents.length > 0) return refusal(eventRequired(decision));
  const own = firing?.event === undefined ? undefined : declaration.events.get(firing.event)?.rules;
  const rules = own ? [...own, ...decision.rules] : decision.rules;
  return rules.length > 0 ? [{ embedded: entry.embedded, field: entry.field, rules, firing }] : [];
}
