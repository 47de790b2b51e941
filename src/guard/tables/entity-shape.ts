import type { EntityMetadata, ObjectLiteral, QueryRunner } from "typeorm";
import { isEntityLike, valueDialectOf } from "../../database/internal";
import type { ColumnMetadata } from "../../database/internal";
import type { Shape } from "../../rules/shape";
import type { ColumnValues } from "./column-values";
import { ColumnField, RelationField } from "./field";
import type { Field } from "./field";

const shapes = new WeakMap<EntityMetadata, EntityShape>();

/** The fields of one entity class, as TypeORM's metadata describes them. */
export class EntityShape implements Shape {
  readonly name: string;
  readonly fields: readonly string[];
  readonly complete = true;
  readonly members: readonly Field[];
  readonly hasRelations: boolean;
  private readonly indexes: Map<string, number>;
  /** By database name: the field that holds a column, and the column's position in it. */
  private readonly places = new Map<string, { index: number; position: number }>();

  static of(metadata: EntityMetadata): EntityShape {
    let shape = shapes.get(metadata);
    if (!shape) shapes.set(metadata, (shape = new EntityShape(metadata)));
    return shape;
  }

  private constructor(readonly metadata: EntityMetadata) {
    const { driver } = metadata.connection;
    const dialect = valueDialectOf(metadata.connection);
    // Under single-table inheritance a parent's metadata lists its children's properties too.
    const isOwn = ({ target }: { target: unknown }): boolean =>
      !metadata.childEntityMetadatas.some((child) => child.target === target);
    const relations = metadata.relationsWithJoinColumns.filter(isOwn);
    const columns = metadata.columns.filter(
      (column) =>
        isOwn(column) &&
        (!column.isVirtual || metadata.isJunction) &&
        !relations.some(({ propertyPath }) => propertyPath === column.propertyPath),
    );
    this.name = metadata.name;
    this.members = [
      ...columns.map((column) => new ColumnField(column, driver, dialect)),
      ...relations.map((relation) => new RelationField(relation, driver, dialect)),
    ];
    this.hasRelations = relations.length > 0;
    this.fields = this.members.map(({ path }) => path);
    this.indexes = new Map(this.fields.map((path, index) => [path, index]));
    this.members.forEach((field, index) => {
      field.columns.forEach(({ databaseName }, position) => {
        if (!this.places.has(databaseName)) this.places.set(databaseName, { index, position });
      });
    });
  }

  indexOf(field: string): number {
    return this.indexes.get(field) ?? -1;
  }

  member(field: string): Field | undefined {
    return this.members[this.indexOf(field)];
  }

  capture(entity: object): unknown[] {
    return this.members.map((field) => field.copy(field.get(entity)));
  }

  /** A copy of the fields that an object gives. A function stands for SQL, and stays. */
  copyOfFields(given: object): ObjectLiteral {
    const copy = {};
    for (const field of this.members) {
      const value = field.get(given);
      if (value !== undefined) field.put(copy, typeof value === "function" ? value : field.copy(value));
    }
    return copy;
  }

  same(index: number, one: unknown, other: unknown): boolean {
    return one === other || this.members[index]!.same(one, other);
  }

  isNumeric(index: number): boolean {
    return this.members[index]!.parts[0]!.isNumeric;
  }

  isKeptUp(index: number): boolean {
    const { isAutomatic, columns } = this.members[index]!;
    return isAutomatic || columns.some((column) => column.isCreateDate || column.isDeleteDate);
  }

  columnsOf(index: number): string[] {
    return this.members[index]!.columns.map(({ databaseName }) => databaseName);
  }

  /** A lazy relation does, and so does the parent in a tree, through `findAncestorsTree`. */
  loadsLater(index: number): boolean {
    const field = this.members[index];
    return field instanceof RelationField && (field.relation.isLazy || field.relation.isTreeParent);
  }

  /** The value of one column among a row's values. */
  columnValue(values: readonly unknown[], databaseName: string): unknown {
    const place = this.places.get(databaseName);
    return place && this.members[place.index]!.part(values[place.index], place.position);
  }

  columnNamed(databaseName: string): { column: ColumnMetadata; values: ColumnValues } | undefined {
    const place = this.places.get(databaseName);
    const field = place && this.members[place.index]!;
    return field && { column: field.columns[place.position]!, values: field.parts[place.position]! };
  }

