import { checkOptions } from "../base/option-checks";
import type { Send } from "./send";

const FIELDS = ["update", "goto", "resume", "graph"];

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

/**
 * A node's result that also says where to go, or a run's input that answers, edits or redirects a thread.
 *
 * @example
 * ```ts
 * const approve = () => new Command({ update: { approved: true }, goto: "ship" });
 * const answer = new Command({ resume: "yes" });
 * ```
 */
export class Command<Resume = unknown, Update = object, Node extends string = string> {
  static readonly PARENT = "__parent__";

  readonly update: CommandFields<Resume, Update, Node>["update"];
  readonly goto: CommandFields<Resume, Update, Node>["goto"];
  readonly resume: Resume | undefined;
  readonly graph: string | undefined;

  /** The parent graph has keys and nodes of its own, so they are checked only when it runs. */
  constructor(fields: CommandFields<Resume, object, string> & { graph: string | undefined });
  constructor(fields: CommandFields<Resume, Update, Node> & { graph?: undefined });
  constructor(fields: CommandFields<Resume, Update, Node>) {
    checkOptions("Command", fields, FIELDS);
    this.update = fields.update;
    this.goto = fields.goto ?? undefined;
    this.resume = fields.resume;
    this.graph = fields.graph;
  }

  /** @internal Without it, a LangChain tool that returns a command would turn it into text. */
  get lc_direct_tool_output(): boolean {
    return true;
  }
}
