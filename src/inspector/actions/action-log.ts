import type { DataSource, QueryResult } from "typeorm";
import { hash } from "../../base/hash";
import { Database, OwnTable, WriteConflictError } from "../../database/internal";
import type { Bind } from "../../database/internal";
import { ofTenant } from "../../guard/internal";
import { actionEntity, HASH_LENGTH } from "./action-entity";
import type { StoredAction } from "./action-entity";

const logs = new WeakMap<DataSource, ActionLog>();

export const threadKeyOf = (threadId: string): string => hash(threadId, HASH_LENGTH);

interface ActionFilter {
  readonly tenant: string | undefined;
  readonly formId?: string;
  readonly threadId?: string;
  readonly before?: number | undefined;
}

/** Who did what in the inspector, and why. Each statement commits by itself. */
export class ActionLog {
  private readonly table: OwnTable<StoredAction>;

  /** The first call adds the entity to the DataSource, or checks that an initialized one has it. */
  static of(dataSource: DataSource): ActionLog {
    if (!logs.has(dataSource)) logs.set(dataSource, new ActionLog(Database.of(dataSource, "createInspector")));
    return logs.get(dataSource)!;
  }

  private constructor(private readonly database: Database) {
    const schema = actionEntity(database.dialect);
    this.table = new OwnTable(database, schema);
    database.extend({ name: "inspectorEntities", schemas: [schema], mayFollowWorkers: true }, () => undefined);
  }

  /** Gives false if another copy of the form is on record, or has just won the race for it. */
  async begin(action: Omit<StoredAction, "id" | "outcome" | "createdAt">): Promise<boolean> {
    const { table } = this;
    const row = { ...action, outcome: "begun", createdAt: table.toStored("createdAt", new Date()) };
    try {
      const { affected } = await this.execute((bind) => this.database.dialect.skipExisting(table.insertSql(row, bind)));
      return affected === 1;
    } catch (error) {
      if (error instanceof WriteConflictError) return false;
      throw error;
    }
  }

  async end(formId: string, outcome: "done" | "failed"): Promise<void> {
    const { path, names } = this.table;
    await this.execute(
      (bind) => `UPDATE ${path} SET ${names.outcome} = ${bind(outcome)} WHERE ${names.formId} = ${bind(formId)}`,
    );
  }

  /** For an action that was refused. Its form may then be sent again. */
  async withdraw(formId: string): Promise<void> {
    const { path, names } = this.table;
    await this.execute((bind) => `DELETE FROM ${path} WHERE ${names.formId} = ${bind(formId)}`);
  }

  /** Newest first. */
  list({ tenant, formId, threadId, before }: ActionFilter, limit: number): Promise<StoredAction[]> {
    const { table } = this;
    const { path, names } = table;
    const conditions = (bind: Bind): unknown[] => [
      ofTenant(names.tenant, tenant, bind),
      formId !== undefined && `${names.formId} = ${bind(formId)}`,
      threadId !== undefined && `${names.threadKey} = ${bind(threadKeyOf(threadId))}`,
      before !== undefined && `${names.id} < ${bind(before)}`,
    ];
    const all = table.select(Object.keys(names) as (keyof StoredAction)[]);
    return this.database.using(undefined, ({ connection }) =>
      table.read(
        connection,
        (bind) =>
          `SELECT ${all} FROM ${path} WHERE ${conditions(bind).filter(Boolean).join(" AND ")} ORDER BY ${names.id} DESC LIMIT ${limit}`,
      ),
    );
  }

  private execute(statement: (bind: Bind) => string): Promise<QueryResult> {
    return this.database.using(undefined, ({ connection }) =>
      this.table.execute(connection, statement).catch((error: unknown) => Promise.reject(connection.asConflict(error))),
    );
  }
}
