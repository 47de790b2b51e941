import type { InsertResult, ObjectLiteral } from "typeorm";
import { batchesOf } from "../../base/batches";
import { columnsInsertedBy, conflictClauseOf } from "../../database/internal";
import type { ConflictClause } from "../../database/internal";
import { isPlainObject } from "../../rules/plain-value";
import { EntityCopy, undoing } from "../tracking/entity-copy";
import { insertAssignments } from "./assignments";
import { buildAndDeliver } from "./built-insert";
import { InsertAttempts, Refused, RowByRow } from "./insert-attempts";
import { InsertStamps } from "./insert-stamps";
import { settleStored, settleUnlisted } from "./inserted-rows";
import type { Insertion } from "./insertion";
import type { Save } from "./save";
import { sendUnchecked } from "./statement";
import type { Statement } from "./statement";
import type { Write } from "./write";

/** Every INSERT: check its rows, write them, read them back for their keys and defaults, and record them. */
export async function insertRows(write: Write, statement: Statement, save?: Save): Promise<unknown> {
  const { builder, model, facts } = statement;
  const { metadata, shape } = model;
  const { connection } = write;
  const { values: valuesSet, callsListeners } = facts;
  const clause = conflictClauseOf(builder, metadata);
  if (typeof clause === "string") {
    return sendUnchecked(write, statement, clause, "Use upsert(), or orUpdate() with lists of columns");
  }
  const { writes } = connection;
  const hasOwnTransaction = !save && !facts.opensTransaction && connection.depth === 1;
  const finish = (results: readonly (InsertResult | undefined)[]): InsertResult => {
    write.stopIfRefused();
    const result = mergeResults(results as InsertResult[]);
    if (hasOwnTransaction) connection.dialect.hideTransaction?.(result.raw);
    return result;
  };
  if (facts.isFromSelect) return finish([await insertWhole(write, statement, clause, undefined, hasOwnTransaction)]);
  const given = (typeof valuesSet === "object" ? [valuesSet ?? []].flat() : []) as ObjectLiteral[];
  if (given.length === 0) return statement.send(builder);

  // TypeORM puts generated values on the objects that it is given. A save sees to its own entities.
  const copies = save
    ? []
    : given.map((values, at) => new EntityCopy(values, shape, Array.isArray(valuesSet) ? [at] : []));
  for (const copy of copies) copy.isLiteral = isPlainObject(copy.entity) && !copy.hasSnapshot;
  write.watchOnlyIfReporting(copies);
  connection.log.add(undoing(copies));
  if (callsListeners) await write.tell("Before", statement);

  const inserted = columnsInsertedBy(builder);
  const stamps = new InsertStamps(write, model, inserted, clause);
  const insertions = given.map((values, at) => {
    const assignments = insertAssignments(shape, values, inserted);
    const copy = save ? save.copyOfNew(model, values, assignments) : copies[at];
    return stamps.insertionOf(values, assignments, copy);
  });
  const mayRestart = hasOwnTransaction && connection.writes === writes;
  const result = finish(await stamps.whileSending(insertInBatches(write, statement, clause, insertions, mayRestart)));

  for (const copy of copies) copy.finish();
  write.core.automatic.followCopies(write, copies);
  if (callsListeners) await write.tell("After", statement);
  return result;
}

async function insertInBatches(
  write: Write,
  statement: Statement,
  clause: ConflictClause | undefined,
  insertions: readonly Insertion[],
  mayRestart: boolean,
): Promise<(InsertResult | undefined)[]> {
  const { model } = statement;
  const { parameterLimit, rowLimit = Infinity } = write.connection.dialect.inserts;
  const fitting = Math.min(
    rowLimit,
    Math.floor((parameterLimit - 1) / (model.metadata.columns.length + 2 * model.stamps.length)),
  );
  const batches = [...batchesOf(insertions, write.isReporting(model) ? Infinity : fitting)];
  const results: (InsertResult | undefined)[] = [];
  for (const batch of batches) {
    try {
      results.push(await insertWhole(write, statement, clause, batch, mayRestart && batches.length === 1));
    } catch (error) {
      if (!(error instanceof RowByRow)) throw error;
      for (const insertion of batch) results.push(await insertWhole(write, statement, clause, [insertion], false));
    }
  }
  return results;
}

/** Sends one statement. Gives `undefined` if the write is refused before it. */
async function insertWhole(
  write: Write,
  statement: Statement,
  clause: ConflictClause | undefined,
  insertions: readonly Insertion[] | undefined,
  mayRestart: boolean,
): Promise<InsertResult | undefined> {
  const attempts = new InsertAttempts(write, statement.model, clause, mayRestart);
  try {
    if (insertions && !clause) await attempts.checkFirst(insertions);
    return await buildAndDeliver(
      write,
      statement,
      insertions,
      (insert) => attempts.deliver(insert),
      async ({ stored, repeated, unlisted }) => {
        for (const rows of [stored, ...repeated]) await settleStored(write, rows);
        await settleUnlisted(write, statement.model, unlisted);
      },
    );
  } catch (error) {
    if (error instanceof Refused) return undefined;
    throw error;
  }
}

/** One result for an INSERT that was sent as several statements. */
function mergeResults(results: readonly InsertResult[]): InsertResult {
  const last = results.at(-1)!;
  if (results.length === 1) return last;
  const raws = results.map(({ raw }): unknown => raw);
  last.identifiers = results.flatMap(({ identifiers }) => identifiers);
  last.generatedMaps = results.flatMap(({ generatedMaps }) => generatedMaps);
  if (raws.every(Array.isArray)) last.raw = raws.flat();
  else if (typeof raws[0] === "object") {
    const headers = raws as { affectedRows: number }[];
    last.raw = Object.assign(headers[0]!, { affectedRows: headers.reduce((sum, one) => sum + one.affectedRows, 0) });
  }
  return last;
}
