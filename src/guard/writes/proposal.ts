import type { ObjectLiteral } from "typeorm";
import { NO_ADDITIONS } from "../../rules/firing";
import type { Additions } from "../../rules/firing";
import { RowChange } from "../../rules/row-change";
import type { RowChangeFacts } from "../../rules/row-change";
import type { State } from "../../rules/status-graph";
import type { ValuePath, Violation } from "../../rules/violation";
import { isComputed } from "../tables/field";
import type { Field } from "../tables/field";
import type { GuardedModel, Row } from "../tables/guarded-table";
import type { EntityCopy } from "../tracking/entity-copy";
import { givenAssignments, UNKNOWN } from "./assignments";
import type { Assignments } from "./assignments";
import { StoredEffect } from "./stored-effect";

export interface ProposalOrigin extends Pick<
  RowChangeFacts,
  "context" | "kind" | "event" | "input" | "firings" | "moving"
> {
  /** Where the event is to lead, if it is not to choose. */
  readonly target?: State | undefined;
  /** The caller's entity, if the write came from one. */
  readonly copy?: EntityCopy | undefined;
  /** An entity that only lends rules its relations and other properties. */
  readonly source?: ObjectLiteral | undefined;
  /** The foreign keys that this UPDATE fills in for a row that the same save has inserted. */
  readonly completes?: readonly string[] | undefined;
  /** The fields that an upsert overwrites only because a new row would need a value there. They are to be put back. */
  readonly standIns?: readonly string[] | undefined;
}

export const NOTHING: Assignments = new Map();

/** What one write means to do to one row, from before its rules run until it is stored. */
export class Proposal {
  change!: RowChange;
  /** Whether all the new values are known before the write. If not, rules run after it. */
  isPlain = true;
  /** Whether the row is sure to hold exactly those values afterwards. */
  isKept = true;
  /** What events and stamps add to the write's own values. */
  additions: Additions;
  /** `undefined` until the rules have run on `change`. */
  violations: Violation[] | undefined;
  /** Its violations stand in every mode. */
  isImpossible = false;
  /** In report mode: its violations have been told. */
  isReported = false;
  /** The row once it is written. */
  stored: Row | undefined;
  /** Hears of the row again if hooks may have written it since. */
  onRewritten: ((row: Row) => void) | undefined;
  /** The columns that a later row of the same upsert has overwritten. */
  overwrittenLater: readonly string[] = [];

  private given!: unknown[];
  private unknown!: number[];
  private assigned!: number[];
  private effect: StoredEffect | undefined;
  /** Those of the added values that a statement has had. */
  private sent = NO_ADDITIONS.values;

  constructor(
    readonly model: GuardedModel,
    readonly before: Row | undefined,
    private readonly assignments: Assignments,
    readonly origin: ProposalOrigin,
  ) {
    this.additions = origin.firings ? { ...NO_ADDITIONS, firings: origin.firings } : NO_ADDITIONS;
    this.assign(assignments);
  }

  /** The added values that have yet to be written. */
  get unsent(): Additions["values"] {
    const { values } = this.additions;
    return values.size === 0 ? values : new Map([...values].filter(([field, value]) => this.sent.get(field) !== value));
  }

  /** Notes that a statement writes these added values, or all. */
  noteSent(fields: Iterable<string> = this.additions.values.keys()): void {
    const { values } = this.additions;
    if (values.size > 0)
      this.sent = new Map([...this.sent, ...[...fields].map((field) => [field, values.get(field)] as const)]);
  }

  /** Puts these in the place of the additions so far. */
  amend(additions: Additions): void {
    const { shape } = this.model;
    this.additions = additions;
    this.assign(new Map([...this.assignments, ...givenAssignments(shape, shape.withValues({}, additions.values))]));
    if (this.stored) this.compareWith(this.stored);
  }

  /** Whether the write itself names one of a field's columns. */
  writes(field: string): boolean {
    return this.model.shape.member(field)!.isAmong(this.assignments);
  }

  /** Whether the field at this position gets a known value, from the write or from what is added to it. */
  assigns(index: number): boolean {
    return this.assigned.includes(index);
  }

  /** Whether the write itself gives a column a value other than `null`. A whole entity brings the stored one along. */
  gives(field: string): boolean {
    const { before, model, origin } = this;
    const index = model.shape.indexOf(field);
    const value = this.assignments.get(model.shape.members[index]!.columns[0]!.databaseName) ?? null;
    if (value === null) return false;
    if (!before || value === UNKNOWN || origin.moving !== undefined) return true;
    return !model.shape.same(index, before.values[index], value);
  }

  /** Shows the caller's entity what the row holds in these fields, and in those that share their columns. */
  showStored(fields: Iterable<string>): void {
    const { copy } = this.origin;
    const { shape } = this.model;
    if (!copy) return;
    for (const path of fields) {
      const field = copy.shape.member(path);
      for (const one of field ? [field, ...copy.shape.sharersOf(field)] : [])
        copy.receive(one, this.stored!.values[shape.indexOf(one.path)]);
    }
  }

