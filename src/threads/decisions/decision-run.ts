import { InvalidArgumentError } from "../../base/invalid-argument-error";
import { quote } from "../../base/message-text";
import { GraphRecursionError, InvalidResumeError } from "../../flows/index";
import type { RunOutcome } from "../../flows/index";
import { takeNodeStep } from "../../flows/internal";
import { RowNotFoundError } from "../../guard/index";
import type { State } from "../../rules/status-graph";
import type { RunWaits } from "../inbox/run-waits";
import type { Lease } from "../lease";
import type { RunRequest } from "../run-request";
import { readValue, writeValue } from "../storage/stored-value";
import type { ThreadRow } from "../storage/thread-entities";
import { inStatus } from "../storage/thread-table";
import type { SubjectRow } from "../subjects/subject-table";
import { LeasedSaver } from "../thread-saver";
import type { BoundFlow } from "./bound-flow";
import { changedMeanwhile, commitDecision } from "./commit-decision";
import type { StepResult } from "./commit-decision";
import { NodeAttempts } from "./node-attempts";
import type { LastAttempt } from "./node-attempts";

/** What a step that has fallen asleep needs again when it wakes. */
interface Kept {
  readonly data?: unknown;
  readonly failed?: LastAttempt | undefined;
}

/** One call of `step` or `run` on a Decision thread whose lease has been taken. */
export class DecisionRun {
  private subject: SubjectRow | undefined;
  private head: StepResult["head"];
  /** The caller's answer, until a step has used it. */
  private data: unknown;
  private steps = 0;
  private readonly firstTurn: number;
  /** Whether an error is the step's own, rather than a reason not to take it. */
  private isStepping = false;

  constructor(
    private readonly bound: BoundFlow,
    private readonly lease: Lease,
    private readonly request: RunRequest,
  ) {
    this.data = request.data;
    this.firstTurn = lease.row.turn;
  }

  async run(): Promise<ThreadRow> {
    const { lease } = this;
    try {
      await this.loop();
      return lease.row;
    } catch (error) {
      await lease.release(this.outcomeOf(error), true).catch(() => undefined);
      throw error;
    } finally {
      await lease.end();
    }
  }

  private async loop(): Promise<void> {
    const { lease, bound, request } = this;
    if (!lease.isEmpty) this.head = await lease.lastIn({ threadId: lease.row.id, namespace: "" });
    await this.readSubject();
    for (let hasMoved = false; ;) {
      const state = bound.stateOf(lease.row, this.subject);
      const refusal = this.refusalAt(state, hasMoved);
      if (
        refusal &&
        !hasMoved &&
        lease.row.status !== "ready" &&
        bound.flow.graph.resolve(lease.row.currentState) === state
      )
        throw refusal;
      if (refusal || !bound.flow.nodes.has(state) || (hasMoved && request.isLastStep())) {
        if (await this.releaseIn(state)) {
          if (refusal) throw refusal;
          return;
        }
        await this.reread();
        continue;
      }
      if (this.steps >= (request.recursionLimit ?? Infinity)) {
        throw new GraphRecursionError(this.steps, [String(state)]);
      }
      try {
        this.isStepping = true;
        if (!(await this.step(state))) return;
      } catch (error) {
        // If the step is stored after all, it would look like a move from outside.
        if (lease.isFromCommit(error)) throw error;
        if (lease.signal.aborted || request.signal?.aborted || !(await this.hasMovedFrom(state, error))) throw error;
        hasMoved = true;
      }
      this.isStepping = false;
    }
  }

  /** An answer is for the node that asked. It must not reach another one, which would take it for its own. */
  private refusalAt(state: State, hasMoved: boolean): Error | undefined {
    const { flow } = this.bound;
    const { id, waitedIn } = this.lease.row;
    const { from } = this.request;
    const refuse = (reason: string): Error =>
      new InvalidResumeError(`Thread ${quote(id)} is in ${quote(state)}, ${reason}`);
    if (this.steps === 0 && from !== undefined && flow.graph.resolve(from) !== state) {
      return refuse(`not in ${quote(from)} as expected`);
    }
    if (this.data === undefined) return undefined;
    const hasLeft = from === undefined && waitedIn !== null && flow.graph.resolve(waitedIn) !== state;
    if (hasMoved || hasLeft) return refuse("where its subject was moved before the data could be used");
    return flow.nodes.has(state) ? undefined : refuse("which has no node to take the data");
  }

