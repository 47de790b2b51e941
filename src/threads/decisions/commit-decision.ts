import { InvalidArgumentError } from "../../base/invalid-argument-error";
import { quote } from "../../base/message-text";
import { isRecord } from "../../base/option-checks";
import { WriteConflictError } from "../../database/internal";
import type { Connection } from "../../database/internal";
import { copyValue } from "../../flows/internal";
import { checkSet } from "../../guard/internal";
import { InvalidTransitionError } from "../../rules/invalid-transition-error";
import type { State } from "../../rules/status-graph";
import { lockParent, settleChild } from "../inbox/family";
import type { Lease } from "../lease";
import { makeOwnWrites, makeStagedWrites } from "../stage-write";
import type { Located } from "../storage/checkpoint-table";
import type { ThreadRow } from "../storage/thread-entities";
import { inStatus, NO_LEASE } from "../storage/thread-table";
import { whileCommitting } from "../subjects/subject-follower";
import type { SubjectRow } from "../subjects/subject-table";
import { hasEnded } from "../thread";
import type { BoundFlow } from "./bound-flow";
import type { Decision } from "./decision";
import { decisionCheckpoint } from "./decision-checkpoint";

export interface StepResult {
  /** The thread's last checkpoint, or nothing before its first step. */
  readonly head: Located | undefined;
  /** The state whose node ran. */
  readonly state: State;
  readonly nodeName: string;
  readonly decision: Decision;
  readonly executionTime: number;
  /** The Decision's, by the real clock. */
  readonly wakeAt: Date | null;
  readonly effects: readonly unknown[] | undefined;
  /** The caller wants no further step. */
  readonly isLast: boolean;
}

interface StoredStep {
  readonly head: Located;
  readonly subject: SubjectRow | undefined;
  readonly goesOn: boolean;
}

/** What a step makes of its thread. */
interface Outcome extends StoredStep {
  /** The thread as it will be without the lease. */
  readonly row: ThreadRow;
  readonly changes: Partial<ThreadRow>;
  readonly checkpoint: ReturnType<typeof decisionCheckpoint>["values"];
}

/** Stores a step in one transaction: staged writes, the subject's transition, the checkpoint and the thread. */
export async function commitDecision(bound: BoundFlow, lease: Lease, result: StepResult): Promise<StoredStep> {
  const { store, events } = bound.services;
  const { state, decision, effects } = result;
  const before = lease.row;
  const { fired, nextState } = decision;
  let planned = nextState === null ? undefined : bound.targetOf(state, nextState);
  if (fired && !bound.drivesEvent(fired.event)) planned = bound.targetOfEvent(state, fired);
  const link = await lease.parentLink();

  const writesNothing = before.threadableId === null && !effects?.length && Object.keys(decision.fields).length === 0;
  if (writesNothing && decision.events.length === 0 && lease.canStoreAtOnce) {
    const outcome = outcomeOf(bound, before, result, undefined, planned);
    const { row, goesOn } = outcome;
    const isTold = hasEnded(row) ? link !== undefined : !goesOn && store.listeners.length > 0;
    // If that stores nothing, the transaction finds out why.
    if (!isTold && (await lease.storeAtOnce(outcome.changes, outcome.checkpoint))) {
      lease.row = row;
      if (!goesOn) await lease.end();
      return outcome;
    }
  }

  const stored = await lease.transaction(async (connection, insert) => {
    let goesOn = false;
    lease.endOnCommit(connection, () => !goesOn);
    const { subject, to } = await whileCommitting(connection, before.id, () =>
      write(connection, bound, before, result, planned),
    );
    const outcome = outcomeOf(bound, before, result, subject, to);
    const { row, changes } = outcome;
    ({ goesOn } = outcome);
    const parent = await lockParent(store, connection, hasEnded(row) ? link?.parentId : undefined);
    await insert(store.checkpoints, outcome.checkpoint);
    await makeOwnWrites(connection, effects);

    if (!(await store.threads.update(connection, lease.atSameTurn(lease.held), changes)))
      throw changedMeanwhile(before);
    if (!goesOn) await store.announce(connection, [row]);
    await settleChild(store, connection, row.id, parent);
    await events.emit(connection, row, decision.events);
    return outcome;
  });
  lease.row = stored.row;
  return stored;
}

