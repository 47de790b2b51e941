import { namespaceKey } from "./checkpoint-table";
import type { CheckpointTable, Place } from "./checkpoint-table";
import { escapeText } from "./stored-text";
import { writeValue } from "./stored-value";
import type { CheckpointRow } from "./thread-entities";

type NewCheckpoint = Pick<CheckpointRow, "id" | "sequence" | "chain" | "state" | "metadata" | "record"> & {
  readonly parentId: string | undefined;
};

/** A new checkpoint's columns, ready to bind. */
export function checkpointValues(
  { table }: CheckpointTable,
  { threadId, namespace }: Place,
  { id, parentId, sequence, chain, state, metadata, record }: NewCheckpoint,
): { [Name in keyof CheckpointRow]?: unknown } {
  const now = table.toStored("createdAt", new Date());
  return {
    threadId: escapeText(threadId),
    namespaceKey: namespaceKey(namespace),
    sequence,
    id: escapeText(id),
    parentId: parentId === undefined ? null : escapeText(parentId),
    namespace: escapeText(namespace),
    chain,
    state: state === null ? null : escapeText(state),
    metadata: writeValue("metadata", metadata),
    record,
    createdAt: now,
    updatedAt: now,
  };
}
