import type { ObjectLiteral } from "typeorm";
import type { Effect, RelationMetadata } from "../../database/internal";
import { readPath } from "../../rules/field-path";
import { isTouched, setSnapshot, snapshotOf } from "../../rules/snapshot";
import type { Snapshot } from "../../rules/snapshot";
import type { ValuePath } from "../../rules/violation";
import type { EntityShape } from "../tables/entity-shape";
import { RelationField } from "../tables/field";
import type { Field } from "../tables/field";
import type { Row } from "../tables/guarded-table";
import { refreshRemembered } from "./remembered-values";

const NONE: readonly never[] = [];

/** What a rollback, or a commit that gets no answer, does to the entities of a write. */
export function undoing(copies: readonly EntityCopy[]): Effect {
  return { undo: () => copies.forEach((copy) => copy.undo()), inDoubt: () => copies.forEach((copy) => copy.doubt()) };
}

/** A caller's copy of a row during one write. It keeps the entity and its snapshot true, and can undo both. */
export class EntityCopy {
  /** The entity whose cascade reached this one, and the relation that it came by. */
  parent: { readonly copy: EntityCopy; readonly relation: RelationMetadata } | undefined;
  /** False if it was reached only by cascades that update nothing. */
  isUpdatable = true;
  /** The row as this write first locked it. */
  locked: Row | undefined;
  isJudged = false;
  /** Only the snapshot is kept true. The entity's values are TypeORM's business. */
  isOnlyWatched = false;
  /** A list of values for `insert` that the program may well use again, not a copy of the row. */
  isLiteral = false;

  private readonly initial: unknown[];
  /** The paths of the embedded objects that the entity lacked, outermost first. */
  private readonly lacked: readonly string[][];
  private readonly initialSnapshot: Snapshot | undefined;
  /** The snapshot that the entity had when this write last saw to it. */
  private taken: Snapshot | undefined;
  /** `initialSnapshot` as it was found, perhaps laid out for another DataSource. */
  private readonly found: Snapshot | undefined;
  private final: unknown[] | undefined;
  private isTracked = false;
  /** By field: the values of `select: false` columns that are off the entity until the write is done. */
  private withheld: Map<number, unknown> | undefined;
  /** The fields that the guard fills: stamps, and what it has added to this write. */
  private added: Set<string> | undefined;
  /** Latest first: what undoes each value that it has received, and each refresh of one that a load listener remembers. */
  private readonly undos: (() => void)[] = [];

  constructor(
    readonly entity: ObjectLiteral,
    readonly shape: EntityShape,
    readonly path: ValuePath,
  ) {
    this.initial = shape.members.map((field) => field.get(entity));
    this.lacked = shape.metadata.embeddeds.length > 0 ? embeddedsLackedBy(entity, shape) : NONE;
    this.initialSnapshot = snapshotOf(entity, shape);
    this.taken = this.found = snapshotOf(entity);
  }

  get hasSnapshot(): boolean {
    return this.initialSnapshot !== undefined;
  }

  /** The field that TypeORM fills with the parent, where the cascade came from the inverse side. */
  get impliedField(): RelationField | undefined {
    const inverse = this.parent?.relation.inverseRelation;
    if (!inverse?.isWithJoinColumn) return undefined;
    return this.shape.member(inverse.propertyPath) as RelationField | undefined;
  }

  /** What rules get beside the row: the entity's other properties, and its parent. */
  get source(): ObjectLiteral {
    const field = this.impliedField;
    if (!field || field.get(this.entity) !== undefined || field.relation.embeddedMetadata) return this.entity;
    const source = { ...this.entity };
    field.set(source, this.parent!.copy.entity);
    return source;
  }

  /** The guarded fields that the program set on this copy, and that have changed in the row since it was loaded. */
  conflictsWith(row: Row): string[] {
    const snapshot = this.snapshotFor(row);
    if (!snapshot) return [];
    return this.shape.fields.filter((_path, index) => {
      const loaded = snapshot.values[index];
      const implied = this.impliedField;
      if (!row.model.guarded[index] && implied !== this.shape.members[index]) return false;
      if (loaded === undefined || row.model.holds(row, index, loaded) || this.isShared(snapshot, index)) return false;
      // The row has gone to another parent, and this parent's stale list would take it back.
      if (implied === this.shape.members[index] && implied!.same(loaded, this.parent!.copy.entity)) return true;
      return row.model.guarded[index] && isTouched(snapshot, index, this.valueAt(index));
    });
  }

  /** Whether a value is what the program wrote to this field before, and the row still holds what was made of it. */
  repeats(row: Row, index: number, value: unknown): boolean {
    const snapshot = this.initialSnapshot?.given?.[index] === undefined ? undefined : this.snapshotFor(row);
    return (
      snapshot !== undefined &&
      this.shape.same(index, snapshot.given![index], value) &&
      row.model.holds(row, index, snapshot.values[index])
    );
  }