/** `subject` is as the step's writes have left it, and `to` is where the Decision led. */
function outcomeOf(
  bound: BoundFlow,
  before: ThreadRow,
  result: StepResult,
  subject: SubjectRow | undefined,
  to: State | undefined,
): Outcome {
  const { graph, nodes } = bound.flow;
  const { state } = result;
  const metadata = { ...result.decision.metadata, state, executionTime: result.executionTime };
  const earlier = Object.hasOwn(before.metadata, state) ? before.metadata[state] : undefined;
  // A hook, a staged write or an automatic move may have taken the subject further than the Decision did.
  const reached = subject?.state === undefined ? (to ?? state) : (graph.resolve(subject.state) ?? subject.state);
  const stays = to === undefined && reached === state;
  const wakeAt = reached === (to ?? state) && (stays || nodes.has(reached)) ? result.wakeAt : null;
  const status = wakeAt ? "waiting" : stays ? bound.statusAfter(state) : bound.statusIn(reached);
  const goesOn = status === "ready" && !result.isLast;
  const moved: Partial<ThreadRow> = {
    currentState: reached,
    metadata: { ...before.metadata, [state]: { ...(isRecord(earlier) && earlier), ...copyValue(metadata) } },
    turn: before.turn + 1,
    waitedIn: status === "waiting" && (stays || wakeAt) ? String(reached) : null,
    updatedAt: new Date(),
  };
  const resting = { ...moved, ...inStatus(status), wakeAt };
  const { values, ...head } = decisionCheckpoint(bound, before, result.head, result.nodeName, reached, metadata);
  const changes = goesOn ? moved : { ...resting, ...NO_LEASE };
  return { head, subject, goesOn, row: { ...before, ...resting }, changes, checkpoint: values };
}

/** The subject is locked first, as an outside transition does before it reaches the thread. */
async function write(
  connection: Connection,
  bound: BoundFlow,
  thread: ThreadRow,
  { state, decision: { fields, fired }, effects }: StepResult,
  planned: State | undefined,
): Promise<{ subject: SubjectRow | undefined; to: State | undefined }> {
  const sets = Object.keys(fields).length > 0;
  let to = planned;
  if (thread.threadableId === null) {
    if (sets) throw new InvalidArgumentError("set", `Node ${quote(state)} sets fields, but its thread has no subject.`);
    await makeStagedWrites(connection, effects);
    return { subject: undefined, to };
  }
  const subject = await bound.subjectOf(connection, thread, true);
  if (subject.state !== undefined && bound.flow.graph.resolve(subject.state) !== state) throw changedMeanwhile(thread);
  await makeStagedWrites(connection, effects);
  const { machine } = bound;
  const options = { from: subject.state, set: fields };
  if (machine && to !== undefined) {
    await connection.lend((managerOf) =>
      machine.transition(subject.ids, planned!, { ...options, manager: managerOf() }),
    );
  } else if (machine && fired) {
    const { event, input } = fired;
    const result = await connection.lend((managerOf) =>
      machine.fire(subject.ids, event, { ...options, input, manager: managerOf() }),
    );
    // It cannot be fired here, and a step that went nowhere would pass for a wait.
    if (result.outcome === "already" && result.to === subject.state)
      throw new InvalidTransitionError(state, result.to, bound.flow.graph.neighbors(state));
    to = bound.targetOf(state, result.to);
  } else if (sets) {
    if (machine) checkSet(machine.statusField, fields);
    await connection.lend((managerOf) =>
      managerOf().createQueryBuilder().update(subject.metadata.target).set(fields).whereInIds([subject.ids]).execute(),
    );
  } else if (!effects) return { subject, to };
  // The thread goes on from where they leave the subject. In a caller's transaction they wait for its commit.
  if (connection.depth === 1 && connection.log.needsPreparing) await connection.log.makeLastWrites();
  return { subject: await bound.subjectOf(connection, thread, true, subject), to };
}

export function changedMeanwhile({ id }: ThreadRow): Error {
  return new WriteConflictError(`Thread ${quote(id)} was changed while its node ran, so the step is not stored.`, {});
}
