import type { InsertQueryBuilder, InsertResult, ObjectLiteral, QueryResult, QueryRunner } from "typeorm";
import { WriteConflictError } from "../../database/database-errors";
import { runnerOf } from "../../database/typeorm-internals";
import { copyValue, sameValue } from "../../rules/plain-value";
import type { Field } from "../tables/field";
import type { Row } from "../tables/guarded-table";
import type { Assignments } from "./assignments";
import type { Proposal } from "./proposal";
import type { Statement } from "./statement";
import type { Write } from "./write";

export type InsertBuilder = InsertQueryBuilder<ObjectLiteral>;

export interface Sending {
  /** Changes the statement's text just before it is sent. */
  rewrite?(sql: string): string;
  /** Set for a statement with a conflict clause, which may write no row, or one that exists. */
  readonly conflict?: "skips" | "updates";
  /** Sends it without the caller's conflict clause. */
  readonly bare?: boolean;
}

class NothingWritten extends Error {}

/** One new row: the caller's values, and the key that the database gave it. */
export class Insertion {
  /** Known once it is sent. */
  keyParts: unknown[] | undefined;
  /** The values whose change the row would not show when it is read back, as the rules got them. */
  private readonly unverifiable: [Field, unknown][] = [];

  constructor(
    readonly values: ObjectLiteral,
    readonly assignments: Assignments,
    readonly proposal: Proposal,
  ) {
    for (const field of proposal.model.shape.members) {
      const value = field.parts.some(({ driftMatters }) => driftMatters) ? undefined : field.get(values);
      if (value !== undefined) this.unverifiable.push([field, copyValue(value)]);
    }
  }

  assertUnchanged(): void {
    const changed = this.unverifiable.find(([field, value]) => !sameValue(value, field.get(this.values)));
    if (!changed) return;
    const [entityName, field] = [this.proposal.model.name, changed[0].path];
    const message = `The ${field} of a new ${entityName} was changed while its rules ran. Await the call first.`;
    throw new WriteConflictError(message, { entityName, fields: [field] });
  }

  /** Sends one INSERT for these rows. Gives `undefined` if its conflict clause let it write none. */
  static async send(
    statement: Statement,
    insertions: readonly Insertion[],
    sending: Sending = {},
  ): Promise<InsertResult | undefined> {
    for (const insertion of insertions) insertion.assertUnchanged();
    const { table } = statement.model;
    const builder = statement.builder.clone() as InsertBuilder;
    const { expressionMap } = builder;
    const wantsKeys = expressionMap.updateEntity;
    const returns = table.driver.isReturningSqlSupported("insert");
    const learnsKeys = sending.conflict !== "updates" || (returns && wantsKeys);
    const values = insertions.map((insertion) => (wantsKeys ? insertion.values : detach(statement, insertion.values)));
    if (sending.bare) Object.assign(expressionMap, { onUpdate: undefined, onIgnore: false });
    else if (expressionMap.onUpdate?.skipUpdateIfNoValuesChanged) {
      // TypeORM adds to this condition each time that it builds the statement, and clones share it.
      const { onUpdate } = expressionMap;
      expressionMap.onUpdate = { ...onUpdate, overwriteCondition: [...(onUpdate.overwriteCondition ?? [])] };
    }
    // A RETURNING clause given as text takes the place of the one that would bring the keys.
    if (
      learnsKeys &&
      typeof expressionMap.returning === "string" &&
      insertions.some(({ values }) => !table.key.partsOf(values))
    ) {
      expressionMap.returning += table.key.columns
        .map(({ databaseName }) => `, ${builder.escape(databaseName)}`)
        .join("");
    }
    const given = values.map((row) => table.key.partsOf(row));
    if (sending.conflict) builder.setQueryRunner(watching(runnerOf(builder)!, sending));

    let result: InsertResult;
    try {
      result = (await statement.send(builder.values(values).updateEntity(learnsKeys))) as InsertResult;
    } catch (error) {
      if (error instanceof NothingWritten) return undefined;
      throw error;
    }
    insertions.forEach((insertion, at) => {
      insertion.keyParts = (!returns && given[at]?.every(Boolean) && given[at]) || table.key.partsOf(values[at]!);
    });
    if (!wantsKeys) Object.assign(result, { identifiers: [], generatedMaps: [] });
    return result;
  }

  /** Reads the inserted rows, whose keys and defaults only the database knows for sure. */
  static async readBack(write: Write, insertions: readonly Insertion[]): Promise<void> {
    const { model } = insertions[0]!.proposal;
    const { key } = model.table;
    const reader = write.reader(model.table);
    // A plain read sees the transaction's own rows, and takes no gap locks.
    const read = (wanted: readonly Insertion[]): Promise<Row[]> =>
      reader.read(reader.byKeys(wanted.flatMap(({ keyParts }) => (keyParts ? [key.bindable(keyParts)] : []))), false);
    const rows = new Map((await read(insertions)).map((row) => [JSON.stringify(row.key), row]));
    for (const insertion of insertions) {
      // The database may spell a key otherwise than it was given.
      const row = rows.get(JSON.stringify(key.bindable(insertion.keyParts ?? []))) ?? (await read([insertion]))[0];
      if (row) insertion.proposal.readStored(row);
      else write.refuseUnchecked(model, "the new row's key cannot be learnt", "Give the key as a plain value");
    }
  }
}

/** A copy for TypeORM to put generated values on, where the caller has asked it to leave the original alone. */
function detach({ model }: Statement, values: ObjectLiteral): ObjectLiteral {
  const copy = {};
  for (const field of model.shape.members) if (field.get(values) !== undefined) field.set(copy, field.get(values));
  return copy;
}

/** Stops TypeORM after a statement that wrote no row, before it hands that row another one's key. */
function watching(runner: QueryRunner, sending: Sending): QueryRunner {
  const query = async (sql: string, parameters: unknown[], structured?: boolean): Promise<unknown> => {
    if (!sql.includes("INSERT ")) return runner.query(sql, parameters, structured as true);
    const result: QueryResult = await runner.query(sending.rewrite?.(sql) ?? sql, parameters, true);
    if ((result.affected ?? result.records.length) === 0) throw new NothingWritten();
    return result;
  };
  return Object.create(runner, { query: { value: query } }) as QueryRunner;
}

/** One result for an INSERT that was sent as several statements. */
export function mergeResults(results: readonly InsertResult[]): InsertResult {
  const raws = results.map(({ raw }): unknown => raw);
  const last = results.at(-1)!;
  last.identifiers = results.flatMap(({ identifiers }) => identifiers);
  last.generatedMaps = results.flatMap(({ generatedMaps }) => generatedMaps);
  if (raws.every(Array.isArray)) last.raw = raws.flat();
  else if (raws.length > 1 && typeof raws[0] === "object") {
    const headers = raws as { affectedRows?: number }[];
    last.raw = Object.assign(headers[0]!, {
      affectedRows: headers.reduce((sum, { affectedRows = 0 }) => sum + affectedRows, 0),
    });
  }
  return last;
}
