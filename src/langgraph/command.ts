import { Command as EngineCommand, Send as EngineSend } from "../flows/index";
import type { Unchecked } from "./unchecked";

export type Send<Node extends string = string, Args = Unchecked> = EngineSend<Node, Args>;
/**
 * Runs a node in the next step with an input of its own.
 *
 * @example
 * ```ts
 * const fanOut = ({ urls }: { urls: string[] }) => urls.map((url) => new Send("fetch", { url }));
 * ```
 */
export const Send = EngineSend;

type Target<Node extends string> = Node | { node: Node; args: Unchecked };

export interface CommandParams<Resume = unknown, Update = Record<string, unknown>, Nodes extends string = string> {
  resume?: Resume;
  graph?: string;
  update?: Update | [string, unknown][];
  goto?: Target<Nodes> | Target<Nodes>[];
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
export class Command<
  Resume = unknown,
  Update = Record<string, unknown>,
  Nodes extends string = string,
> extends EngineCommand<Resume, Update, Nodes> {
  declare readonly update: Update | [string, unknown][] | undefined;

  /** As in LangGraph.js, `goto` is read back as a list. */
  constructor({ goto, ...fields }: CommandParams<Resume, Update, Nodes>) {
    super({ ...fields, goto: goto ? [goto].flat() : [] } as never);
  }
}

/**
 * Whether a value is a `Command`.
 *
 * @example
 * ```ts
 * const targetsOf = (result: unknown) => (isCommand(result) ? result.goto : []);
 * ```
 */
export function isCommand(value: unknown): value is Command {
  return value instanceof EngineCommand;
}
