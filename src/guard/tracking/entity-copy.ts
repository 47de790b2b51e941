import type { ObjectLiteral } from "typeorm";
import type { RelationMetadata } from "../../database/typeorm-internals";
import { isTouched, setSnapshot, snapshotOf } from "../../rules/snapshot";
import type { Snapshot } from "../../rules/snapshot";
import type { ValuePath } from "../../rules/violation";
import type { EntityShape } from "../tables/entity-shape";
import { RelationField } from "../tables/field";
import type { Row } from "../tables/guarded-table";

/** A caller's copy of a row during one write. It keeps the entity and its snapshot true, and can undo both. */
export class EntityCopy {
  /** The entity whose cascade reached this one, and the relation that it came by. */
  parent: { readonly copy: EntityCopy; readonly relation: RelationMetadata } | undefined;
  /** The row as this write first locked it. */
  locked: Row | undefined;
  isJudged = false;

  private readonly initial: unknown[];
  private readonly initialSnapshot: Snapshot | undefined;
  /** The snapshot that the entity had when this write last saw to it. */
  private taken: Snapshot | undefined;
  /** `initialSnapshot` as it was found, perhaps laid out for another DataSource. */
  private readonly found: Snapshot | undefined;
  private final: unknown[] | undefined;
  private isTracked = false;

  constructor(
    readonly entity: ObjectLiteral,
    readonly shape: EntityShape,
    readonly path: ValuePath,
  ) {
    this.initial = shape.members.map((field) => field.get(entity));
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
    return this.shape.members[this.shape.indexOf(inverse.propertyPath)] as RelationField | undefined;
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
      if (loaded === undefined || row.model.sameMeaning(index, loaded, row.values[index])) return false;
      // The row has gone to another parent, and this parent's stale list would take it back.
      const implied = this.impliedField;
      if (implied === this.shape.members[index] && implied!.same(loaded, this.parent!.copy.entity)) return true;
      return row.model.guarded[index] && isTouched(snapshot, index, this.valueAt(index));
    });
  }

  /** Gives each field that the program left alone the row's value, so that saving a stale copy undoes nothing. */
  refresh(row: Row): void {
    const snapshot = this.snapshotFor(row);
    if (!snapshot) return;
    const shown = this.shape.members.map((field, index) => {
      const value = field.get(this.entity);
      if (value === undefined) return undefined;
      const stored = row.values[index];
      if (value === stored || isTouched(snapshot, index, value)) return stored;
      // TypeORM stores the number 1 as false, so an equal boolean is replaced too.
      if (typeof stored === "boolean" || !field.same(value, stored)) field.set(this.entity, field.copy(stored));
      return stored;
    });
    this.take({ shape: this.shape, values: row.values, shown });
  }

  /** The row went from `before` to `after`, having been given `given`. Edits that were not written stay dirty. */
  follow(before: readonly unknown[] | undefined, given: readonly unknown[], after: Row): void {
    if (after.model.shape !== this.shape) return;
    const earlier = before && snapshotOf(this.entity, this.shape);
    const shown = this.shape.members.map((field, index) => {
      const value = field.get(this.entity);
      const stored = after.values[index];
      if (value === undefined || value === stored) return value === undefined ? undefined : stored;
      if (stored === undefined) return field.copy(value);
      if (field.same(value, stored)) return stored;
      const isSettled = field.same(value, given[index]) || (earlier && !isTouched(earlier, index, value));
      // What a one-way transformer stores, such as a hash, is not the caller's to see.
      if (isSettled && field.columns[0]!.transformer && !field.parts[0]!.isNumeric) return field.copy(value);
      if (isSettled) field.set(this.entity, field.copy(stored));
      return stored;
    });
    this.take({ shape: this.shape, values: after.values, shown });
    this.isTracked = true;
  }

  /** After a machine's transition. Edits to columns that it did not write stay dirty, and as stale as they were. */
  adopt(row: Row, written: readonly string[]): void {
    const { entity, shape } = this;
    const earlier = this.snapshotFor(row);
    const values = [...row.values];
    const shown = shape.members.map((field, index) => {
      const value = field.get(entity);
      const stored = row.values[index];
      const isWritten = field.columns.some(({ databaseName }) => written.includes(databaseName));
      if (!isWritten && value === undefined) return undefined;
      if (isWritten || (earlier && !isTouched(earlier, index, value))) {
        if (!field.same(value, stored)) field.set(entity, field.copy(stored));
      } else if (earlier) {
        values[index] = earlier.values[index];
        return (earlier.shown ?? earlier.values)[index];
      }
      return stored;
    });
    this.take({ shape, values, shown });
    this.finish();
  }

  /** Takes in what TypeORM has put on the entity after its statements. */
  finish(): void {
    const { entity, shape } = this;
    const snapshot = this.isTracked && snapshotOf(entity, shape);
    if (snapshot) {
      const values = [...snapshot.values];
      const shown = [...(snapshot.shown ?? values)];
      shape.members.forEach((field, index) => {
        if (!field.isAutomatic && this.initial[index] !== undefined) return;
        const value = field.get(entity);
        // TypeORM shows null for each nullable column that was left out, whatever it holds.
        if (value === null && values[index] !== null && values[index] !== undefined) {
          if (field.columns[0]!.isSelect) field.set(entity, field.copy(values[index]));
          else field.unset(entity);
        }
        shown[index] = this.valueAt(index);
        if (values[index] === undefined) values[index] = shown[index];
      });
      this.take({ shape, values, shown });
    }
    this.final = shape.members.map((field) => field.get(entity));
  }

  /** Puts back what the write changed, but not what the program has changed since. */
  undo(): void {
    // Another save of the same copy has succeeded meanwhile.
    const current = snapshotOf(this.entity);
    if (current && current !== this.taken) return;
    this.shape.members.forEach((field, index) => {
      const value = field.get(this.entity);
      if (Object.is(value, this.initial[index]) || (this.final && !Object.is(value, this.final[index]))) return;
      if (this.initial[index] === undefined) field.unset(this.entity);
      else field.set(this.entity, this.initial[index]);
    });
    setSnapshot(this.entity, this.found);
  }

  private take(snapshot: Snapshot): void {
    setSnapshot(this.entity, (this.taken = snapshot));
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