  /** Gives each field that the program left alone the row's value, so that saving a stale copy undoes nothing. */
  refresh(row: Row, databaseEntity: ObjectLiteral | undefined): void {
    const snapshot = this.snapshotFor(row);
    if (!snapshot || this.isOnlyWatched) return;
    const { entity, shape } = this;
    const given: unknown[] = [];
    const shown = shape.members.map((field, index) => {
      const value = field.get(entity);
      if (value === undefined) return undefined;
      const stored = row.values[index];
      if (value === stored || isTouched(snapshot, index, value) || this.isShared(snapshot, index)) return stored;
      if (this.repeats(row, index, value)) return (given[index] = field.copy(value));
      // TypeORM stores the number 1 as false, so an equal boolean is replaced too.
      if (typeof stored !== "boolean" && field.same(value, stored)) return stored;
      const isCurrent =
        row.beforeListeners && typeof stored !== "boolean" && field.same(value, row.beforeListeners[index]);
      if (isCurrent || stored === undefined || field.columns[0]!.isVirtualProperty) return field.copy(value);
      if (!field.isHidden) this.replaceStale(row, index);
      else if (databaseEntity && field.same(value, field.get(databaseEntity))) return field.copy(value);
      else this.withhold(index, this.wasSelected(snapshot, index) ? field.copy(stored) : value);
      return stored;
    });
    this.take({ shape, values: row.values, shown, given });
  }

  /** Shows a value that the guard has added to the write, also in report mode, or the next save would take it back. */
  receive(field: Field, value: unknown): void {
    const { entity } = this;
    if (this.isLiteral || field.isLockedIn(entity)) return;
    (this.added ??= new Set()).add(field.path);
    const earlier = field.get(entity);
    if (earlier === undefined && (field.isHidden || field instanceof RelationField)) return;
    if (field instanceof RelationField && field.same(earlier, value)) return;
    const copy = field.copy(value);
    field.put(entity, copy);
    this.undos.unshift(() => {
      if (field.get(entity) !== copy) return;
      if (earlier === undefined) field.unset(entity);
      else field.set(entity, earlier);
    });
  }

  /** The row went from `before` to `after`, having been given `written`. Edits that were not written stay dirty. */
  follow(before: readonly unknown[] | undefined, written: readonly unknown[], after: Row): void {
    if (this.isLiteral || after.model.shape !== this.shape) return;
    const earlier = before && snapshotOf(this.entity, this.shape);
    const given: unknown[] = [];
    const shown = this.shape.members.map((field, index) => {
      const value = field.get(this.entity);
      const stored = after.values[index];
      if (value === undefined || value === stored) return value === undefined ? undefined : stored;
      if (stored === undefined) return field.copy(value);
      if (field.same(value, stored)) return stored;
      const isWritten = field.same(value, written[index]) && !(before && field.same(value, before[index]));
      if (isWritten || field.same(value, earlier?.given?.[index])) return (given[index] = field.copy(value));
      const isUntouched = earlier && !isTouched(earlier, index, value) && !this.isSetBack(index, before, written);
      return isUntouched ? field.copy(value) : stored;
    });
    this.take({ shape: this.shape, values: after.values, shown, given });
    this.isTracked = true;
    for (const path of after.model.stamps) (this.added ??= new Set()).add(path);
  }

  /** After a machine's transition. Edits to columns that it did not write stay dirty, and as stale as they were. */
  adopt(row: Row, written: readonly string[]): void {
    const { entity, shape } = this;
    const earlier = this.snapshotFor(row);
    const values = [...row.values];
    const given: unknown[] = [];
    const shown = shape.members.map((field, index) => {
      const value = field.get(entity);
      const stored = row.values[index];
      const isWritten = field.columns.some(({ databaseName }) => written.includes(databaseName));
      if (!isWritten && value === undefined) return undefined;
      if (!isWritten && earlier) {
        const isItsOwn =
          stored === undefined ||
          this.isShared(earlier, index) ||
          (field.isHidden && !this.wasSelected(earlier, index));
        if (isItsOwn || isTouched(earlier, index, value) || this.repeats(row, index, value)) {
          [values[index], given[index]] = [earlier.values[index], earlier.given?.[index]];
          return (earlier.shown ?? earlier.values)[index];
        }
      }
      if (field.same(value, stored)) return stored;
      if (isWritten) field.put(entity, field.copy(stored));
      else if (earlier) this.replaceStale(row, index);
      return stored;
    });
    this.take({ shape, values, shown, given });
    this.finish();
  }

