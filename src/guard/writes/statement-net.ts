import type { EntityMetadata } from "typeorm";
import { describeWrite, observeStatements, rootOf } from "../../database/internal";
import type { Builder } from "../../database/internal";
import { toViolation } from "../../rules/violation";
import { currentContext } from "../../rules/write-context";
import type { GuardCore } from "../guard-core";
import { UnguardedWriteError } from "../guard-errors";
import type { Catalog } from "../tables/catalog";

const NAME = String.raw`(?:"(?:[^"]|"")+"|\x60(?:[^\x60]|\x60\x60)+\x60)`;
const VERB = String.raw`(?:(?<!KEY )UPDATE|INSERT +(?:IGNORE +)?INTO|DELETE FROM)`;
/** After `disableEscaping()` a name is bare. That counts only at the start, where it cannot be inside a string. */
const WRITE = new RegExp(String.raw`${VERB} (${NAME}(?:\.${NAME})*)|^${VERB} ([\w.]+)`, "g");
const TRUNCATE = new RegExp(String.raw`^TRUNCATE TABLE (${NAME}(?:\.${NAME})*)`);

const unquoted = (name: string): string => name.slice(1, -1);

/**
 * The net under the guarded write paths. A write to a guarded table that TypeORM has built, and that no path has
 * approved, is refused when it is sent: one from a hand-made builder, inside a CTE, or addressed by another name for
 * the table.
 */
export class StatementNet {
  /** By table name, then by schema. */
  private readonly tables = new Map<string, EntityMetadata[]>();
  /** Statements are known by their list of parameters, which reaches the runner as the same object. */
  private readonly caught = new WeakMap<unknown[], EntityMetadata>();
  private isApproving = false;
  private isSpread = false;

  constructor(private readonly core: GuardCore) {}

  cover(catalog: Catalog): void {
    const { dialect } = this.core.database;
    if (!this.isSpread) this.spread();
    this.tables.clear();
    for (const metadata of [
      ...catalog.tables.map((table) => table.metadata),
      ...this.core.tenants.entities.map(rootOf),
    ]) {
      const name = dialect.foldName(metadata.tableName);
      this.tables.set(name, [...(this.tables.get(name) ?? []), metadata]);
    }
  }

  /** The entity in this table, however its name is qualified, if it is guarded or the caller is held to a tenant's rows of it. */
  entityAt(path: readonly string[]): EntityMetadata | undefined {
    const { catalog, tenants, database } = this.core;
    const { dialect, dataSource } = database;
    const namesakes = this.tables.get(dialect.foldName(path[path.length - 1]!));
    if (!namesakes) return undefined;
    const qualifier = (parts: readonly string[]): string =>
      dialect.foldName(parts.at(-2) ?? dialect.defaultQualifier(dataSource) ?? "");
    return namesakes.find(
      (entity) =>
        qualifier(entity.tablePath.split(".")) === qualifier(path) && (catalog.modelOf(entity) ?? tenants.over(entity)),
    );
  }

  /** Lets a builder's own statement through. A write to a guarded table inside its WITH clause is still caught. */
  approve<B extends Builder>(builder: B): B {
    const build = builder.getQueryAndParameters.bind(builder);
    builder.getQueryAndParameters = () => {
      this.isApproving = true;
      let statement: ReturnType<typeof build>;
      try {
        statement = build();
      } finally {
        this.isApproving = false;
      }
      const nested = describeWrite(builder).hasCte && this.tablesWrittenBy(statement[0]).at(-2);
      if (nested) this.caught.set(statement[1], nested);
      return statement;
    };
    return builder;
  }

  refusalOf(parameters: unknown[]): Error | undefined {
    const entity = this.caught.get(parameters);
    if (!entity) return undefined;
    const problem =
      "it was built outside the guard or before it, sits in a CTE, or names the table instead of the entity";
    const error = new UnguardedWriteError(entity.name, problem, `Use dataSource.getRepository(${entity.name})`);
    return this.core.tenants.over(entity) ? error : this.objection(error);
  }

  /** For a runner that is older than the guard, whose `clearTable` shows only as its statement. */
  refusalOfEarly(sql: string, parameters: unknown[] | undefined): Error | undefined {
    const { core } = this;
    const path = TRUNCATE.exec(sql)?.[1]!.split(".").map(unquoted);
    if (!path || core.bypass) return parameters && this.refusalOf(parameters);
    const entity = this.entityAt(path);
    if (!entity) return core.history?.refusalToClear(path.join("."));
    const problem = "its query runner was made before the guard";
    return this.objection(new UnguardedWriteError(entity.name, problem, "Use a new runner"));
  }

  /** Gives the error back, unless rules are skipped or only reported. */
  objection(error: UnguardedWriteError): Error | undefined {
    const { core } = this;
    const { code, message, entityName } = error;
    const context = currentContext();
    if (core.bypass) return undefined;
    if (!core.isReporting(entityName, context)) return error;
    core.reportViolation(
      { ...toViolation({ code, message, params: {} }, null, "Guard"), entityName, entityId: null },
      context,
    );
    return undefined;
  }

  private spread(): void {
    this.isSpread = true;
    observeStatements(this.core.database.dataSource, (sql, parameters) => {
      if (this.isApproving || sql.startsWith("SELECT ")) return;
      const entity = this.tablesWrittenBy(sql)[0];
      if (entity) this.caught.set(parameters, entity);
    });
  }

  private tablesWrittenBy(sql: string): EntityMetadata[] {
    const found: EntityMetadata[] = [];
    for (let match = WRITE.exec(sql); match; match = WRITE.exec(sql)) {
      const entity = this.entityAt(match[1]?.split(".").map(unquoted) ?? match[2]!.split("."));
      if (entity) found.push(entity);
    }
    return found;
  }
}
