import type { ObjectLiteral } from "typeorm";
import { decideMove } from "../../rules/decide-move";
import type { MoveDecision } from "../../rules/decide-move";
import type { Additions } from "../../rules/firing";
import type { State } from "../../rules/status-graph";
import { toViolation } from "../../rules/violation";
import type { WriteContext } from "../../rules/write-context";
import type { RowViolation } from "../guard-errors";
import type { GuardedModel, Row } from "../tables/guarded-table";
import type { TenantScope } from "../tenants/ownership";
import { givenAssignments } from "../writes/assignments";
import type { Assignments } from "../writes/assignments";
import { builtUpdate, plainUpdate } from "../writes/plain-update";
import type { UpdateTarget } from "../writes/plain-update";
import { Proposal } from "../writes/proposal";
import type { StatementNet } from "../writes/statement-net";
import { checkSet } from "./machine-arguments";
import type { StatusField } from "../access/status-field";
import type { RowAddress } from "./machine-arguments";

/** One call of `transition` or `fire`, checked. */
export interface SingleTransition {
  readonly request: TransitionRequest;
  readonly address: RowAddress;
  readonly scope: TenantScope | undefined;
  readonly idempotencyKey?: string | undefined;
  /** Filled in once the row has moved. */
  warnings?: RowViolation[];
  /** Filled in as soon as the row is read, for a result that reports a refusal. */
  seen?: { readonly from: State; readonly to: State } | undefined;
}

/** What a call asks for beside its target. */
export interface Wish {
  readonly event?: string | undefined;
  readonly input?: unknown;
  /** The state that the caller expects the row to be in. */
  readonly from?: State | undefined;
  /** The event is not to choose among its targets. */
  readonly isTargetFixed?: boolean;
  /** What the moves of one row have been found to count as. Their values are among the request's by now. */
  readonly firings?: Additions["firings"];
}

/** One call's wish to move rows to a state, and what it would write to them. */
export class TransitionRequest {
  readonly assignments: Assignments;
  readonly event: string | undefined;
  readonly from: State | undefined;

  /** Throws for a `set` that does not fit the entity. */
  static to(status: StatusField, to: State, wish: Wish & { readonly set?: unknown }): TransitionRequest {
    if (wish.set !== undefined) checkSet(status, wish.set);
    return new TransitionRequest(status, to, wish, withState(status, wish.set ?? {}, to));
  }

  private constructor(
    readonly status: StatusField,
    /** Of an event's several targets, any. Each row's proposal gets its own. */
    readonly to: State,
    private readonly wish: Wish,
    readonly values: ObjectLiteral,
    /** The class whose fields `values` may name. */
    private readonly model: GuardedModel = status.model,
  ) {
    this.event = wish.event;
    this.from = wish.from;
    this.assignments = givenAssignments(model.shape, values);
  }

  /** Whether it sets the parent in a tree that keeps more than that one column. */
  get changesTree(): boolean {
    const { treeType, treeParentRelation } = this.model.metadata;
    if (!treeType || treeType === "adjacency-list" || !treeParentRelation) return false;
    return treeParentRelation.joinColumns.some(({ databaseName }) => this.assignments.has(databaseName));
  }

  /** The UPDATE of these rows. */
  update(net: StatementNet, target: UpdateTarget): [string, unknown[]] {
    return plainUpdate(this.model, this.assignments, target) ?? builtUpdate(net, this.model, this.values, target);
  }

  /** The same wish, setting other values. */
  setting(values: ObjectLiteral, to: State, model?: GuardedModel): TransitionRequest {
    return new TransitionRequest(this.status, to, this.wish, values, model);
  }

  /** The same wish, with what has been added to a proposal of it. */
  completedAs(proposal: Proposal): TransitionRequest {
    const { model, additions } = proposal;
    if (additions.values.size + additions.firings.size === 0) return this;
    const values = model.shape.withValues(model.shape.copyOfFields(this.values), additions.values);
    const wish = { ...this.wish, firings: additions.firings };
    return new TransitionRequest(this.status, this.targetIn(proposal), wish, values, model);
  }

  /** The state that a proposal of it leads to. */
  targetIn({ change }: Proposal): State {
    return change.read(change.after, this.status.name) as State;
  }

  decide(row: Row): MoveDecision {
    return decideMove(this.status.declarationOf(row.model), this.status.stateOf(row), this);
  }

  /** The same wish for the state that a row's own graph has decided on. */
  toward(to: State): TransitionRequest {
    return to === this.to ? this : this.setting(withState(this.status, this.values, to), to);
  }

  /** The state that a row which can make this move is most likely in: the only one, or the one that a copy shows. */
  likelySource(copy: ObjectLiteral | undefined): State | undefined {
    const { model, member } = this.status;
    const lifecycle = this.status.declarationOf(model);
    const { states, graph } = lifecycle.graph;
    const leadsThere = (state: State): boolean =>
      graph.hasEdge(state, this.to) && decideMove(lifecycle, state, this).outcome === "move";
    if (copy) return states.find((state) => state === member.get(copy) && leadsThere(state));
    const sources = states.filter(leadsThere);
    return sources.length === 1 ? sources[0] : undefined;
  }

  propose(row: Row, context: WriteContext, source?: ObjectLiteral, isForced = false): Proposal {
    const { status, event } = this;
    const { input, firings, isTargetFixed } = this.wish;
    const origin = {
      context,
      event,
      input,
      firings,
      moving: status.name,
      source,
      target: isTargetFixed ? this.to : undefined,
    };
    const proposal = new Proposal(row.model, row, this.assignments, origin);
    // The rules know of edges, but not of the events that name them.
    const decision = event === undefined || isForced || proposal.isImpossible ? undefined : this.decide(row);
    if (decision?.outcome === "wrong_event")
      proposal.violations = [toViolation(decision.finding!, status.name, "Transitions")];
    return proposal;
  }
}

/** A copy of `given` with this status. */
export function withState(status: StatusField, given: object, to: State, { shape } = status.model): ObjectLiteral {
  const values = shape.copyOfFields(given);
  status.member.put(values, to);
  return values;
}
