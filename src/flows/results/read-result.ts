import { quote } from "../../base/message-text";
import { isRecord } from "../../base/option-checks";
import { Command } from "../command";
import { InvalidUpdateError } from "../flow-errors";
import type { Flow } from "../running/flow";
import type { TaskResult } from "../running/task";
import { Send } from "../send";
import type { Write } from "../state/state";
import { isPlainObject, type PlainObject } from "../values/plain-object";
import { TargetReader } from "./read-targets";
import { isUpdate, readUpdate } from "./read-update";

const NOWHERE: TaskResult["next"] = [];

/** What a subgraph that is a node gives its parent. */
export class SubgraphResult {
  constructor(
    readonly writes: readonly Write[],
    readonly output: PlainObject,
  ) {}
}

const isControl = (value: unknown): boolean => value instanceof Command || value instanceof Send;

/** Checks what a node returned, and splits it into writes and targets. */
export function readResult(flow: Flow, name: string, returned: unknown): TaskResult {
  const source = (): string => `The update of node ${quote(name)}`;
  if (isPlainObject(returned)) return { writes: readUpdate(flow, returned, source), next: NOWHERE };
  if (returned instanceof SubgraphResult) {
    return { writes: readUpdate(flow, returned.writes, source), next: NOWHERE, shown: returned.output };
  }
  const isList = Array.isArray(returned) && (returned.length === 0 || returned.some(isControl));
  const writes: Write[] = [];
  let targets: TargetReader | undefined;
  let handoff: Command[] | undefined;
  for (const part of isList ? (returned as unknown[]) : [returned]) {
    if (part instanceof Send) {
      (targets ??= new TargetReader(flow)).read(part, () => `A Send from node ${quote(name)}`);
    } else if (part instanceof Command) {
      const { update, goto, graph, resume } = part as Command;
      if (resume !== undefined)
        throw new InvalidUpdateError(
          `Node ${quote(name)} returned a Command with resume, which only a run's input may have`,
        );
      if (graph === Command.PARENT) (handoff ??= []).push(new Command({ update, goto }));
      else if (graph !== undefined)
        throw new InvalidUpdateError(`A Command's graph can only be Command.PARENT, not ${quote(graph)}`);
      else {
        readUpdate(flow, update, source, writes);
        if (goto !== undefined)
          (targets ??= new TargetReader(flow)).read(goto, () => `The goto of node ${quote(name)}`);
      }
    } else if (part === undefined || part === null || flow.schema.root || isUpdate(flow, part))
      readUpdate(flow, part, source, writes);
    else if (!part && flow.langChain) continue;
    else {
      const shown = isRecord(part) ? `an instance of ${quote(part.constructor?.name)}` : quote(part);
      throw new InvalidUpdateError(
        `Node ${quote(name)} returned ${shown}. Return an object of state keys, a Command, Sends, or nothing`,
      );
    }
  }
  return { writes, next: targets?.tasks ?? NOWHERE, handoff };
}
