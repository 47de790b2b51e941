import type { EntityMetadata, ObjectLiteral } from "typeorm";
import { attempt } from "../../base/attempt";
import { needsConversion } from "../../database/internal";
import type { ColumnMetadata } from "../../database/internal";

/** Which of a table's columns the guard reads, and under what names. */
export class TableColumns {
  /** Selects every stored column. */
  readonly list: string;
  readonly hasVirtual: boolean;
  private readonly all: readonly ColumnMetadata[];
  private readonly named: readonly ColumnMetadata[];
  /** TypeORM names these neither in a SELECT nor in an INSERT, so they may have been dropped. They come with `*`. */
  private readonly optional: readonly ColumnMetadata[];
  private readonly qualifiedNames = new Map<string, string>();

  constructor(
    private readonly metadata: EntityMetadata,
    family: readonly EntityMetadata[],
  ) {
    const all = family.flatMap(({ columns }) => columns);
    this.all = all.filter((column, at) => all.findIndex((other) => other.databaseName === column.databaseName) === at);
    const stored = this.all.filter(({ isVirtualProperty }) => !isVirtualProperty);
    const mayBeGone = ({ isSelect, isInsert, isPrimary }: ColumnMetadata): boolean =>
      !isSelect && !isInsert && !isPrimary;
    this.named = stored.filter((column) => !mayBeGone(column));
    this.optional = stored.filter((column) => mayBeGone(column) && !needsConversion(column));
    this.hasVirtual = this.all.some(isQueried);
    this.list = [
      ...(this.optional.length > 0 ? ["*"] : []),
      ...this.named.map((column) => `${this.selection(column)} AS ${this.selectedAs(column)}`),
    ].join(", ");
  }

  get hasGenerated(): boolean {
    return this.all.some((column) => column.asExpression !== undefined);
  }

  /** Selects the virtual columns. A `query` may depend on who asks, so it is called anew, and left out if it throws. */
  virtualSelections(withHidden: boolean): string[] {
    return this.all
      .filter((column) => isQueried(column) && (withHidden || column.isSelect))
      .flatMap((column) => attempt(() => `${this.selection(column)} AS ${this.selectedAs(column)}`) ?? []);
  }

  /** The escaped names of the columns that the table has, going by a record of it. */
  storedIn(record: ObjectLiteral): string[] {
    const present = this.optional.filter(({ databaseName }) => databaseName in record);
    return [...this.named, ...present].map(({ databaseName }) => this.metadata.connection.driver.escape(databaseName));
  }

  selectedAs({ databaseName }: ColumnMetadata): string {
    const isNamed = (column: ColumnMetadata): boolean => column.databaseName === databaseName;
    return this.optional.some(isNamed) ? databaseName : `c${this.all.findIndex(isNamed)}`;
  }

  /** A column's name, escaped and qualified. */
  qualified(databaseName: string): string {
    const { driver } = this.metadata.connection;
    let name = this.qualifiedNames.get(databaseName);
    if (!name)
      this.qualifiedNames.set(
        databaseName,
        (name = `${driver.escape(this.metadata.tableName)}.${driver.escape(databaseName)}`),
      );
    return name;
  }

  /** TypeORM knows how to select spatial, virtual and binary JSON columns, so it writes those. */
  private selection(column: ColumnMetadata): string {
    if (!column.isVirtualProperty && !needsConversion(column)) return this.qualified(column.databaseName);
    const { tableName, connection: dataSource } = this.metadata;
    const builder = dataSource.createQueryBuilder().from(column.entityMetadata.target, tableName);
    const sql = builder.select(`${tableName}.${column.propertyPath}`, "selection").getQuery();
    return sql.slice("SELECT ".length, sql.lastIndexOf(` AS ${dataSource.driver.escape("selection")}`));
  }
}

function isQueried(column: ColumnMetadata): boolean {
  return column.isVirtualProperty && column.query !== undefined;
}
