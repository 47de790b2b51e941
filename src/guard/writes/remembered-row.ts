import type { ObjectLiteral } from "typeorm";
import { hasListeners } from "../../database/internal";
import type { Bind } from "../../database/internal";
import { snapshotOf } from "../../rules/snapshot";
import type { GuardedModel, GuardedTable, Row } from "../tables/guarded-table";
import type { Key } from "../tables/table-key";

/**
 * By table: whether a write may take an entity's snapshot for its row. Until that is known, and again after each wrong
 * guess, a write reads the row and asks on the way.
 */
const trusted = new WeakMap<GuardedTable, boolean>();

/** A row as an entity's snapshot has it. Rules may judge it unread, since SQL can tell whether it is still so. */
export class RememberedRow {
  /** `undefined` unless the snapshot has every column of the row with this key, in a form that SQL can compare. */
  static of(model: GuardedModel, entity: ObjectLiteral, key: Key): RememberedRow | undefined {
    const { table, shape, metadata } = model;
    if (trusted.get(table) === false || metadata.discriminatorColumn || table.columns.hasVirtual) return undefined;
    const snapshot = hasListeners(metadata, "Load") ? undefined : snapshotOf(entity, shape);
    if (!snapshot) return undefined;
    const remembered = new RememberedRow({ model, key, values: snapshot.values });
    return remembered.spell() ? remembered : undefined;
  }

  private readonly columns: string[] = [];
  private readonly texts: (string | null)[] = [];
  private readonly times: [column: string, time: Date][] = [];

  private constructor(readonly row: Row) {}

  get isTrusted(): boolean {
    return trusted.get(this.row.model.table) === true;
  }

  /** A condition that holds while reading the row would give these very values. */
  readonly isCurrent = (bind: Bind): string => {
    const comparison = this.row.model.table.database.dialect.rowComparison!;
    let condition = comparison.hasTexts(this.columns, this.texts, bind);
    for (const [column, time] of this.times) condition += ` AND ${comparison.hasTime(column, time, bind)}`;
    return condition;
  };

  /** What a read of the row selects too, for `learn`. */
  questions(bind: Bind): string {
    const { database, path } = this.row.model.table;
    const isPlain = database.dialect.rowComparison!.updatesPlainly(path, bind);
    return `CASE WHEN NOT ${isPlain} THEN 'never' WHEN ${this.isCurrent(bind)} THEN 'right' END AS guess`;
  }

  /** Hears of the row as it was read with `questions`. A stale copy tells nothing about the table. */
  learn({ model: { table, shape }, record, values }: Row): void {
    if (record!.guess === "right") trusted.set(table, true);
    // A type parser of the application's may make other values of a column than its text says.
    else if (record!.guess === "never" || values.every((value, at) => shape.same(at, value, this.row.values[at])))
      trusted.set(table, false);
  }

  /** A guess has missed. The row was stale, or the table has got a trigger. */
  doubt(): void {
    if (this.isTrusted) trusted.delete(this.row.model.table);
  }

  private spell(): boolean {
    const { model, key, values } = this.row;
    const { table, shape } = model;
    for (let index = 0; index < shape.members.length; index++) {
      const field = shape.members[index]!;
      for (let at = 0; at < field.columns.length; at++) {
        const column = field.columns[at]!;
        const value = field.part(values[index], at);
        const loaded = column.transformer || field.isHidden ? undefined : field.parts[at]!.comparable(value);
        const name = table.columnName(column.databaseName);
        if (loaded === undefined) return false;
        // The record of a move takes the key as it was given, so that must be how the database spells it.
        if (column.isPrimary && loaded !== key[table.key.columns.indexOf(column)]) return false;
        if (loaded instanceof Date) this.times.push([name, loaded]);
        else {
          this.columns.push(name);
          this.texts.push(loaded);
        }
      }
    }
    return true;
  }
}
