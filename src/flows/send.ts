/** Runs a node in the next step with an input of its own. A router or a node returns any number of them. */
export class Send<Node extends string = string, Args = unknown> {
  readonly node: Node;
  /** What the node is given in place of the state. */
  readonly args: Args;

  constructor(node: Node, args: Args) {
    this.node = node;
    this.args = args;
  }
}
