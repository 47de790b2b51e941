import { causesOf } from "../../base/error-causes";
import { messageOf } from "../../base/message-text";
import { within } from "../../base/within";
import type { Choice } from "../../guard/index";
import { optionsOf } from "../../guard/internal";
import type { StatusRow } from "../../guard/internal";
import type { State } from "../../rules/status-graph";
import type { Warnings } from "../../rules/violation";
import { currentContext, withContext } from "../../rules/write-context";
import { button } from "../actions/offer";
import type { Offer } from "../actions/offer";
import { rowOffer } from "../actions/row-actions";
import type { FieldChart } from "../charts/chart";
import { exactDuration } from "../charts/duration";
import { markup } from "../html/markup";
import type { Content, Markup } from "../html/markup";
import { badge, card, empty, soft, stateName, table } from "../html/parts";
import type { Visit } from "../visit";

const LONGEST_JUDGING_MS = 5000;
/** An action's form always asks for a reason, so a rule that wants one must not hide its button. */
const SOME_REASON = "A reason that the form will ask for";

/** What the rules say to one way out of a row's state. */
export interface Verdict extends Pick<Choice, "to" | "event"> {
  readonly actorId: unknown;
  /** Present if the visitor may take this way. */
  readonly offer: Offer | undefined;
  readonly choice?: Choice & Partial<Warnings>;
  /** Why there is no choice. */
  readonly fault?: Content;
}

/** Each way is judged by itself, so that a rule which throws or hangs costs only its own verdict. */
export async function judge(visit: Visit, row: StatusRow): Promise<Verdict[]> {
  const { graph } = row.field.declaration;
  const ways = graph.graph.neighbors(row.state).flatMap((to) => {
    const events = graph.eventsOn(row.state, to);
    return (events.length > 0 ? events : [null]).map((event) => ({ to, event }));
  });
  const context = await visit.context();
  return Promise.all(
    ways.map(async (way) => {
      const offer = rowOffer(row, way);
      const actor = await visit.actions?.actorFor(offer.action);
      return withContext({ ...context, ...(actor && { actor, reason: SOME_REASON }) }, async () => ({
        ...way,
        actorId: currentContext().actor?.id,
        offer: actor && offer,
        ...(await choiceOf(visit, row, way)),
      }));
    }),
  );
}

async function choiceOf(
  visit: Visit,
  row: StatusRow,
  way: Pick<Choice, "to" | "event">,
): Promise<Pick<Verdict, "choice" | "fault">> {
  const ms = Math.min(optionsOf(visit.app.guard).ruleTimeoutMs ?? Infinity, LONGEST_JUDGING_MS);
  let answer: { choice: Choice } | { error: unknown } | undefined;
  await within(
    ms,
    row.choice(way).then(
      (choice) => (answer = { choice }),
      (error: unknown) => (answer = { error }),
    ),
  );
  if (!answer) return { fault: markup`<p>Its rules did not answer within ${exactDuration(ms)}.</p>` };
  if ("choice" in answer) return answer;
  const { error } = answer;
  const failure = {
    name: error instanceof Error ? error.name : "Error",
    message: messageOf(error),
    ...causesOf(error),
  };
  return { fault: [soft("A rule failed"), visit.values(row.field.metadata.name).failure(failure)] };
}

export function waysCard(visit: Visit, { status, entityName }: FieldChart, state: State, verdicts: Verdict[]): Markup {
  const values = visit.values(entityName);
  const judgedFor = (actorId: unknown): Content =>
    actorId === undefined ? "with no actor" : markup`for ${values.show("actorId", actorId)}`;
  const usual = verdicts[0]?.actorId;
  const hasButtons = verdicts.some(({ offer, choice }) => offer && choice?.allowed);
  const list = table(
    ["Action", "Verdict", "Reason", ...(hasButtons ? [""] : [])],
    verdicts.map(({ to, event, choice, fault, offer, actorId }) => {
      const notes = [choice?.label, choice?.needsInput && "needs input"].filter(Boolean).join(", ");
      return [
        [
          markup`<span class="move">${event !== null && markup`<b>${event}</b> `}→ ${stateName(to)}</span>`,
          notes && markup`<small>${notes}</small>`,
        ],
        [
          badge(choice ? (choice.allowed ? "allowed" : "refused") : "no verdict"),
          actorId !== usual && markup`<small>${judgedFor(actorId)}</small>`,
        ],
        choice ? values.violations([...choice.violations, ...(choice.warnings ?? [])]) : fault,
        ...(hasButtons ? [offer && choice?.allowed && button(offer)] : []),
      ];
    }),
  );
  if (list) return card("Actions", list, markup`Judged now, ${judgedFor(usual)}`);
  if (status.states.includes(state))
    return card("Actions", empty("This state is terminal.", "The row has nowhere left to go."));
  const advice = markup`Add the value to the graph's <code>aliases</code>, or repair the row inside <code>guard.withoutRules</code>.`;
  return card("Actions", empty("The graph does not know this state, so the row cannot leave it.", advice));
}
