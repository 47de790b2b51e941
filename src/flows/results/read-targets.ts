import { isRecord } from "../../base/option-checks";
import { END } from "../constants";
import { UnknownNodeError } from "../flow-errors";
import type { Flow, Router } from "../running/flow";
import type { PlannedTask } from "../savers/checkpoint";
import { sharedCopier } from "../values/copy-value";
import type { Source } from "./read-update";

/** Turns what a `goto` or a router names into tasks. */
export class TargetReader {
  readonly tasks: PlannedTask[] = [];
  private copy: ReturnType<typeof sharedCopier> | undefined;

  constructor(private readonly flow: Flow) {}

  /** `targets` is a name, a `Send` or its plain form, or a list of them. */
  read(targets: unknown, source: Source, router?: Router): void {
    const by = router && [router.from];
    for (const target of Array.isArray(targets) ? (targets as unknown[]) : [targets]) {
      if (isRecord(target) && "node" in target && "args" in target) {
        const name = this.known(target.node, source);
        const input = { args: (this.copy ??= sharedCopier())(target.args, name) };
        this.tasks.push(by ? { name, input, by } : { name, input });
        continue;
      }
      const chosen = router?.paths ? this.choose(router, target, source) : target;
      if (chosen === END) continue;
      const name = this.known(chosen, source);
      this.tasks.push(by ? { name, by } : { name });
    }
  }

  private choose(router: Router, answer: unknown, source: Source): string {
    const { graph } = this.flow;
    const name =
      graph.choose(router.from, router, String(answer))[0] ?? graph.choose(router.from, router, "default")[0];
    if (name !== undefined) return name;
    throw new UnknownNodeError(answer, source(), graph.answersAt(router.from, router));
  }

  private known(name: unknown, source: Source): string {
    if (this.flow.nodes.has(name as string)) return name as string;
    throw new UnknownNodeError(name, source(), [...this.flow.nodes.keys()]);
  }
}
