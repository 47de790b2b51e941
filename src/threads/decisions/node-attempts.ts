import type { ObjectLiteral } from "typeorm";
import { quote } from "../../base/message-text";
import { InvalidUpdateError } from "../../flows/index";
import { copyValue, thrownByNode } from "../../flows/internal";
import { InvalidModelError } from "../../guard/index";
import type { State } from "../../rules/status-graph";
import type { ThreadRow } from "../storage/thread-entities";
import { inStatus } from "../storage/thread-table";
import type { SubjectRow } from "../subjects/subject-table";
import type { ThreadFailure } from "../thread";
import { failureFrom } from "../thread-failure";
import type { BoundFlow } from "./bound-flow";
import type { StepResult } from "./commit-decision";
import { Decision } from "./decision";
import type { FailureHandler, NodeContext, NodeHandler } from "./decision-node";

type Decided = Pick<StepResult, "decision" | "executionTime" | "wakeAt">;

/** How a node's last attempt failed. It is kept while its `onFailure` waits. */
export interface LastAttempt {
  readonly attempt: number;
  readonly failure: ThreadFailure;
}

/** Calls a state's node for one step, and its `onFailure` if nothing comes of that. */
export class NodeAttempts {
  /** Set once `onFailure` has taken over. */
  failed: LastAttempt | undefined;
  private handler: NodeHandler | undefined;
  private attempt = 1;

  constructor(
    private readonly bound: BoundFlow,
    private readonly state: State,
    private readonly given: {
      readonly row: ThreadRow;
      readonly subject: SubjectRow | undefined;
      readonly data: unknown;
      readonly failed: LastAttempt | undefined;
    },
  ) {}

  readonly call = async (signal: AbortSignal, attempt: number): Promise<Decided> => {
    const { flow, services } = this.bound;
    this.attempt = attempt;
    const handler = (this.handler = await services.nodes.handlerOf(flow.nodes.get(this.state)!.given));
    const { failed } = this.given;
    if (failed && this.onFailure) {
      // A node that succeeded now would be committed beside what its `onFailure` has already undone.
      this.attempt = failed.attempt;
      throw Object.assign(new Error(failed.failure.message), failed.failure);
    }
    return this.decide("Node", signal, (context) => handler.handle(context));
  };

  /** Of a commit's errors only the rules' refusal counts. After any other, the step may be stored or may yet be. */
  readonly recovery = (
    error: unknown,
    isFromCommit: boolean,
  ): ((signal: AbortSignal) => Promise<Decided>) | undefined => {
    const { onFailure } = this;
    if (!onFailure || (isFromCommit && !(error instanceof InvalidModelError))) return undefined;
    const cause = thrownByNode(error);
    const code = (cause as { code?: unknown } | null | undefined)?.code;
    const failure = { ...failureFrom(cause), ...(typeof code === "string" && { code }) };
    this.failed = this.given.failed ?? { attempt: this.attempt, failure };
    return (signal) => this.decide("The onFailure of node", signal, (context) => onFailure(context, cause));
  };

  private get onFailure(): FailureHandler | undefined {
    const { handler } = this;
    return typeof handler?.onFailure === "function"
      ? handler.onFailure.bind(handler)
      : this.bound.flow.nodes.get(this.state)!.onFailure;
  }

  private async decide(who: string, signal: AbortSignal, handle: (context: NodeContext) => unknown): Promise<Decided> {
    const { state, attempt } = this;
    const { row, subject, data } = this.given;
    const { threads, clock } = this.bound.services.store;
    const running = { ...row, ...inStatus("running"), currentState: state, metadata: copyValue(row.metadata) };
    const { aheadMs } = clock;
    const now = Date.now() + aheadMs;
    let knowsTime = false;
    const context = {
      thread: threads.toThread(running),
      subject: subject?.instance() as ObjectLiteral,
      stepKey: `${row.id}:${row.turn}`,
      signal,
      data,
      attempt,
      get now(): Date {
        knowsTime = true;
        return new Date(now);
      },
    };
    const started = performance.now();
    const decision = await handle(context);
    const executionTime = performance.now() - started;
    if (!(decision instanceof Decision))
      throw new InvalidUpdateError(
        `${who} ${quote(state)} returned ${quote(decision)}. Return a Decision: to stay, new Decision()`,
      );
    // No clock moves under `advanceTime`, so a time that was counted from `now` is nearer than it reads.
    const wakeAt =
      decision.wakeAt && knowsTime ? new Date(Math.max(0, decision.wakeAt.getTime() - aheadMs)) : decision.wakeAt;
    return { decision: decision as Decision, executionTime, wakeAt };
  }
}
