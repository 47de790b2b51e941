import type { Driver, EntityManager, ObjectLiteral } from "typeorm";
import { isEntityLike } from "../../database/internal";
import type { ColumnMetadata, Dialect, RelationMetadata } from "../../database/internal";
import { readPath } from "../../rules/field-path";
import { isPlainObject } from "../../rules/plain-value";
import { ColumnValues } from "./column-values";

/** A property of an entity that its own row stores: a column, or an owning relation. */
export abstract class Field {
  readonly path: string;
  /** Kept up by TypeORM or the database, not by the program. */
  readonly isAutomatic: boolean;
  /** `find` leaves it out. */
  readonly isHidden: boolean;
  private readonly holderPath: string[];

  constructor(
    private readonly property: ColumnMetadata | RelationMetadata,
    readonly columns: readonly ColumnMetadata[],
    private readonly key: string,
  ) {
    this.holderPath = property.embeddedMetadata?.parentPropertyNames ?? [];
    this.path = [...this.holderPath, property.propertyName].join(".");
    this.isAutomatic = columns.some((column) => column.isVersion || column.isUpdateDate || isComputed(column));
    this.isHidden = "isSelect" in property && !property.isSelect;
  }

  /** Whether any of its columns has an entry, by its database name. */
  isAmong(columns: ReadonlyMap<string, unknown>): boolean {
    for (const { databaseName } of this.columns) if (columns.has(databaseName)) return true;
    return false;
  }

  /** Whether the database is sure to give these values of its columns back as they are. */
  keeps(parts: readonly unknown[]): boolean {
    for (let at = 0; at < parts.length; at++) if (!this.parts[at]!.isKept(parts[at])) return false;
    return true;
  }

  /** What the entity holds, as it holds it. */
  get(entity: object): unknown {
    const holder = this.holderPath.length === 0 ? entity : readPath(entity, this.holderPath);
    return (holder as ObjectLiteral | null | undefined)?.[this.key];
  }

  /** For an instance that is being built. An embedded object that it lacks is made as `find` makes it. */
  set(entity: object, value: unknown): void {
    let holder = entity as ObjectLiteral;
    if (this.holderPath.length > 0) {
      for (const embedded of this.property.embeddedMetadata!.embeddedMetadataTree) {
        holder = holder[embedded.propertyName] ??= embedded.create();
      }
    }
    holder[this.key] = value;
  }

  /** Gives an object this value and no other. The initial values of an embedded class would be written with it. */
  put(values: object, value: unknown): void {
    this.holderIn(values)[this.key] = value;
  }

  /** The object that has this field as a property. One that is missing is added, with no field of its own. */
  holderIn(values: object): ObjectLiteral {
    let holder = values as ObjectLiteral;
    for (const embedded of this.holderPath.length > 0 ? this.property.embeddedMetadata!.embeddedMetadataTree : [])
      holder = holder[embedded.propertyName] ??= isPlainObject(values) ? {} : blankInstance(embedded);
    return holder;
  }

  /** Whether the object, or an embedded one on the way to this field, is frozen or sealed. */
  isLockedIn(values: object): boolean {
    if (this.holderPath.length === 0) return !Object.isExtensible(values);
    const inner = this.holderPath.map((_name, at) => readPath(values, this.holderPath.slice(0, at + 1)));
    return [values, ...inner].some((holder) => holder && !Object.isExtensible(holder));
  }

  /** Makes reading this field of an instance throw. */
  withhold(entity: object, error: Error): void {
    const get = (): never => {
      throw error;
    };
    Object.defineProperty(this.holderIn(entity), this.key, { get, set() {}, enumerable: true, configurable: true });
  }

  /** Takes a value away again, leaving no key behind. */
  unset(entity: object): void {
    const holder = readPath(entity, this.holderPath) as ObjectLiteral | undefined;
    if (holder && Object.hasOwn(holder, this.key)) delete holder[this.key];
    if (this.get(entity) !== undefined) this.set(entity, undefined);
  }

  /** The form in which rows and snapshots keep a value of this field: a copy, and for a relation only its key. */
  abstract copy(value: unknown): unknown;
  abstract same(one: unknown, other: unknown): boolean;
  /** The field's value from those of its columns. */
  abstract join(parts: readonly unknown[]): unknown;
  /** The value of the column at this position in `columns`. */
  abstract part(value: unknown, position: number): unknown;
  abstract readonly parts: readonly ColumnValues[];
}

function blankInstance(embedded: NonNullable<ColumnMetadata["embeddedMetadata"]>): ObjectLiteral {
  const instance = embedded.create() as ObjectLiteral;
  for (const { propertyName } of [...embedded.columns, ...embedded.relations, ...embedded.embeddeds])
    delete instance[propertyName];
  return instance;
}

export function isComputed(column: ColumnMetadata): boolean {
  return column.isVirtualProperty || column.asExpression !== undefined;
}

export class ColumnField extends Field {
  readonly parts: readonly [ColumnValues];

  constructor(column: ColumnMetadata, driver: Driver, dialect: Dialect) {
    super(column, [column], column.propertyName);
    this.parts = [new ColumnValues(column, driver, dialect)];
  }

  copy(value: unknown): unknown {
    return this.parts[0].copy(value);
  }

  same(one: unknown, other: unknown): boolean {
    return this.parts[0].same(one, other);
  }

  join(parts: readonly unknown[]): unknown {
    return parts[0];
  }

  part(value: unknown): unknown {
    return value;
  }
}

/** Its value is the related row's key, such as `{ id: 7 }`, or `null`. */
export class RelationField extends Field {
  readonly parts: readonly ColumnValues[];

  constructor(
    readonly relation: RelationMetadata,
    driver: Driver,
    dialect: Dialect,
  ) {
    super(relation, relation.joinColumns, relation.isLazy ? `__${relation.propertyName}__` : relation.propertyName);
    this.parts = this.columns.map((column) => new ColumnValues(column.referencedColumn!, driver, dialect));
  }

  /** Its property is declared as a column as well, so `find` puts the bare key there. */
  get isColumnToo(): boolean {
    return this.columns[0]!.propertyPath === this.path && !this.columns[0]!.isVirtual;
  }

  copy(value: unknown): unknown {
    return value === null || value === undefined ? value : this.join(this.columns.map((_, at) => this.part(value, at)));
  }

  /** A related entity that has no key yet is the same as nothing. */
  same(one: unknown, other: unknown): boolean {
    if (one === null || other === null || one === undefined || other === undefined) return one === other;
    return this.parts.every((values, at) => {
      const part = this.part(one, at);
      return part !== undefined && values.same(part, this.part(other, at));
    });
  }

  join(parts: readonly unknown[]): unknown {
    if (parts.includes(null)) return null;
    const key = {};
    this.columns.forEach((column, at) => column.referencedColumn!.setEntityValue(key, parts[at]));
    return key;
  }

  /** TypeORM's lazy getter goes by the stored row. This makes an instance load the one with this key instead. */
  loadLazilyBy(entity: ObjectLiteral, key: unknown, managerOf: () => EntityManager): void {
    const { isLazy, embeddedMetadata, propertyName, inverseEntityMetadata } = this.relation;
    if (!isLazy || embeddedMetadata || this.get(entity) !== undefined || key === undefined) return;
    const get = async (): Promise<unknown> =>
      key && managerOf().findOneBy(inverseEntityMetadata.target, key as ObjectLiteral);
    Object.defineProperty(entity, propertyName, { get, configurable: true });
  }

  part(value: unknown, position: number): unknown {
    return isEntityLike(value) ? this.columns[position]!.referencedColumn!.getEntityValue(value) : value;
  }
}