  /** Takes in what TypeORM has put on the entity after its statements. What a listener has put there is an edit. */
  finish(): void {
    const { entity, shape, withheld } = this;
    const snapshot = (this.isTracked || withheld) && snapshotOf(entity, shape);
    if (snapshot) {
      const values = [...snapshot.values];
      const shown = [...(snapshot.shown ?? values)];
      shape.members.forEach((field, index) => {
        const value = field.get(entity);
        const stored = values[index];
        const wasOmitted = this.initial[index] === undefined;
        if (withheld?.has(index) && (value ?? null) === null) field.set(entity, withheld.get(index));
        else if (wasOmitted && value === null && (stored ?? null) !== null) {
          // TypeORM shows null for each nullable column that was left out, whatever it holds.
          const mayCorrect = !this.isOnlyWatched || this.added?.has(field.path);
          if (mayCorrect && field.isHidden) field.unset(entity);
          else if (mayCorrect) field.set(entity, field.copy(stored));
        } else if (!field.isAutomatic && !(wasOmitted && stored === undefined)) {
          if (value === this.initial[index] || !field.same(value, stored)) return;
        }
        shown[index] = this.valueAt(index);
        if (stored === undefined) values[index] = shown[index];
      });
      this.take({ shape, values, shown, given: snapshot.given });
    }
    this.withheld = undefined;
    this.final = shape.members.map((field) => field.get(entity));
  }

  /** Puts back what the write changed, but not what the program has changed since. */
  undo(): void {
    // Another save of the same copy has succeeded meanwhile.
    const current = snapshotOf(this.entity);
    if (current && current !== this.taken) return;
    this.shape.members.forEach((field, index) => {
      if (this.isOnlyWatched) return;
      const value = field.get(this.entity);
      if (Object.is(value, this.initial[index]) || (this.final && !Object.is(value, this.final[index]))) return;
      if (this.initial[index] === undefined) field.unset(this.entity);
      else field.set(this.entity, this.initial[index]);
    });
    if (!this.isOnlyWatched) for (const names of this.lacked.toReversed()) dropIfEmpty(this.entity, names);
    for (const undo of this.undos) undo();
    setSnapshot(this.entity, this.found);
  }

  /**
   * The commit got no answer. The entity keeps its key, as in plain TypeORM, so that saving it again inserts no second
   * row. What the program had set counts as set again, whether or not the row has it by now.
   */
  doubt(): void {
    const { entity, shape, initial, initialSnapshot: before } = this;
    const after = before && snapshotOf(entity, shape);
    if (!after) return setSnapshot(entity, undefined);
    const forget = (values: readonly unknown[]): unknown[] =>
      values.map((value, at) => (isTouched(before, at, initial[at]) ? undefined : value));
    setSnapshot(entity, { shape, values: forget(after.values), shown: forget(after.shown ?? after.values) });
  }

  /** For a field that holds its old value: whether the program had edited it, and went back while that was written. */
  private isSetBack(index: number, before: readonly unknown[], written: readonly unknown[]): boolean {
    const { initialSnapshot: snapshot, initial, shape } = this;
    return (
      snapshot !== undefined &&
      isTouched(snapshot, index, initial[index]) &&
      !shape.same(index, before[index], written[index])
    );
  }

  private take(snapshot: Snapshot): void {
    setSnapshot(this.entity, (this.taken = snapshot));
  }

  private replaceStale(row: Row, index: number): void {
    const field = this.shape.members[index]!;
    if (row.loaded) this.undos.unshift(refreshRemembered(this.entity, row, index, field.get(this.entity)));
    field.set(this.entity, field.copy(row.values[index]));
  }

  /** TypeORM would write a `select: false` column whatever it holds, and a listener would take it for a new value. */
  private withhold(index: number, later: unknown): void {
    (this.withheld ??= new Map()).set(index, later);
    this.shape.members[index]!.unset(this.entity);
  }

  /** Whether the entity showed the column's value, and not just a property's initial one. */
  private wasSelected({ values, shown = values }: Snapshot, index: number): boolean {
    return values[index] !== undefined && this.shape.same(index, values[index], shown[index]);
  }

  /** A value that could not be copied. Nothing tells whether it was changed in place, so it is saved as it stands. */
  private isShared({ values, shown = values }: Snapshot, index: number): boolean {
    const value = this.shape.members[index]!.get(this.entity);
    return typeof value === "object" && value !== null && value === shown[index];
  }

  private valueAt(index: number): unknown {
    const field = this.shape.members[index]!;
    return field.copy(field.get(this.entity));
  }

  /** A snapshot says nothing about another row, as after the program has changed the entity's key. */
  private snapshotFor({ model, values }: Row): Snapshot | undefined {
    const snapshot = this.initialSnapshot;
    return snapshot && model.shape === this.shape && model.sameKey(snapshot.values, values) ? snapshot : undefined;
  }
}

function embeddedsLackedBy(entity: ObjectLiteral, { metadata }: EntityShape): string[][] {
  return metadata.allEmbeddeds
    .map(({ parentPropertyNames }) => parentPropertyNames)
    .filter((names) => readPath(entity, names) === undefined);
}

function dropIfEmpty(entity: ObjectLiteral, names: readonly string[]): void {
  const holder = readPath(entity, names.slice(0, -1)) as ObjectLiteral | undefined;
  const embedded = holder?.[names.at(-1)!] as object | null | undefined;
  if (embedded && Object.values(embedded).every((value) => value === undefined)) delete holder![names.at(-1)!];
}
