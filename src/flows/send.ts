import { warnOnce } from "./warn-once";

const warned = new Set<string>();

/**
 * Runs a node in the next step with an input of its own. A router or a node returns any number of them.
 *
 * @example
 * ```ts
 * const fanOut = ({ urls }: { urls: string[] }) => urls.map((url) => new Send("fetch", { url }));
 * ```
 */
export class Send<Node extends string = string, Args = unknown> {
  readonly node: Node;
  /** What the node is given in place of the state. */
  readonly args: Args;

  constructor(node: Node, args: Args);
  constructor(node: Node, args: Args, options?: { timeout?: unknown }) {
    this.node = node;
    this.args = args;
    if (options?.timeout !== undefined)
      warnOnce(warned, "ignored_option", "A Send's option 'timeout' has no effect. Give it to addNode.");
  }
}
