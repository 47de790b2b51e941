import type { EntityMetadata } from "typeorm";
import { withColumnNames } from "../../database/typeorm-internals";
import type { Statement } from "./statement";

/** What an INSERT does about a row that exists already. */
export class ConflictClause {
  private constructor(
    /** The columns that it overwrites. None if it skips such a row. */
    readonly overwrite: readonly string[],
    /** The columns by which it finds such a row. */
    readonly target: readonly string[],
    /** The condition of a partial unique index. */
    readonly predicate: string | undefined,
  ) {}

  /** `undefined` for a plain INSERT, and the reason if the clause cannot be understood. */
  static of({ builder, model }: Statement): ConflictClause | string | undefined {
    const { onIgnore, onUpdate } = builder.expressionMap;
    const { onConflict } = builder.expressionMap as { onConflict?: string };
    if (onConflict || onUpdate?.columns) return "its conflict clause is SQL text";
    if (!onUpdate) return onIgnore ? new ConflictClause([], [], undefined) : undefined;

    const { overwrite = [], conflict, indexPredicate } = onUpdate;
    const findsAnyIndex = model.table.database.dialect.uniqueIndexes !== undefined;
    if (overwrite.length === 0 || (onIgnore && !findsAnyIndex)) return new ConflictClause([], [], undefined);
    const { uniques, primaryColumns } = model.table.metadata;
    const named =
      uniques.find(({ name }) => name === conflict)?.columns ??
      primaryColumns.filter((column) => column.primaryKeyConstraintName === conflict);
    const target = Array.isArray(conflict) ? conflict : conflict ? named.map(({ databaseName }) => databaseName) : [];
    if (target.length === 0 && !findsAnyIndex) return "it does not say by which columns a row conflicts";
    const declared = (name: string): string => declaredName(model.table.metadata, name);
    const predicate = indexPredicate && withColumnNames(builder, indexPredicate);
    return new ConflictClause(overwrite.map(declared), target.map(declared), predicate);
  }
}

/** MariaDB and SQLite take a column's name in any case. */
function declaredName(metadata: EntityMetadata, name: string): string {
  if (metadata.findColumnWithDatabaseName(name)) return name;
  const lower = name.toLowerCase();
  return metadata.columns.find(({ databaseName }) => databaseName.toLowerCase() === lower)?.databaseName ?? name;
}
