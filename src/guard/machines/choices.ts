import type { EntityManager, ObjectLiteral } from "typeorm";
import { leadsElsewhere } from "../../rules/event-findings";
import { UNKNOWN_INPUT } from "../../rules/firing";
import type { State } from "../../rules/status-graph";
import { isWarning, refuses, toViolation, withWarnings } from "../../rules/violation";
import type { Violation, Warnings } from "../../rules/violation";
import { currentContext } from "../../rules/write-context";
import type { StatusField } from "../access/status-field";
import { InvariantPreview } from "../invariants/invariant-preview";
import { PreloadedRows } from "../invariants/preloaded-rows";
import type { Row } from "../tables/guarded-table";
import { completeProposal, fieldsLookingBack, previousStates } from "../writes/complete-proposals";
import type { PreviousStates } from "../writes/complete-proposals";
import { planOf, runSteps } from "../writes/judge";
import type { Proposal } from "../writes/proposal";
import { TransitionRequest } from "./transition-request";
import type { Choice } from "./transition-results";

/** A row, with the caller's entity that lends the rules its relations. */
export interface Chooser {
  readonly row: Row;
  readonly source?: ObjectLiteral | undefined;
}

/** One edge out of a row's state, under one of its events. */
interface Way {
  readonly to: State;
  readonly event: string | undefined;
  /** The move along this edge. */
  readonly proposal: Proposal;
  /** The move that the event would make, if it has a choice. Its ways share it. */
  readonly chosen: Proposal | undefined;
}

/** For each of at most a batch of rows, its ways out and what the rules say to them. The statements do not grow with the rows. */
export async function choicesOf(
  status: StatusField,
  choosers: readonly Chooser[],
  manager: EntityManager,
  set?: unknown,
  only?: Pick<Choice, "to" | "event">,
): Promise<Choice[][]> {
  const { core, table } = status;
  const isWanted = ({ to, event }: Way): boolean => !only || (to === only.to && (event ?? null) === only.event);
  const ways = choosers.map((chooser) => waysOf(status, chooser, set).filter(isWanted));
  const proposals = [...new Set(ways.flat().flatMap(({ proposal, chosen }) => [proposal, chosen ?? proposal]))];
  const previous: PreviousStates = proposals.some((proposal) => fieldsLookingBack(proposal).length > 0)
    ? await core.database.using(manager.queryRunner, ({ connection }) => previousStates(core, connection, proposals))
    : new Map();
  for (const proposal of proposals) await completeProposal(proposal, manager, previous);

  let preloaded: PreloadedRows | undefined;
  const judge = async (proposal: Proposal): Promise<Violation[]> => {
    if (proposal.isImpossible) return proposal.violations!;
    const violations = await runSteps(proposal, planOf(proposal), () => manager);
    const { warnings } = proposal.change;
    if (violations.length > 0 || !table.hasInvariants) return [...violations, ...warnings];
    if (choosers.length > 1)
      preloaded ??= await PreloadedRows.of(
        core,
        manager,
        choosers.map(({ row }) => row),
      );
    const preview = new InvariantPreview(core, manager, [proposal], preloaded);
    return [...warnings, ...(await preview.own(proposal, () => false)), ...(await preview.ofParents())];
  };

  const lists: Choice[][] = [];
  for (const own of ways) {
    const choices: Choice[] = [];
    for (const way of own) choices.push(choiceOf(status, way, await judge(way.proposal)));
    lists.push(choices);
  }
  return lists;
}

function waysOf(status: StatusField, { row, source }: Chooser, set: unknown): Way[] {
  const { graph } = status.declarationOf(row.model);
  const from = status.stateOf(row);
  const propose = (to: State, event: string | undefined, isTargetFixed: boolean): Proposal =>
    TransitionRequest.to(status, to, { event, set, isTargetFixed, input: UNKNOWN_INPUT }).propose(
      row,
      currentContext(),
      source,
    );
  const chosen = new Map<string | undefined, Proposal>();
  return graph.graph.neighbors(from).flatMap((to) => {
    const events = graph.eventsOn(from, to);
    return (events.length > 0 ? events : [undefined]).map((event) => {
      const hasChoice = event !== undefined && (graph.backEvents.has(event) || graph.targetsOf(from, event).length > 1);
      if (hasChoice && !chosen.has(event)) chosen.set(event, propose(to, event, false));
      return { to, event, proposal: propose(to, event, true), chosen: chosen.get(event) };
    });
  });
}

function choiceOf(status: StatusField, { to, event, proposal, chosen }: Way, all: Violation[]): Choice & Warnings {
  const found = all.filter(refuses);
  const { graph, events } = status.declarationOf(proposal.model);
  const taken = chosen?.additions.firings.get(status.name)?.to as State | undefined;
  const isPassedOver = found.length === 0 && taken !== undefined && taken !== to;
  const violations = isPassedOver
    ? [toViolation(leadsElsewhere(event!, status.stateOf(proposal.before!), to, taken), status.name, "Transitions")]
    : found;
  const label =
    (event === undefined ? undefined : graph.labels.events.get(event)) ?? graph.labels.states.get(String(to));
  const hasSchema = event !== undefined && events.get(event)?.input !== undefined;
  const choice = {
    to,
    event: event ?? null,
    allowed: violations.length === 0,
    violations,
    ...(label !== undefined && { label }),
    ...(hasSchema && { needsInput: proposal.additions.firings.get(status.name)?.input === UNKNOWN_INPUT }),
  };
  return withWarnings(choice, all.filter(isWarning));
}
