import type { EntityManager, InsertResult, ObjectLiteral, QueryResult, QueryRunner } from "typeorm";
import type { Execute } from "../transactions/access";
import { inside, runnerOf } from "./internals";
import type { Builder } from "./internals";
import { bindByPosition } from "./positional-values";
import { entityOf } from "./write-builder";

/** An INSERT as TypeORM has built it, and is about to send it. */
export interface InsertStatement {
  readonly builder: Builder;
  readonly sql: string;
  readonly parameters: unknown[];
  readonly hasReturning: boolean;
  /** For each row, the values that TypeORM has generated itself. */
  readonly generated: readonly (ObjectLiteral | undefined)[];
  /** The first column that its conflict clause overwrites, as the statement spells it. */
  readonly firstOverwritten: string | undefined;
}

/** What has become of the rows that an INSERT lists, each known by its position. */
export interface InsertedRows {
  isSkipped(at: number): boolean;
  /** The values that take the place of TypeORM's guesses. `undefined` if no row has any. */
  generatedValues(at: number, withCounter: boolean, local: ObjectLiteral | undefined): ObjectLiteral | undefined;
  /** Equal for two objects with the same key. */
  identityOf(entity: ObjectLiteral): string;
}

/**
 * Executes an INSERT of `rows` with `deliver` in the driver's place. TypeORM builds the statement and reads its result as
 * ever, so its errors, its result and what it puts on the caller's objects are its own, unless `deliver` knows better.
 */
export async function executeInsert(
  given: Builder,
  rows: readonly ObjectLiteral[] | undefined,
  run: Execute,
  deliver: (statement: InsertStatement) => Promise<{ result: QueryResult; inserted: InsertedRows | undefined }>,
): Promise<InsertResult> {
  const builder = given.clone();
  const { expressionMap, connection: dataSource } = builder;
  const { onUpdate } = expressionMap;
  // TypeORM adds to this condition each time that it builds the statement, and clones share it.
  if (onUpdate) expressionMap.onUpdate = { ...onUpdate, overwriteCondition: onUpdate.overwriteCondition?.slice() };
  if (rows) expressionMap.valuesSet = [...rows];
  if (rows) bindByPosition(builder);

  const runner = runnerOf(builder)!;
  const returns = dataSource.driver.isReturningSqlSupported("insert");
  let correction: Correction | undefined;
  let corrected: EntityManager | undefined;
  const query = async (sql: string, parameters: unknown[]): Promise<QueryResult> => {
    const { result, inserted } = await deliver({
      builder,
      sql,
      parameters,
      hasReturning: returns && inside(builder).createReturningExpression("insert") !== "",
      generated: expressionMap.locallyGenerated as ObjectLiteral[],
      firstOverwritten: onUpdate?.overwrite?.[0],
    });
    if (!rows || !inserted || !expressionMap.updateEntity) return result;
    correction = new Correction(builder, rows, inserted, result);
    return correction.prepare(returns);
  };
  const manager = (): EntityManager => (corrected ??= correction?.manager(runner.manager)) ?? runner.manager;
  builder.setQueryRunner(Object.create(runner, { query: { value: query }, manager: { get: manager } }) as QueryRunner);
  const result = (await run(builder)) as InsertResult;
  correction?.complete(result);
  return result;
}

/**
 * TypeORM pairs the database's answers with the caller's objects by position, and guesses generated keys from one
 * number. After a skipped or overwritten row that gives an object another row's key, so it is shown the true ones.
 */
class Correction {
  /** The positions that have no row and no key, for which TypeORM's reload would throw. */
  private readonly withheld = new Set<number>();

  constructor(
    private readonly builder: Builder,
    private readonly rows: readonly ObjectLiteral[],
    private readonly inserted: InsertedRows,
    private readonly result: QueryResult,
  ) {}

  prepare(returns: boolean): QueryResult {
    const { rows, inserted, result, withheld } = this;
    const { expressionMap } = this.builder;
    const generated: ObjectLiteral[] = [];
    for (let at = 0; at < rows.length; at++) {
      const values = inserted.generatedValues(at, !returns, expressionMap.locallyGenerated[at]);
      if (!values) withheld.add(at);
      // TypeORM merges each one that is there, even if it is empty.
      else if (Object.keys(values).length > 0) generated[at - withheld.size] = values;
    }
    expressionMap.locallyGenerated = generated;
    if (returns) {
      if (!Array.isArray(result.raw) || !rows.some((_row, at) => inserted.isSkipped(at))) return result;
      const records = (result.raw as unknown[]).values();
      const raw = rows.map((_row, at): unknown => (inserted.isSkipped(at) ? undefined : records.next().value));
      return { raw, records: result.records, affected: result.affected };
    }

    // TypeORM holds this very list by now.
    const valueSets = expressionMap.valuesSet as ObjectLiteral[];
    valueSets.length = 0;
    rows.forEach((values, at) => withheld.has(at) || valueSets.push(values));
    expressionMap.updateEntity = valueSets.length > 0;
    return result;
  }

  /** Without RETURNING, TypeORM loads the rows' defaults, and takes them to come in the order of its values. */
  manager(real: EntityManager): EntityManager {
    const { inserted } = this;
    const valueSets = this.builder.expressionMap.valuesSet as ObjectLiteral[];
    if (valueSets.length < 2) return real;
    const createQueryBuilder = (): Builder => {
      const select = real.createQueryBuilder();
      const getMany = select.getMany.bind(select);
      select.getMany = async () => {
        const loaded = (await getMany()) as ObjectLiteral[];
        const byKey = new Map(loaded.map((entity) => [inserted.identityOf(entity), entity]));
        const found = valueSets.map((values) => byKey.get(inserted.identityOf(values)));
        // The database may spell a key otherwise than it was given.
        const used = new Set(found);
        const others = loaded.filter((entity) => !used.has(entity));
        return found.map((entity) => entity ?? others.shift());
      };
      return select;
    };
    return Object.create(real, { createQueryBuilder: { value: createQueryBuilder } }) as EntityManager;
  }

  complete(result: InsertResult): void {
    result.raw = this.result.raw as unknown;
    for (const at of this.withheld) {
      result.generatedMaps.splice(at, 0, {});
      result.identifiers.splice(at, 0, entityOf(this.builder)!.getEntityIdMap(this.rows[at])!);
    }
  }
}
