import type { EntityManager, ObjectLiteral } from "typeorm";
import { quote } from "../../base/message-text";
import { coversMove } from "../../rules/declaration";
import type { State } from "../../rules/status-graph";
import { inContext } from "../../rules/write-context";
import type { WriteContext } from "../../rules/write-context";
import type { GuardCore } from "../guard-core";
import { TransitionDepthError } from "../guard-errors";
import type { GuardedModel } from "../tables/guarded-table";
import { instanceOf } from "../tracking/instance-of";
import { movesOf } from "../writes/move";
import type { Move, MoveOrigin } from "../writes/move";
import type { Proposal } from "../writes/proposal";
import { catchUp } from "./after-hooks";

/** How many transitions deep `onTransition` handlers may go. */
const MAX_DEPTH = 16;

/**
 * Which transitions a handler hears of. `{}` matches all, and `from: null` a row's creation. A group as `to` means
 * entering it from outside or being created in it, and as `from`, leaving it.
 */
export interface TransitionFilter<S extends State = State, E extends string = never> {
  readonly from?: S | null | readonly (S | null)[];
  readonly to?: S | readonly S[];
  /** To name events in a filter that has a type of its own, give that their names as `E`. */
  readonly event?: E | readonly E[];
}

export interface TransitionNotice<Entity = object, S extends State = State> {
  /** The row as this transition left it. */
  readonly entity: Entity;
  /** `null` for the row's creation. */
  readonly from: S | null;
  readonly to: S;
  readonly event: string | undefined;
  /** What the event's `input` schema gave, if it has one. */
  readonly input?: unknown;
  readonly context: WriteContext;
  /** Made inside `withoutRules`, or by a migration. */
  readonly forced: boolean;
}

export interface TransitionInProgress<Entity = object, S extends State = State> extends TransitionNotice<Entity, S> {
  /** Inside the transition's transaction. */
  readonly manager: EntityManager;
}

export interface Hook {
  readonly when: "inside" | "afterCommit";
  readonly field: string;
  readonly filter: TransitionFilter<State, string>;
  covers(model: GuardedModel): boolean;
  readonly handler: (notice: TransitionInProgress) => unknown;
}

/** The `onTransition` and `afterCommit` handlers of all of a guard's machines. */
export class TransitionHooks {
  private hooks: readonly Hook[] = [];

  constructor(private readonly core: GuardCore) {}

  /** Gives the function that removes the hook again. */
  add(hook: Hook): () => void {
    this.hooks = [...this.hooks, hook];
    return () => void (this.hooks = this.hooks.filter((other) => other !== hook));
  }

  /** Whether any handler is about this entity. */
  covers(model: GuardedModel, when?: Hook["when"]): boolean {
    return this.hooks.some((hook) => (!when || hook.when === when) && hook.covers(model));
  }

  /** Whether a handler will want the entity, which then has to be exact. */
  awaits(proposal: Proposal, when?: Hook["when"]): boolean {
    return (
      this.hooks.length > 0 &&
      movesOf(proposal).some((move) => this.matching(move).some((hook) => !when || hook.when === when))
    );
  }

  /** Queues a recorded move's `afterCommit` handlers, and tells whether it has `onTransition` ones. */
  enqueue(origin: MoveOrigin, move: Move): boolean {
    if (this.hooks.length === 0) return false;
    const hooks = this.matching(move);
    for (const { handler } of hooks.filter(({ when }) => when === "afterCommit")) {
      const notice = noticeOf(origin, move) as TransitionInProgress;
      origin.connection.log.add({
        afterCommit: () => this.core.shielded(() => inContext(notice.context, () => handler(notice))),
      });
    }
    return hooks.some(({ when }) => when === "inside");
  }

  /** Runs once all of a write is stored and recorded, so that a handler's own transition comes after it. */
  async runInside(origin: MoveOrigin, moves: readonly Move[]): Promise<void> {
    const { connection } = origin;
    const nesting = connection.log.note(this, () => ({ depth: 0 }));
    if (nesting.depth >= MAX_DEPTH) throw new TransitionDepthError(MAX_DEPTH, nameOf(moves[0]!));
    const { writes } = connection;
    nesting.depth++;
    try {
      const run = async (managerOf: () => EntityManager, begin: (culprit: () => string) => void): Promise<void> => {
        for (const move of moves) {
          for (const { when, handler } of this.matching(move)) {
            if (when !== "inside") continue;
            begin(() => `The onTransition handler ${handler.name ? `${handler.name} ` : ""}of ${nameOf(move)},`);
            await handler({ ...noticeOf(origin, move), manager: managerOf() });
          }
        }
      };
      await connection.lend(run, this.core.terms);
    } finally {
      nesting.depth--;
    }
    if (connection.writes !== writes) await catchUp(connection, new Set(moves.map(({ proposal }) => proposal)));
  }

  private matching(move: Move): Hook[] {
    return this.hooks.filter(
      (hook) => hook.field === move.field && coversMove(hook.filter, move) && hook.covers(move.proposal.model),
    );
  }
}

function nameOf({ proposal, field, from, to }: Move): string {
  return `${proposal.model.name}.${field}, from ${quote(from)} to ${quote(to)}`;
}

function noticeOf(
  { context, isForced }: MoveOrigin,
  { proposal, from, to, event, input }: Move,
): TransitionNotice<ObjectLiteral> {
  return {
    entity: instanceOf(proposal.stored!, proposal.source),
    from: from as State,
    to: to as State,
    event,
    ...(input !== undefined && { input }),
    context,
    forced: isForced,
  };
}
