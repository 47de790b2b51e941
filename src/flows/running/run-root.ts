import { InvalidArgumentError } from "../../base/invalid-argument-error";
import { quote } from "../../base/message-text";
import type { Command } from "../command";
import { EmptyInputError, InvalidResumeError } from "../flow-errors";
import { traced } from "../langchain/trace";
import type { Eventually } from "../../base/coroutine";
import { Halt } from "../nodes/halt";
import { Session, type Store } from "../nodes/session";
import { asRootRun } from "../nodes/task-scope";
import { readInput } from "../results/read-update";
import { asThreadId } from "../savers/place";
import type { Write } from "../state/state";
import type { ChunkStream } from "../streams/chunk-stream";
import { leavingBranch } from "./abandoned";
import { beginAgain, beginWithInput, branchOff, checkNodes, continues, dueTowards, fork, forkTowards } from "./begin";
import { callersOwn } from "./call-options";
import { asClientsInput } from "./client-input";
import type { Flow } from "./flow";
import { emptyPosition, positionFrom, type Position } from "./position";
import { loadTuple, type Recorder } from "./recorder";
import { createRun, rootContext, type Run } from "./run";
import type { RunOptions } from "./run-options";
import { runSteps, type RunResult, type RunStart } from "./run-steps";
import { withThreadLock } from "./with-thread-lock";

export function storeFor({ checkpointer }: Flow, options: RunOptions | undefined): Store | undefined {
  if (checkpointer === true) {
    throw new InvalidArgumentError(
      "checkpointer",
      "checkpointer: true is for a subgraph. Give a graph that runs by itself a saver",
    );
  }
  if (!checkpointer) return undefined;
  const given = options?.configurable;
  return { saver: checkpointer, threadId: asThreadId(given?.thread_id), configurable: callersOwn(given) };
}

/** Runs a graph that is nobody's subgraph. */
export function runRoot(
  flow: Flow,
  input: unknown,
  options: RunOptions,
  stream?: ChunkStream,
  outer?: Halt,
): Promise<RunResult> {
  const session = new Session(storeFor(flow, options), Boolean(options.onInterrupt ?? options.throwOnInterrupt));
  const writes = continues(input) ? undefined : asClientsInput(() => readInput(flow, input));
  const canStop = outer ?? options.signal ?? stream ?? session.store ?? options.timeout ?? flow.stepTimeout;
  const halt = canStop ? new Halt(outer, options.signal, stream?.left) : Halt.never();
  const run = createRun(flow, rootContext(session, options), halt, stream);
  const { recorder } = run;
  const work = (): Promise<RunResult> => {
    halt.throwIfHalted();
    if (!recorder) return runSteps(run, begin(run, input, writes));
    const locked = async (): Promise<RunResult> =>
      runSteps(run, begin(run, input, writes, await locate(run, recorder)));
    return withThreadLock(run, !writes, locked, ({ position }) => position.tasks.length > 0);
  };
  return asRootRun(halt, () => traced(run, input, stream, work));
}

function begin(run: Run, input: unknown, writes?: readonly Write[], found?: Found): Eventually<RunStart> {
  if (!writes) return continueRun(run, found, (input as Command | null) ?? undefined);
  if (!found) return beginWithInput(run, emptyPosition(run.flow), writes);
  return beginWithInput(run, found.isRootPast ? leavingBranch(found.position) : found.position, writes);
}

interface Found {
  readonly position: Position;
  /** Whether the caller named a checkpoint that the thread has moved on from. */
  readonly isPast: boolean;
  /** Whether the root itself has moved on. */
  readonly isRootPast: boolean;
  /** If that is a subgraph's: the checkpoint in each namespace down to it. */
  readonly inside?: Map<string, string>;
}

/** Loads the root checkpoint that the options name, or that the subgraph's checkpoint that they name ran under. */
async function locate({ flow, options, session }: Run, recorder: Recorder): Promise<Found | undefined> {
  const { store } = recorder;
  const id = options.configurable!.checkpoint_id ?? undefined;
  const namespace = options.configurable!.checkpoint_ns ?? "";
  const head = session.lock?.isEmpty ? undefined : await loadTuple(store, "");
  let [rootId, isPast] = [id, false];
  let inside: Map<string, string> | undefined;
  if (id !== undefined && namespace !== "") {
    const { parents } = (await loadTuple(store, namespace, id))!.metadata;
    inside = new Map([...Object.entries(parents), [namespace, id]]);
    isPast = (await loadTuple(store, namespace))?.checkpoint.id !== id;
    rootId = parents[""];
  }
  const tuple = rootId === undefined || rootId === head?.checkpoint.id ? head : await loadTuple(store, "", rootId);
  recorder.startFrom(tuple);
  return (
    tuple && {
      position: positionFrom(flow, tuple),
      isPast: isPast || tuple !== head,
      isRootPast: tuple !== head,
      inside,
    }
  );
}

async function continueRun(run: Run, found: Found | undefined, command: Command | undefined): Promise<RunStart> {
  const { flow, session } = run;
  const resumes = command?.resume !== undefined;
  if (!found) {
    const place = session.store
      ? `Thread ${quote(session.store.threadId)} has no checkpoint`
      : "The graph has no checkpointer";
    if (resumes) throw new InvalidResumeError(`${place}, so it has no open question`);
    if (!command) throw new EmptyInputError(`${place} to go on from, so the run needs an input`);
    return beginAgain(run, emptyPosition(flow), command, true);
  }
  const { position, isPast, isRootPast, inside } = found;
  if (!isPast) return beginAgain(run, position, command, true);
  checkNodes(flow, position);
  if (resumes) {
    // The answer is stored where its question was asked, so that it is used once. The run goes on from a new head.
    const answered = (await beginAgain(run, position, command, true)).position;
    return beginAgain(run, branchOff(flow, leavingBranch(answered, true), "fork", answered.tasks), undefined, false);
  }
  session.replays = inside;
  if (inside && !isRootPast) return beginAgain(run, dueTowards(run, position), command, true);
  if (inside) return beginAgain(run, forkTowards(run, leavingBranch(position, true)), command, false);
  return beginAgain(run, fork(flow, leavingBranch(position)), command, false);
}
