const nodes = new WeakMap<object, string>();

/** Notes which node an error has failed, and leaves the error as it is. A graph overwrites its subgraph's note. */
export function blameNode(error: unknown, nodeName: string): void {
  if (typeof error === "object" && error !== null) nodes.set(error, nodeName);
}

export const failedNodeOf = (error: unknown): string | undefined => nodes.get(error as object);
