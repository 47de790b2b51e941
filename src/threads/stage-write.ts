import type { EntityManager } from "typeorm";
import { FUNCTION } from "../base/expectations";
import { quote } from "../base/message-text";
import { checkArgument } from "../base/option-checks";
import { reportError } from "../base/report-error";
import { Database } from "../database/internal";
import type { Connection } from "../database/internal";
import { nodeError, runningNode, stageEffect } from "../flows/internal";
import { currentContext, inContext } from "../rules/write-context";
import type { WriteContext } from "../rules/write-context";

/** Marks the savers that commit staged writes. */
export const COMMITS_WRITES = Symbol("commits staged writes");

interface StagedWrite {
  readonly write: (manager: EntityManager) => unknown;
  readonly context: WriteContext;
  readonly nodeName: string | undefined;
}

/** An effect of this package's own. It is made after the lease has been checked, so with the thread locked. */
export class OwnWrite {
  constructor(readonly make: (connection: Connection) => Promise<void>) {}
}

export async function makeOwnWrites(connection: Connection, effects: readonly unknown[] = []): Promise<void> {
  for (const effect of effects) if (effect instanceof OwnWrite) await effect.make(connection);
}

/**
 * Stages a write of the running node. It commits exactly once, in one transaction with the node's result, and is
 * dropped if the attempt fails or is interrupted. It may be called in a transaction that is then rolled back, so it
 * must only write to the database.
 *
 * Staged writes run in their order and before the subject's transition, so its rules see them. In a `StateGraph` it
 * throws without `threads.saver`, and under `durability: "exit"`. A graph that a node calls commits its own steps. A
 * staged write or a hook that cancels or deletes its own thread fails the step, so do that after the commit.
 *
 * @example
 * ```ts
 * stageWrite((manager) => manager.insert("Shipment", { orderId: order.id }));
 * ```
 */
export function stageWrite(write: (manager: EntityManager) => unknown): void {
  checkArgument("write", write, { ...FUNCTION, text: "a function of an EntityManager" }, "stageWrite needs");
  const staged: StagedWrite = { write, context: currentContext(), nodeName: runningNode()?.name };
  stageEffect("stageWrite", staged, (saver) => COMMITS_WRITES in saver);
}

/** Makes a task's staged writes, in their order, inside the caller's transaction. */
export async function makeStagedWrites(connection: Connection, effects: readonly unknown[] = []): Promise<void> {
  const staged = effects.filter((effect) => !(effect instanceof OwnWrite)) as StagedWrite[];
  if (staged.length === 0) return;
  const { onStagingError } = Database.of(connection.dataSource, "stageWrite");
  const run = async (managerOf: () => EntityManager, begin: (culprit: () => string) => void): Promise<void> => {
    for (const { write, context, nodeName } of staged) {
      begin(() => `A staged write of the node ${quote(nodeName)}`);
      try {
        await inContext(context, () => write(managerOf()));
      } catch (error) {
        throw nodeError(nodeName!, connection.asConflict(error));
      }
    }
  };
  await connection.lend(run, { report: (error) => void reportError(error, onStagingError) });
}
