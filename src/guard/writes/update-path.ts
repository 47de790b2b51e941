import { describeWrite, restrict, selectorOf, sending, withValues } from "../../database/internal";
import type { Builder } from "../../database/internal";

import type { Row } from "../tables/guarded-table";
import { withMatchedRows } from "../tables/matched-rows";
import type { MatchedRows } from "../tables/matched-rows";
import { AddedToRows } from "./added-to-rows";
import { addToUpdate, stampSomeRows } from "./added-values";
import { detachValues, givenAssignments, updateAssignments } from "./assignments";
import type { Assignments } from "./assignments";
import { plainUpdate } from "./plain-update";
import { NOTHING, Proposal } from "./proposal";
import { writeRows } from "./row-write";
import type { Save } from "./save";
import { deleteUnlocked } from "./secured-delete";
import type { Statement } from "./statement";
import type { Write } from "./write";

/**
 * Every UPDATE and DELETE: lock the rows, check them, write exactly those, and check again whatever only the database
 * could tell. A soft delete and a restore are updates.
 */
export async function updateOrDelete(write: Write, statement: Statement, save?: Save): Promise<unknown> {
  const { builder, model, facts } = statement;
  const { callsListeners, values } = facts;
  if (callsListeners) await write.tell("Before", statement);
  // Listeners may keep the object that they were shown.
  if (values && callsListeners) withValues(builder, detachValues(model.metadata, values));
  const kind = facts.operation === "delete" ? "delete" : undefined;
  const assignments = kind ? NOTHING : updateAssignments(builder, model.metadata);
  const propose = (row: Row): Proposal => {
    const copy = save?.copyOf(row, assignments);
    const completes = save?.pendingKeysOf(copy);
    const proposal = new Proposal(row.model, row, assignments, { context: write.context, kind, copy, completes });
    if (save?.completesInsert(copy, row.model, assignments)) proposal.violations = [];
    return proposal;
  };

  const locked = save?.lockedRowOf(statement);
  const result = await (locked
    ? writeOne(write, statement, assignments, propose(locked))
    : writeMatched(write, statement, assignments, propose));
  if (callsListeners) await write.tell("After", statement);
  return result;
}

/** `save()` has locked and read its row already, and its statement names that row alone. */
async function writeOne(
  write: Write,
  statement: Statement,
  assignments: Assignments,
  proposal: Proposal,
): Promise<unknown> {
  const { builder, model, facts } = statement;
  let result: unknown;
  await writeRows(write, [proposal], {
    async send() {
      let all = assignments;
      const { unsent } = proposal;
      if (unsent.size > 0 && addToUpdate(builder, model, unsent)) {
        all = new Map([...assignments, ...givenAssignments(model.shape, model.shape.withValues({}, unsent))]);
        proposal.noteSent();
      }
      const plain = facts.operation === "update" && plainUpdate(model, all, proposal.before!.key);
      result = await (plain ? statement.run(sending(builder, plain)) : statement.send(builder));
      return isShort(result, 1);
    },
  });
  return result;
}

async function writeMatched(
  write: Write,
  statement: Statement,
  assignments: Assignments,
  propose: (row: Row) => Proposal,
): Promise<unknown> {
  const { builder, model } = statement;
  const { table } = model;
  const selector = selectorOf(withOwnValues(statement));
  const isDelete = statement.facts.operation === "delete";
  const identifying = [...table.key.columns, table.metadata.discriminatorColumn];
  const mayRename = identifying.some((column) => column && assignments.has(column.databaseName));
  await write.invariants.lockParentsOf(table, selector);
  const { select, dialect } = write.connection;
  const access = isDelete && (await dialect.securedDeletes?.ask(select, table.path));
  if (access && access.isSecured) {
    // Whatever can be locked is, so that a rival's update is waited for and is no conflict.
    if (access.mayLock) await write.reader(table).readKeys(selector, true);
    return deleteUnlocked(write, statement, selector, dialect.securedDeletes!, propose);
  }

  return withMatchedRows(write.reader(table), selector, async (rows: MatchedRows) => {
    let held: Proposal[] = [];
    const added = new AddedToRows(rows.isSpooled);
    for await (const batch of rows.batches()) {
      held = batch.map(propose);
      await write.check(held);
      added.note(held);
      if (rows.isSpooled) write.warn(held.filter(({ isPlain }) => isPlain));
      if (!write.isRefused) await write.invariants.lockParents(held);
    }
    write.stopIfRefused();

    const addsToAll = added.shared?.size ? addToUpdate(builder, model, added.shared) : false;
    if (!addsToAll && !rows.isSpooled) stampSomeRows(builder, model, held, (column) => assignments.has(column));
    // MariaDB would scan the whole table for the spool's keys, and lock all of it, so there the condition stays too.
    const keepsOwn = rows.isSpooled && dialect.locksGaps;
    restrict(builder, (bind) => (keepsOwn ? `(${selector.source}) AND ` : "") + rows.condition(bind));
    const result = await statement.send(builder);

    for await (const batch of rows.batches()) {
      const proposals = rows.isSpooled ? batch.map((row) => judgedAlready(added.restore(write, propose(row)))) : held;
      if (addsToAll) for (const proposal of proposals) proposal.noteSent();
      if (!isDelete) await write.observe(proposals, keepsOwn || mayRename || isShort(result, held.length));
      await write.settle(proposals);
    }
    write.stopIfRefused();
    return result;
  });
}

/** Finding a statement's condition builds all of it, and a transformer may change the value that it is given. */
function withOwnValues({ builder, model: { metadata } }: Statement): Builder {
  const { values } = describeWrite(builder);
  if (!values || !metadata.columns.some(({ transformer }) => transformer)) return builder;
  return withValues(builder.clone(), detachValues(metadata, values));
}

/** A trigger may skip a row. */
function isShort(result: unknown, expected: number): boolean {
  return ((result as { affected?: number }).affected ?? expected) < expected;
}

/** The first pass over a spool has judged every row with plain values, and nothing of it is kept in memory. */
function judgedAlready(proposal: Proposal): Proposal {
  if (proposal.isPlain) proposal.violations = [];
  return proposal;
}
