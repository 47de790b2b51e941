import type { InsertResult } from "typeorm";
import { WriteConflictError } from "../../database/database-errors";
import { failureOf } from "../../database/dialect";
import type { Row } from "../tables/guarded-table";
import { among, bindable } from "../tables/table-key";
import { UNKNOWN } from "./assignments";
import type { ConflictClause } from "./conflict-clause";
import { Insertion } from "./insertion";
import type { Sending } from "./insertion";
import { Proposal } from "./proposal";
import type { Statement } from "./statement";
import type { Write } from "./write";

const ATTEMPTS = 5;

/**
 * One row of an INSERT with a conflict clause. Whether it creates a row or changes one must be known for sure, and an
 * absent row cannot be locked. So it is inserted in a way that touches no existing row, and looked for again if a
 * rival was first.
 */
export async function upsertRow(
  write: Write,
  statement: Statement,
  clause: ConflictClause,
  insertion: Insertion,
): Promise<InsertResult[]> {
  if (clause.overwrite.length === 0) {
    const result = await attempt(write, insertion.proposal, () =>
      Insertion.send(statement, [insertion], { conflict: "skips" }),
    );
    return [result ? await created(write, insertion, result) : await unwritten(statement, insertion, undefined)];
  }

  const { dialect } = write.connection;
  const { driver, key, path } = statement.model.table;
  const indexes = await write.connection.log.note(`unique indexes ${path}`, async () =>
    dialect.uniqueIndexes?.((sql) => write.connection.runner.query(sql), path),
  );
  const target = `(${clause.target.map((name) => driver.escape(name)).join(", ")})${clause.predicate ? ` WHERE (${clause.predicate})` : ""}`;
  const claim = dialect.claimClause(target, driver.escape(key.columns[0]!.databaseName));
  const sending: Sending = {
    conflict: "skips",
    bare: true,
    rewrite: (sql) => sql.replace(/( RETURNING .*)?$/s, (rest) => claim + rest),
  };

  // A row outside a partial index conflicts with none, whatever its values. Only the INSERT can tell.
  if (clause.predicate) {
    const result = await attempt(write, insertion.proposal, () => Insertion.send(statement, [insertion], sending));
    if (result) return [await created(write, insertion, result)];
  }

  for (let tries = 0; tries < ATTEMPTS; tries++) {
    const rows = await findConflicting(write, statement, indexes ?? [clause.target], clause, insertion, tries > 0);
    if (rows.length > 0) return [await overwrite(write, statement, clause, insertion, rows)];

    await write.check([insertion.proposal]);
    if (write.isRefused) return [];
    await write.invariants.lockParents([insertion.proposal]);
    const result = await Insertion.send(statement, [insertion], sending).catch((error: unknown) => {
      if (!dialect.lostClaim(failureOf(error))) throw error;
    });
    if (result) return [await created(write, insertion, result)];
  }
  const entityName = statement.model.name;
  throw new WriteConflictError(`An upsert of ${entityName} kept conflicting with a row that it could not lock.`, {
    entityName,
  });
}

/** Sends a write that may turn out not to apply. What the rules found counts only if it does. */
async function attempt(
  write: Write,
  proposal: Proposal,
  send: () => Promise<InsertResult | undefined>,
): Promise<InsertResult | undefined> {
  await write.judge([proposal]);
  await write.invariants.lockParents([proposal]);
  const result = await send().catch((error: unknown) => {
    // The database may have choked on the very value that the rules refuse.
    write.refuse(write.verdict(proposal));
    write.stopIfRefused();
    throw error;
  });
  if (result) write.refuse(write.verdict(proposal));
  return result;
}

async function created(write: Write, insertion: Insertion, result: InsertResult): Promise<InsertResult> {
  await Insertion.readBack(write, [insertion]);
  await write.settle([insertion.proposal]);
  return result;
}

async function findConflicting(
  write: Write,
  { model }: Statement,
  indexes: readonly (readonly string[])[],
  { predicate }: ConflictClause,
  { assignments }: Insertion,
  isRetry: boolean,
): Promise<Row[]> {
  const { table, metadata } = model;
  const usable = indexes.filter((names) => names.every((name) => (assignments.get(name) ?? null) !== null));
  if (usable.flat().some((name) => assignments.get(name) === UNKNOWN)) {
    write.refuseUnchecked(
      model,
      "a column that it may conflict on is an SQL expression",
      "Give that column a plain value",
    );
    return [];
  }
  if (usable.length === 0) return [];
  const reader = write.reader(table);
  const selector = reader.where((bind) => {
    const matches = usable.map((names) => {
      const values = names.map((name) =>
        bindable(table.driver, metadata.findColumnWithDatabaseName(name)!, assignments.get(name)),
      );
      return among(
        names.map((name) => table.columnName(name)),
        [values],
        bind,
      );
    });
    return `(${matches.join(" OR ")})${predicate ? ` AND (${predicate})` : ""}`;
  });
  await write.invariants.lockParentsOf(table, selector);
  return isRetry ? reader.read(selector, true) : reader.lockExisting(selector);
}

async function overwrite(
  write: Write,
  statement: Statement,
  clause: ConflictClause,
  insertion: Insertion,
  rows: Row[],
): Promise<InsertResult> {
  const { table, metadata } = statement.model;
  const { assignments, proposal } = insertion;
  // MariaDB changes only one of several conflicting rows, and only it knows which.
  const isCertain = rows.length === 1;
  const isGenerated = (name: string): boolean => metadata.findColumnWithDatabaseName(name)?.isGenerated ?? false;
  const written = new Map(
    clause.overwrite.map((name) => [
      name,
      !isCertain || (isGenerated(name) && !assignments.has(name)) ? UNKNOWN : (assignments.get(name) ?? null),
    ]),
  );
  const proposals = rows.map((row) => new Proposal(row.model, row, written, proposal.circumstances));
  const send = (): Promise<InsertResult | undefined> => Insertion.send(statement, [insertion], { conflict: "updates" });

  let result: InsertResult | undefined;
  if (statement.builder.expressionMap.onUpdate.overwriteCondition) result = await attempt(write, proposals[0]!, send);
  else {
    await write.check(proposals);
    await write.invariants.lockParents(proposals);
    if (!write.isRefused) result = await send();
  }
  if (!result) return unwritten(statement, insertion, rows[0]);
  await write.observe(proposals, true);
  await write.settle(proposals);
  if (!table.driver.isReturningSqlSupported("insert")) identify(result, statement, insertion, proposals[0]!.stored);
  return result;
}

/** The result for a row that was not written. TypeORM makes an empty one for an empty list. */
async function unwritten(statement: Statement, insertion: Insertion, row: Row | undefined): Promise<InsertResult> {
  const builder = statement.builder.clone();
  builder.expressionMap.valuesSet = [];
  const result = (await statement.send(builder)) as InsertResult;
  result.raw = [];
  identify(result, statement, insertion, row);
  return result;
}

/** Fills in what TypeORM would have learnt from RETURNING. */
function identify(
  result: InsertResult,
  { builder, model }: Statement,
  { values }: Insertion,
  row: Row | undefined,
): void {
  if (!builder.expressionMap.updateEntity) return;
  const { metadata } = model;
  const generated = {};
  for (const column of row ? metadata.getInsertionReturningColumns() : []) {
    const value = row!.model.shape.columnValue(row!.values, column.databaseName);
    column.setEntityValue(generated, value);
    column.setEntityValue(values, value);
  }
  result.generatedMaps.push(generated);
  result.identifiers.push(metadata.getEntityIdMap(values)!);
}
