import { uniqueId } from "../unique-id";
import { copyForTask } from "../values/copy-value";
import { Attempt } from "./attempt";
import type { Flow, FlowNode } from "./flow";
import { Halt } from "./halt";
import { emptyPosition } from "./position";
import { SubgraphResult } from "./read-result";
import type { Run } from "./run";
import type { RunOptions } from "./run-options";
import { nodeError } from "./run-task";
import { Session } from "./session";
import { Task } from "./task";
import { holdScopes, inScope, releaseScopes } from "./task-scope";

/** Calls one node by itself, and gives what it returns. No reducer, router, retry or saver is involved. */
export async function invokeNode(flow: Flow, node: FlowNode, input: unknown, options: RunOptions): Promise<unknown> {
  const halt = new Halt();
  halt.follow(options.signal);
  const run: Run = {
    flow,
    session: new Session(undefined, true),
    options,
    namespace: "",
    parents: {},
    halt,
    recorder: undefined,
    reporter: undefined,
    newId: uniqueId,
  };
  const attempt = new Attempt(
    run,
    { ...emptyPosition(flow), step: 0 },
    new Task(flow, { name: node.name }, uniqueId()),
    halt,
    false,
  );
  const { action } = node;
  holdScopes();
  try {
    const returned = await inScope({ attempt, lane: "" }, () => action(copyForTask(input), attempt.config));
    if (attempt.questions) throw attempt.pause(attempt.questions);
    return returned instanceof SubgraphResult ? copyForTask(returned.output) : returned;
  } catch (error) {
    if (attempt.commands) return attempt.commands.length === 1 ? attempt.commands[0] : attempt.commands;
    throw nodeError(node.name, error);
  } finally {
    attempt.ended = true;
    halt.dispose();
    releaseScopes();
  }
}
