import { SubgraphResult } from "../results/read-result";
import type { Flow, FlowNode } from "../running/flow";
import { rootContext } from "../running/run";
import type { RunOptions } from "../running/run-options";
import { taskNamespace } from "../subgraphs/namespace";
import { uniqueId } from "../unique-id";
import { copyForTask } from "../values/copy-value";
import { Attempt } from "./attempt";
import { Halt } from "./halt";
import { nodeError } from "./run-node";
import { Session } from "./session";
import { asRootRun, inScope } from "./task-scope";

/** Calls one node by itself, and gives what it returns. No reducer, router, retry or saver is involved. */
export function invokeNode(flow: Flow, node: FlowNode, input: unknown, options: RunOptions): Promise<unknown> {
  const { name, metadata, action } = node;
  const id = uniqueId();
  const namespace = taskNamespace("", name, id);
  const task = { id, name, namespace, checkpointId: "", step: 1, isRepeated: false, metadata };
  const attempt = new Attempt(rootContext(new Session(undefined, true), options, flow), task, new Halt(options.signal));
  return asRootRun(attempt.halt, async () => {
    try {
      const returned = await inScope({ attempt, callPath: "" }, () =>
        attempt.withConfig((own) => action(own, attempt.config), (attempt.input = copyForTask(input))),
      );
      if (attempt.questions) throw attempt.pause(attempt.questions);
      return returned instanceof SubgraphResult ? copyForTask(returned.output) : returned;
    } catch (error) {
      if (attempt.commands) return attempt.commands.length === 1 ? attempt.commands[0] : attempt.commands;
      throw nodeError(name, error);
    } finally {
      attempt.ended = true;
    }
  });
}
