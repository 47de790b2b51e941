import { batchesOf } from "../../base/batches";
import type { GuardedModel, Row } from "../tables/guarded-table";
import type { Key } from "../tables/table-key";
import { UNKNOWN } from "./assignments";
import { encodeKey } from "./key-code";
import { Proposal } from "./proposal";
import type { Write } from "./write";

/** Reads new rows in the order of their keys. Only the database knows their defaults for sure. */
export async function readNewRows(
  write: Write,
  model: GuardedModel,
  keys: readonly Key[],
  lock = false,
): Promise<Row[]> {
  const reader = write.reader(model.table);
  const rows: Row[] = [];
  for (const batch of batchesOf(keys)) {
    // A plain read sees the transaction's own rows, and takes no gap locks. By a range it would, if serializable.
    const selector =
      lock || write.connection.dialect.locksGaps
        ? reader.byKeys(batch)
        : reader.where((bind) => model.table.key.amongOrBetween(batch, bind));
    const found = await reader.read(selector, lock);
    if (
      found.length === batch.length &&
      found.every(({ key }, at) => key.every((part, of) => part === batch[at]![of]))
    ) {
      rows.push(...found);
      continue;
    }
    const read = new Map(found.map((row) => [encodeKey(row.key), row]));
    for (const key of batch) {
      // The database may spell a key otherwise than it was given.
      const row = read.get(encodeKey(key)) ?? (await reader.read(reader.byKeys([key]), lock))[0];
      if (row) rows.push(row);
      else refuseLostKey(write, model);
    }
  }
  return rows;
}

export function refuseLostKey(write: Write, model: GuardedModel): void {
  write.refuseUnchecked(model, "the new row's key cannot be learnt", "Give the key as a plain value");
}

/** Checks and records new rows that came from no values of the caller's, as those of a SELECT. */
export async function settleUnlisted(write: Write, model: GuardedModel, keys: readonly Key[]): Promise<void> {
  for (const batch of batchesOf(keys)) {
    const rows = await readNewRows(write, model, batch);
    await settleStored(write, new Map(rows.map((row) => [asStored(write, row), row])));
  }
}

/** Gives each proposal the row that it has led to, checks what is unchecked still, and records it. */
export async function settleStored(write: Write, stored: ReadonlyMap<Proposal, Row>): Promise<void> {
  for (const [proposal, row] of stored) proposal.readStored(row);
  for (const batch of batchesOf([...stored.keys()])) await write.settle(batch);
}

/** The proposal for a new row that the rules can see only as it is stored. */
export function asStored({ context }: Write, { model, values }: Row): Proposal {
  const assignments = model.shape.members
    .flatMap(({ columns }) => columns)
    .map(
      ({ databaseName: name, isPrimary }) =>
        [name, isPrimary ? model.shape.columnValue(values, name) : UNKNOWN] as const,
    );
  return new Proposal(model, undefined, new Map(assignments), { context });
}
