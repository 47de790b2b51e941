import { END } from "../constants";
import { UnknownNodeError } from "../errors/unknown-node-error";
import type { PlannedTask } from "../savers/checkpoint";
import { Send } from "../send";
import { admitTogether } from "../values/copy-value";
import type { Flow } from "./flow";
import type { Source } from "./read-update";

/** Turns what a `goto` or a router names into tasks. */
export class TargetReader {
  readonly tasks: PlannedTask[] = [];
  private readonly flow: Flow;
  private admit: ReturnType<typeof admitTogether> | undefined;

  constructor(flow: Flow) {
    this.flow = flow;
  }

  /** `targets` is a name, a `Send`, or a list of them. */
  read(targets: unknown, source: Source, by?: readonly string[], paths?: ReadonlyMap<string, string>): void {
    for (const target of Array.isArray(targets) ? (targets as unknown[]) : [targets]) {
      if (target instanceof Send) {
        const name = this.known(target.node, source);
        const input = { args: (this.admit ??= admitTogether())(target.args, name) };
        this.tasks.push(by ? { name, input, by } : { name, input });
        continue;
      }
      const name = paths ? (paths.get(String(target)) ?? paths.get("default")) : target;
      if (paths && name === undefined) throw new UnknownNodeError(target, source(), [...paths.keys()]);
      if (name !== END)
        this.tasks.push(by ? { name: this.known(name, source), by } : { name: this.known(name, source) });
    }
  }

  private known(name: unknown, source: Source): string {
    if (this.flow.nodes.has(name as string)) return name as string;
    throw new UnknownNodeError(name, source(), [...this.flow.nodes.keys()]);
  }
}
