import { START } from "../constants";
import { runCoroutine } from "../../base/coroutine";
import { nodeConfig } from "../nodes/node-config";
import { nodeError } from "../nodes/run-node";
import { followRouters } from "../results/follow-routers";
import { advance, journalled, Planner } from "../running/advance";
import { branchOff } from "../running/begin";
import type { Flow, FlowNode } from "../running/flow";
import { resultsSoFar, type Position } from "../running/position";
import type { Run } from "../running/run";
import type { Task, TaskResult } from "../running/task";
import type { State } from "../state/state";
import { uniqueId } from "../unique-id";
import { sameValue } from "../values/same-value";

/** An update, and the node that it counts as. */
interface Act {
  readonly node: FlowNode | undefined;
  readonly result: TaskResult;
}

/** The node whose update this counts as. Unless one is named, that is the last to have run, if that is plain. */
export function actingNode(
  flow: Flow,
  from: Position,
  asNode: string | undefined,
  isNew: boolean,
): FlowNode | undefined {
  if (asNode !== undefined || isNew) return flow.storedNames.get(asNode ?? START);
  const isPlain = from.ran.length === 1 && !from.tasks.some((task) => task.result);
  return isPlain ? flow.storedNames.get(from.ran[0]!) : undefined;
}

async function routed(run: Run, from: Position, state: State, { node, result }: Act, alone: boolean): Promise<Act> {
  if (!node || node.routers.length === 0) return { node, result };
  const { name, metadata } = node;
  const config = nodeConfig(
    run,
    { name, metadata, id: uniqueId(), step: from.step + 1, namespace: "", checkpointId: from.id },
    run.halt,
  );
  try {
    return {
      node,
      result: await runCoroutine(
        followRouters(run.flow, node, state, result, alone, (route, view) => route(view, config)),
      ),
    };
  } catch (error) {
    throw nodeError(name, error);
  }
}

/** The position after updates that count as one step. `ends` leaves nothing due. */
export async function amended(run: Run, from: Position, given: readonly Act[], ends: boolean): Promise<Position> {
  const { flow } = run;
  // Finished tasks' writes go in first, so that the update wins. It also settles a key that they cannot agree on.
  const writes = given.flatMap(({ result }) => result.writes);
  const written = new Set(writes.map(([key]) => key));
  const before = from.state.apply(resultsSoFar(from), false, (key) => ends || written.has(key));
  const acts: Act[] = [];
  for (const act of given) acts.push(await routed(run, from, before, act, given.length === 1));
  const state = before.apply(
    acts.map(({ result }) => result),
    acts[0]!.node !== undefined,
  );
  const base = { ...from, state, journal: journalled(flow, from, writes) };
  if (ends) return { ...branchOff(flow, base, "update", []), joins: undefined, ran: [] };

  // A node that ran last and has only led back to itself is asked again where it leads.
  const loopsBack = ({ name, plan, questions, error }: Task): boolean =>
    !questions && !error && from.ran.includes(name) && plan.by?.every((source) => source === name) === true;
  const dueNodes = new Set(from.tasks.flatMap((task) => ((task.result ?? loopsBack(task)) ? [] : task.node)));
  const isDue = ({ node }: Act): boolean => node !== undefined && dueNodes.has(node);
  const followed = new Set<FlowNode | undefined>();
  const tasks = from.tasks.map((task) => {
    const own = acts.filter((act) => act.node === task.node && isDue(act));
    if (!task.result && own.length === 0) return task;
    // Of several tasks of one node, the first takes where the update leads.
    const isFirst = !task.result && followed.size < followed.add(task.node).size;
    return task.carriedOver(flow, {
      writes: [],
      next: task.result?.next ?? (isFirst ? own.flatMap(({ result }) => result.next) : []),
    });
  });
  const others = acts.filter((act) => !isDue(act) && (act.node ?? act.result.next.length > 0));
  if (others.length > 0) return rerouted(flow, { ...base, tasks }, others);
  if (tasks.length === 0 || tasks.some((task) => !task.result)) return branchOff(flow, base, "update", tasks);
  return { ...advance(flow, { ...base, tasks }, uniqueId(), flow.maxTasks), source: "update", state };
}

/**
 * Plans anew what follows nodes that are not due. If they ran last, only what their own edges led to is replaced;
 * otherwise the thread moves to after them. What a `goto` or a join led to stays either way.
 */
function rerouted(flow: Flow, base: Position, acts: readonly Act[]): Position {
  const nodes = acts.flatMap(({ node }) => node ?? []);
  const ranLast = nodes.every(({ name }) => base.ran.includes(name));
  const isOwn = (name: string): boolean => nodes.some((node) => name === node.name || node.formerly.includes(name));
  const stays = ({ plan: { by }, result }: Task): boolean =>
    !by || result !== undefined || (ranLast && !by.every(isOwn));

  const planner = new Planner(flow.deferred, base.joins);
  for (const { node, result } of acts) {
    if (node && !ranLast) planner.follow(node, result.next);
    else planner.add([...result.next, ...(node?.next ?? [])]);
  }
  planner.openJoins(base.tasks.some((task) => stays(task) && !task.isSend && !flow.deferred.has(task.name)));
  const waitsAgain = ({ name, isSend, result }: Task): boolean =>
    !isSend &&
    !result &&
    planner.joins !== undefined &&
    planner.joins.some(({ to, from }) => to === name && from.length === 0);

  // A task that is planned again stays the same task, with its questions and its subgraph's progress.
  const unmatched = new Set(base.tasks);
  const added = planner.tasks().filter((plan) => {
    for (const task of unmatched) {
      if (task.name === plan.name && sameValue(task.plan.input, plan.input)) return !unmatched.delete(task);
    }
    return true;
  });
  const kept = base.tasks.filter((task) => !unmatched.has(task) || (stays(task) && !waitsAgain(task)));
  const position = branchOff(flow, base, "update", [...kept, ...added]);
  return { ...position, joins: planner.joins, ran: ranLast ? base.ran : [...new Set(nodes.map(({ name }) => name))] };
}