  private assign(assignments: Assignments): void {
    const { model, before, origin } = this;
    const { members } = model.shape;
    const given = before ? before.values.slice() : members.map((): unknown => undefined);
    this.unknown = [];
    this.assigned = [];
    this.isPlain = this.isKept = true;
    for (let index = 0; index < members.length && assignments.size > 0; index++) {
      const field = members[index]!;
      if (field.columns[0]!.asExpression !== undefined) this.unknown.push(index);
      if (!field.isAmong(assignments)) continue;
      const parts = partsOf(field, assignments, given[index]);
      const value = parts.includes(UNKNOWN) ? UNKNOWN : field.join(parts);
      if (value === UNKNOWN) this.unknown.push(index);
      // TypeORM sends a value again if the database rounded it or a transformer hashed it. That is no edit.
      else if (before && origin.copy?.repeats(before, index, value)) this.isKept = false;
      else {
        given[index] = field.copy(value);
        this.assigned.push(index);
      }
      if (!this.isKept) continue;
      const isKept =
        field.keeps(parts) || (model.stamps.includes(field.path) && field.parts[0]!.isRoundedTime(parts[0]));
      // The database sets the time of a soft delete itself.
      if (field.columns[0]!.isDeleteDate || !isKept) this.isKept = false;
    }
    if (this.unknown.length > 0) this.isPlain = this.isKept = false;
    this.given = given;
    if (model.book.hasRequirements) this.effect = new StoredEffect(this, assignments, this.assigned, this.unknown);
    this.change = this.changeTo(given);
    if (this.additions.firings.size === 0) return;
    for (const { isImpossible, violations } of this.additions.firings.values())
      if (isImpossible) [this.isImpossible, this.violations] = [true, [...violations!]];
  }

  get path(): ValuePath {
    return this.origin.copy?.path ?? [];
  }

  get entityId(): unknown {
    return this.model.shape.entityId(this.before?.values ?? this.given);
  }

  /** What the model that rules and hooks get takes its other properties from. */
  get source(): ObjectLiteral | undefined {
    const own = this.origin.copy?.source ?? this.origin.source;
    return own && this.before?.loaded ? { ...this.before.loaded, ...own } : (own ?? this.before?.loaded);
  }

  /** The row's values after the write. A column that a new row leaves out holds NULL. */
  get shownValues(): readonly unknown[] {
    const { after, isNew } = this.change;
    const { members } = this.model.shape;
    return isNew
      ? after.map((value, at) => (value === undefined && members[at]!.columns[0]!.isNullable ? null : value))
      : after;
  }

  /** The row that an update which `isKept` will leave. */
  get expected(): Row {
    const { members } = this.model.shape;
    const values = this.given.map((value, at) => (members[at]!.isAutomatic ? undefined : value));
    return { model: this.model, key: this.before!.key, values };
  }

  /** Takes such a write as done, without reading the row again. */
  assumeStored(): void {
    this.settleAs(this.expected);
  }

  /** Takes in the row as it was stored. If that is not what the rules saw, they have to run again. */
  readStored(row: Row): void {
    this.compareWith(row);
    this.settleAs(row);
  }

  private compareWith(row: Row): void {
    const { unsent } = this;
    const isUnsent = ({ path }: Field): boolean => unsent.has(path);
    let hasDrifted = !this.isPlain;
    const values = this.model.shape.members.map((field, index) => {
      const given = this.given[index];
      const stored = row.values[index];
      if (given === stored && !row.beforeListeners) return given;
      if (unsent.size > 0 && [field, ...this.model.shape.sharersOf(field)].some(isUnsent)) return given;
      if (this.unknown.includes(index)) return stored;
      if (this.isIncidental(field, given) || stored === undefined || this.isStoredAsGiven(row, index)) return given;
      hasDrifted = true;
      return typeof given === "number" && typeof stored === "string" && field.parts[0]!.isNumeric
        ? Number(stored)
        : stored;
    });
    if (hasDrifted) {
      this.change = this.changeTo(values);
      // In report mode a write goes on after its violations were told, and they are not told twice.
      if (!this.violations?.length) this.violations = undefined;
    }
  }

  /** Whether it is for TypeORM or the database to say what a field gets. */
  private isIncidental(field: Field, given: unknown): boolean {
    if (field.isAutomatic || (given !== undefined && field.part(given, 0) === undefined)) return true;
    return (
      !this.before &&
      field.columns.every(
        (column) => column.isGenerated || isComputed(column) || (column.isPrimary && given === undefined),
      )
    );
  }

  /** As far as rules care. They see a password and not its hash, and a time before the database rounds it. */
  private isStoredAsGiven(row: Row, index: number): boolean {
    const { shape, selectedAs } = this.model;
    const field = shape.members[index]!;
    const given = this.given[index];
    const stored = (row.beforeListeners ?? row.values)[index];
    if (given === undefined) return stored === null;
    if (field.same(given, stored)) return true;
    const isAssigned = this.assigned.includes(index);
    if (!isAssigned && this.before?.beforeListeners && field.same(this.before.beforeListeners[index], stored))
      return true;
    if (field.parts.some(({ driftMatters }) => driftMatters)) return false;
    return !isAssigned || !field.parts[0]!.wasAltered(field.part(given, 0), row.record?.[selectedAs[index]![0]!]);
  }

  private settleAs(row: Row): void {
    this.stored = row;
    if (this.sent.size > 0) this.showStored(this.sent.keys());
    this.origin.copy?.follow(this.before?.values, this.given, row);
  }

  private changeTo(after: readonly unknown[]): RowChange {
    const { shape, book } = this.model;
    const { context, kind, event, input, moving } = this.origin;
    return new RowChange({
      shape,
      before: this.before?.values,
      after,
      context,
      graphs: book.graphs,
      kind,
      event,
      input,
      firings: this.additions.firings,
      moving,
      effect: this.effect,
    });
  }
}

/** What a write gives to each of a field's columns. One that it leaves out keeps its part of `earlier`. */
function partsOf(field: Field, assignments: Assignments, earlier: unknown): unknown[] {
  if (field.columns.length === 1) return [assignments.get(field.columns[0]!.databaseName)];
  return field.columns.map(({ databaseName }, at) =>
    assignments.has(databaseName) ? assignments.get(databaseName) : field.part(earlier, at),
  );
}