  /** Gives whether the run goes on. */
  private async step(state: State): Promise<boolean> {
    const { lease, bound, request, head } = this;
    const { row } = lease;
    const { name, retryPolicy: policy, timeoutMs } = bound.flow.nodes.get(state)!;
    const retryPolicy = policy && lease.store.clock.isAdvancing ? { ...policy, maxInterval: 0 } : policy;
    const { data: keptData, failed } = this.steps === 0 && lease.waits ? await this.kept() : ({} as Kept);
    const data = this.data === undefined ? keptData : this.data;
    const attempts = new NodeAttempts(bound, state, { row, subject: this.subject, data, failed });
    lease.waits?.forget();
    // Both ids are stored with the graphs that the node calls. The turn keeps those of a dropped step apart.
    const checkpointId = head?.id ?? "start";
    let goesOn = false;
    const ending = await takeNodeStep({
      flowName: bound.flow.name,
      threadId: row.id,
      task: {
        name,
        id: `${checkpointId}-${row.turn}`,
        checkpointId,
        step: (head?.sequence ?? 0) + 1,
        retryPolicy: failed ? undefined : retryPolicy,
        timeoutMs,
      },
      saver: new LeasedSaver(lease),
      lock: lease,
      signal: request.signal,
      call: attempts.call,
      recovery: attempts.recovery,
      commit: async (decided, effects) => {
        const result = { head, state, nodeName: name, effects, isLast: request.isLastStep(), ...decided };
        ({ head: this.head, subject: this.subject, goesOn } = await commitDecision(bound, lease, result));
        this.data = undefined;
        this.steps++;
      },
    });
    if (ending.status === "finished") return goesOn;
    if (ending.questions.length === 0 && lease.waits?.isWaiting) {
      await this.fallAsleep(state, lease.waits, { data, failed: attempts.failed });
      return false;
    }
    throw new InvalidArgumentError(
      "interrupt",
      `Node ${quote(state)} was interrupted, which a Decision flow cannot be. ` +
        "Return new Decision() to wait, and answer with run(id, { data }).",
    );
  }

  /** Gives up the lease for a node that waits. It gets the caller's data again when it next runs. */
  private async fallAsleep(state: State, waits: RunWaits, kept: Kept): Promise<void> {
    const { lease } = this;
    waits.data = kept.data === undefined && !kept.failed ? null : writeValue("data", { turn: lease.row.turn, ...kept });
    const changes = { ...inStatus("waiting"), currentState: state, waitedIn: String(state) };
    if (!(await lease.leave(lease.atSameTurn(lease.held), changes, true))) throw changedMeanwhile(lease.row);
  }

  private async kept(): Promise<Kept> {
    const { lease } = this;
    const { id: threadId, turn } = lease.row;
    const [mailbox] = await lease.on((connection) =>
      lease.waits!.inbox.mailboxes.find(connection, ["data"], { threadId }),
    );
    const kept = mailbox?.data ? readValue("data", mailbox.data) : undefined;
    return kept?.turn === turn ? kept : {};
  }

  /** Gives up the lease without a step. Gives false if the subject has been moved meanwhile. */
  private async releaseIn(state: State): Promise<boolean> {
    const { lease, bound } = this;
    const status = bound.statusIn(state);
    lease.waits?.forget();
    // Until its new state's node has run, a thread remembers the question that it was taken away from.
    const changes = { ...inStatus(status), currentState: state, ...(status !== "ready" && { waitedIn: null }) };
    if (!(await lease.leave(lease.atSameTurn(lease.held), changes, true))) return false;
    await lease.end();
    return true;
  }

  /** A step whose subject has been moved is dropped, whatever came of it. */
  private async hasMovedFrom(state: State, cause: unknown): Promise<boolean> {
    const { lease, bound } = this;
    const { turn } = lease.row;
    try {
      await this.reread(cause);
    } catch (error) {
      if (!lease.signal.aborted && !(error instanceof RowNotFoundError)) return false;
      this.isStepping = false;
      throw error;
    }
    const stored = this.subject?.state;
    return lease.row.turn !== turn || (stored !== undefined && bound.flow.graph.resolve(stored) !== state);
  }

  /** The thread is read first: a transition after that changes its turn, so the next write finds out. */
  private async reread(cause?: unknown): Promise<void> {
    const { lease } = this;
    const row = await lease.reread(cause);
    if (row.turn !== lease.row.turn) {
      lease.row = { ...row, ...inStatus("ready") };
      this.head = await lease.lastIn({ threadId: row.id, namespace: "" });
    }
    await this.readSubject();
  }

  private async readSubject(): Promise<void> {
    const { lease, bound } = this;
    const { runner, row } = lease;
    if (row.threadableId === null) return;
    // A caller's transaction may read from a snapshot, unless it locks.
    this.subject = await lease.on((connection) => bound.subjectOf(connection, row, runner !== undefined));
  }

  private outcomeOf(error: unknown): RunOutcome {
    if (this.isStepping && !this.request.signal?.aborted) return { status: "failed", error };
    return { status: this.lease.row.turn === this.firstTurn ? "unchanged" : "stopped" };
  }
}
