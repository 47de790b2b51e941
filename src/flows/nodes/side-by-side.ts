import { currentScope, inScope } from "./task-scope";

/**
 * Runs the parts of a node's work at once, such as tool calls, so that each keeps its own questions and subgraphs.
 * Every part gets to ask its question before the node is interrupted.
 */
export async function sideBySide<Item, Result>(
  items: readonly Item[],
  work: (item: Item) => Promise<Result>,
): Promise<Result[]> {
  const scope = currentScope();
  const running = items.map(async (item, index) => {
    if (!scope) return work(item);
    const callPath = `${scope.callPath}${scope.callPath && "."}${index}`;
    return inScope({ attempt: scope.attempt, callPath }, () => work(item));
  });
  return (await Promise.allSettled(running)).map((settled) => {
    if (settled.status === "rejected") throw settled.reason;
    return settled.value;
  });
}
