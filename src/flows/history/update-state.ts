import { InvalidArgumentError } from "../../base/invalid-argument-error";
import { quote } from "../../base/message-text";
import { checkOptions, isRecord } from "../../base/option-checks";
import { Command } from "../command";
import { END, START } from "../constants";
import { InvalidUpdateError, UnknownNodeError } from "../flow-errors";
import { Halt } from "../nodes/halt";
import { Session } from "../nodes/session";
import { readResult } from "../results/read-result";
import { readInput, readUpdate } from "../results/read-update";
import { leavingBranch } from "../running/abandoned";
import { beginWithInput, fork } from "../running/begin";
import { asClientsInput } from "../running/client-input";
import type { Flow } from "../running/flow";
import { emptyPosition, positionFrom, type Position } from "../running/position";
import { loadTuple } from "../running/recorder";
import { createRun, type Run } from "../running/run";
import type { Configurable, RunOptions } from "../running/run-options";
import type { TaskResult } from "../running/task";
import { withThreadLock } from "../running/with-thread-lock";
import { actingNode, amended } from "./amend";
import { findGraph } from "./find-graph";
import { withCheckpointMap } from "./state-snapshot";

const COPY = "__copy__";
const INPUT = "__input__";
const ALONE = [END, COPY, INPUT];

/** What `asNode` may be besides a node. */
export type Pseudonode = typeof START | typeof END | typeof COPY | typeof INPUT;

/** One write from outside a run. */
export interface StateUpdate {
  readonly values?: unknown;
  readonly asNode?: string | undefined;
}

/** An update that has been checked. */
interface Edit extends StateUpdate {
  readonly result: TaskResult;
}

function readEdit(flow: Flow, { values, asNode }: StateUpdate): Edit {
  if (asNode !== undefined && asNode !== START && !ALONE.includes(asNode) && !flow.nodes.has(asNode))
    throw new UnknownNodeError(asNode, "asNode", [...flow.nodes.keys()]);
  if (values instanceof Command && values.graph !== undefined)
    throw new InvalidUpdateError("updateState cannot take a Command for another graph. Give it that graph's config");
  if (values instanceof Command && asNode !== INPUT)
    return { values, asNode, result: readResult(flow, asNode ?? "updateState", values) };
  const writes = asClientsInput(() =>
    asNode === INPUT ? readInput(flow, values) : readUpdate(flow, values, () => "The update"),
  );
  return { values, asNode, result: { writes, next: [] } };
}

/** The edits of each checkpoint to make. A copy may bring a step of its own, as `[values, asNode]` pairs. */
function readSteps(flow: Flow, steps: readonly { readonly updates: readonly StateUpdate[] }[]): Edit[][] {
  const isStep = (step: unknown): boolean => isRecord(step) && Array.isArray(step.updates) && step.updates.length > 0;
  if (!Array.isArray(steps) || steps.length === 0 || !steps.every(isStep))
    throw new InvalidArgumentError(
      "supersteps",
      `bulkUpdateState needs a list of { updates: [{ values, asNode }] }, not ${quote(steps)}`,
    );
  return (steps as { updates: StateUpdate[] }[]).flatMap(({ updates }) => {
    for (const update of updates) checkOptions("bulkUpdateState", update, ["values", "asNode"]);
    if (updates.length > 1 && updates.some(({ asNode }) => asNode === undefined || ALONE.includes(asNode)))
      throw new InvalidUpdateError("Several updates in one step each need a node as asNode");
    const { values, asNode } = updates[0]!;
    if (asNode !== COPY) return [updates.map((update) => readEdit(flow, update))];
    const copy = [readEdit(flow, { asNode })];
    if (values === null || values === undefined || (Array.isArray(values) && values.length === 0)) return [copy];
    if (!Array.isArray(values) || !values.every((pair) => Array.isArray(pair) && pair.length === 2))
      throw new InvalidUpdateError(`A copy takes null or a list of [values, asNode], not ${quote(values)}`);
    return [
      copy,
      ...readSteps(flow, [
        { updates: (values as [unknown, string][]).map(([own, node]) => ({ values: own, asNode: node })) },
      ]),
    ];
  });
}

/** Writes to a thread from outside a run, with a new checkpoint for each step. Gives the config of the last. */
export async function updateState(
  root: Flow,
  options: RunOptions,
  supersteps: readonly { readonly updates: readonly StateUpdate[] }[],
): Promise<{ configurable: Configurable }> {
  const { store, flow, namespace } = findGraph(root, options, "updateState");
  if (!flow) {
    throw new InvalidArgumentError(
      "checkpoint_ns",
      `No subgraph is known at ${quote(namespace)}. Declare it with addNode(name, fn, { subgraphs: [graph] })`,
    );
  }
  const steps = readSteps(flow, supersteps);
  const halt = new Halt(options.signal);
  const session = new Session(store, false);

  const work = async (): Promise<{ position: Position; config: { configurable: Configurable } }> => {
    const id = options.configurable?.checkpoint_id ?? undefined;
    const head = await loadTuple(store, namespace);
    const tuple = id === undefined || id === head?.checkpoint.id ? head : await loadTuple(store, namespace, id);
    if (!tuple && namespace !== "")
      throw new InvalidArgumentError("checkpoint_ns", `The subgraph at ${quote(namespace)} has not run`);
    const parents = tuple?.metadata.parents ?? {};
    const own = { ...options, store: options.store ?? root.store, durability: undefined, debug: false };
    const run = createRun(
      flow,
      { session, options: own, namespace, parents, isStored: true, reporter: undefined },
      halt,
      undefined,
    );
    run.recorder!.startFrom(tuple);
    let position = tuple ? positionFrom(flow, tuple) : emptyPosition(flow);
    if (tuple !== head) position = { ...fork(flow, leavingBranch(position)), step: position.step };
    for (const [index, edits] of steps.entries()) {
      const isNew = !tuple && index === 0;
      position = edits[0]!.asNode === COPY ? await copy(run, position, isNew) : await edit(run, position, edits, isNew);
    }
    return { position, config: withCheckpointMap(run.recorder!.describe(position).config, parents) };
  };
  // A subgraph that has nothing left to do still has its parent to finish.
  const hasTasksLeft = ({ position }: { position: Position }): boolean => namespace !== "" || position.tasks.length > 0;
  const locked = withThreadLock({ flow: root, session, options, halt }, true, work, hasTasksLeft);
  return (await locked.finally(() => halt.dispose())).config;
}

async function edit(run: Run, from: Position, edits: readonly Edit[], isNew: boolean): Promise<Position> {
  const { values, asNode, result } = edits[0]!;
  if (asNode === INPUT) return (await beginWithInput(run, from, result.writes)).position;
  const changesNothing = (values === null || values === undefined) && asNode === undefined;
  const acts = edits.map((one) => ({
    node: changesNothing ? undefined : actingNode(run.flow, from, one.asNode, isNew),
    result: one.result,
  }));
  return stored(run, await amended(run, from, acts, asNode === END));
}

/** A sibling of the checkpoint, with the same values and the same work ahead. */
async function copy(run: Run, from: Position, isNew: boolean): Promise<Position> {
  if (isNew) throw new InvalidUpdateError("The thread has no checkpoint to copy");
  await run.recorder!.stepBack();
  return stored(run, fork(run.flow, leavingBranch(from)));
}

async function stored({ halt, recorder }: Run, position: Position): Promise<Position> {
  halt.throwIfHalted();
  await recorder!.checkpoint(position);
  return position;
}