  /** The key as it is on the entity: an object if it is composite, `null` if there is none yet. */
  entityId(values: readonly unknown[]): unknown {
    const { primaryColumns } = this.metadata;
    const parts = primaryColumns.map(({ databaseName }) => this.columnValue(values, databaseName) ?? null);
    if (parts.length === 1) return parts[0];
    if (parts.some((part) => part === null || typeof part === "function")) return null;
    return this.withKey({}, values);
  }

  /** Gives an object the key of the row with these values. */
  withKey(entity: ObjectLiteral, values: readonly unknown[]): ObjectLiteral {
    for (const column of this.metadata.primaryColumns) {
      // TypeORM would make a missing embedded object with its initial values.
      this.members[this.places.get(column.databaseName)?.index ?? -1]?.holderIn(entity);
      column.setEntityValue(entity, this.columnValue(values, column.databaseName));
    }
    return entity;
  }

  /** The other fields that store one of a field's columns, as a relation and its foreign key do. */
  sharersOf(field: Field): Field[] {
    if (!this.hasRelations) return [];
    return this.members.filter((other) => other !== field && other.columns.some((one) => positionIn(field, one) >= 0));
  }

  /** Gives a set of values these too, by field, in place of whatever it had for their columns. */
  withValues(values: ObjectLiteral, added: Iterable<readonly [string, unknown]>): ObjectLiteral {
    for (const [path, value] of added) {
      const field = this.member(path)!;
      for (const other of this.sharersOf(field)) giveWay(values, other, field, value);
      field.put(values, value);
    }
    return values;
  }

  /** The instance that `find` would give, and so without `select: false` columns. */
  buildFound(values: readonly unknown[], runner?: QueryRunner, source?: object): ObjectLiteral {
    return this.build(values, runner, source, false);
  }

  /**
   * An instance for rules and hooks. Each relation is the one that `source` holds, or else just its key, and whatever
   * else `source` holds beside its row is carried over.
   */
  buildModel(values: readonly unknown[], source: object | undefined, runner?: QueryRunner): ObjectLiteral {
    const model = this.build(values, runner, source);
    if (!this.hasRelations) return model;
    this.members.forEach((field, index) => {
      if (!(field instanceof RelationField)) return;
      const held = source && field.get(source);
      const key = values[index];
      if (isEntityLike(held) && (field.part(key, 0) === undefined || field.same(held, key))) field.set(model, held);
      else if (isEntityLike(held) && key && field.part(held, 0) === undefined) {
        // TypeORM has just inserted it, and gives it its key only when the whole save is done.
        field.set(model, Object.assign(Object.create(Object.getPrototypeOf(held) as object) as object, held, key));
      } else if (!field.relation.isLazy || held !== undefined) field.set(model, field.copy(values[index]));
    });
    return model;
  }

  /** A real instance with these values, without its relations. */
  build(values: readonly unknown[], runner?: QueryRunner, source?: object, withHidden = true): ObjectLiteral {
    const entity = this.metadata.create(runner, { fromDeserializer: true }) as ObjectLiteral;
    if (source) this.carryOver(source, entity, "");
    for (let index = 0; index < this.members.length; index++) {
      const field = this.members[index]!;
      const value = values[index];
      if (!withHidden && (field.isHidden || value === undefined)) continue;
      if (!(field instanceof RelationField)) field.set(entity, field.copy(value));
      else if (field.isColumnToo) field.set(entity, field.part(value, 0));
    }
    return entity;
  }

  private carryOver(source: ObjectLiteral, entity: ObjectLiteral, prefix: string): void {
    for (const key of Object.keys(source)) {
      if (this.indexes.has(prefix + key) || key === "__proto__") continue;
      const embedded = this.metadata.findEmbeddedWithPropertyPath(prefix + key);
      if (!embedded) Reflect.set(entity, key, source[key]);
      else if (source[key]) this.carryOver(source[key], (entity[key] ??= embedded.create()), `${prefix}${key}.`);
    }
  }
}

function positionIn({ columns }: Field, { databaseName }: ColumnMetadata): number {
  return columns.findIndex((column) => column.databaseName === databaseName);
}

/** Takes from `loser` the columns that `winner` is to write. A composite relation keeps its others. */
function giveWay(values: ObjectLiteral, loser: Field, winner: Field, value: unknown): void {
  const held = loser.get(values);
  if (held === undefined) return;
  const positions = loser.columns.map((column) => positionIn(winner, column));
  if (!positions.includes(-1)) return loser.unset(values);
  const parts = positions.map((position, at) => (position < 0 ? loser.part(held, at) : winner.part(value, position)));
  if (!parts.includes(null)) loser.put(values, loser.join(parts));
}
