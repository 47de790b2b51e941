import type { InsertResult, ObjectLiteral } from "typeorm";
import { columnsInsertedBy } from "../../database/typeorm-internals";
import { isPlainObject } from "../../rules/plain-value";
import { setSnapshot } from "../../rules/snapshot";
import { BATCH_SIZE, batchesOf } from "../tables/row-reader";
import { EntityCopy } from "../tracking/entity-copy";
import { insertAssignments } from "./assignments";
import { ConflictClause } from "./conflict-clause";
import { Insertion, mergeResults } from "./insertion";
import { Proposal } from "./proposal";
import type { Save } from "./save";
import { sendUnchecked } from "./statement";
import type { Statement } from "./statement";
import { upsertRow } from "./upsert-path";
import type { Write } from "./write";

/** SQLite binds at most 32,766 values in a statement. */
const PARAMETER_LIMIT = 32_000;

/** Every INSERT: check the new rows, write them, read them back for their keys and defaults, and record them. */
export async function insertRows(write: Write, statement: Statement, save?: Save): Promise<unknown> {
  const { builder, model, callsListeners } = statement;
  const { metadata, shape } = model;
  const { valuesSet, insertFromSelect, commonTableExpressions } = builder.expressionMap;
  if (insertFromSelect) {
    return sendUnchecked(write, statement, "its rows come from a SELECT", "Load them, and insert them as values");
  }
  const clause = ConflictClause.of(statement);
  if (typeof clause === "string") {
    return sendUnchecked(write, statement, clause, "Use upsert(), or orUpdate() with lists of columns");
  }
  const { dialect, dataSource } = write.connection;
  if (dialect.needsBareInsert?.(dataSource)) {
    if (commonTableExpressions.length > 0) {
      return sendUnchecked(write, statement, "the driver does not tell what it writes", "Leave out its WITH clause");
    }
    builder.comment("");
  }
  const given = [valuesSet ?? []].flat() as ObjectLiteral[];
  if (given.length === 0) return statement.send(builder);

  const tell = (event: "BeforeInsert" | "AfterInsert"): Promise<unknown> =>
    write.tell((broadcaster) =>
      Promise.all(given.map((values) => broadcaster.broadcast(event as "BeforeInsert", metadata, values))),
    );
  // TypeORM puts generated values on the objects that it is given. A save sees to its own entities.
  const copies = save
    ? []
    : given.map((values, at) => new EntityCopy(values, shape, Array.isArray(valuesSet) ? [at] : []));
  write.connection.log.add({ undo: () => copies.forEach((copy) => copy.undo()) });
  if (callsListeners) await tell("BeforeInsert");

  const inserted = columnsInsertedBy(builder);
  const insertionOf = (at: number): Insertion => {
    const assignments = insertAssignments(shape, given[at]!, inserted);
    const copy = save ? save.copyOfNew(model, given[at]!, assignments) : copies[at];
    return new Insertion(
      given[at]!,
      assignments,
      new Proposal(model, undefined, assignments, { context: write.context, copy }),
    );
  };
  const results: InsertResult[] = [];
  const size = Math.min(BATCH_SIZE, Math.floor(PARAMETER_LIMIT / metadata.columns.length));
  for (const batch of batchesOf([...given.keys()], size)) {
    const insertions = batch.map(insertionOf);
    if (!clause) results.push(...(await insertBatch(write, statement, insertions)));
    else for (const insertion of insertions) results.push(...(await upsertRow(write, statement, clause, insertion)));
  }
  write.stopIfRefused();

  for (const copy of copies) {
    copy.finish();
    // A literal is a list of values that the program may well use again, not a copy of the row.
    if (isPlainObject(copy.entity) && !copy.hasSnapshot) setSnapshot(copy.entity, undefined);
  }
  if (callsListeners) await tell("AfterInsert");
  return mergeResults(results);
}

async function insertBatch(write: Write, statement: Statement, insertions: Insertion[]): Promise<InsertResult[]> {
  const { table, metadata } = statement.model;
  const proposals = insertions.map(({ proposal }) => proposal);
  await write.check(proposals);
  if (write.isRefused) return [];
  await write.invariants.lockParents(proposals);

  // Without RETURNING, TypeORM guesses the generated keys of several rows, and often wrongly.
  const guessesKeys =
    !table.driver.isReturningSqlSupported("insert") &&
    metadata.generatedColumns.some(({ generationStrategy }) => generationStrategy === "increment");
  const results: InsertResult[] = [];
  for (const group of batchesOf(insertions, guessesKeys ? 1 : insertions.length)) {
    results.push((await Insertion.send(statement, group))!);
  }
  await Insertion.readBack(write, insertions);
  await write.settle(proposals);
  return results;
}
