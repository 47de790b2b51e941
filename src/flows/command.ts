import type { Send } from "./send";

export interface CommandFields<Resume, Update, Node extends string> {
  /** Writes to the state, as an object or as `[key, value]` pairs. */
  update?: Update | readonly (readonly [string, unknown])[] | undefined;
  /** What runs next, besides what the node's edges lead to. */
  goto?: Node | Send<Node> | readonly (Node | Send<Node>)[] | undefined;
  /** As a run's input: the answer to the one open question, or answers by their question's id. */
  resume?: Resume | undefined;
  /** `Command.PARENT` ends this subgraph, and applies the command to the graph that called it. */
  graph?: string | undefined;
}

/** A node's result that also says where to go, or a run's input that answers, edits or redirects a thread. */
export class Command<Resume = unknown, Update = Record<string, never>, Node extends string = string> {
  static readonly PARENT = "__parent__";

  readonly update: CommandFields<Resume, Update, Node>["update"];
  readonly goto: CommandFields<Resume, Update, Node>["goto"];
  readonly resume: Resume | undefined;
  readonly graph: string | undefined;

  constructor(fields: CommandFields<Resume, Update, Node>) {
    this.update = fields?.update;
    this.goto = fields?.goto;
    this.resume = fields?.resume;
    this.graph = fields?.graph;
  }
}
