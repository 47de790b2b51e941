import { idOf, TimeInStates } from "../../guard/internal";
import type { RowFilter, Stays, Waiting } from "../../guard/internal";
import type { State } from "../../rules/status-graph";
import type { FieldChart } from "../charts/chart";
import { exactDuration } from "../charts/duration";
import { count, markup } from "../html/markup";
import type { Content } from "../html/markup";
import { card, empty, link, soft, stateName, tabs, when } from "../html/parts";
import { choiceOf } from "../visit";
import type { Visit } from "../visit";

const TITLE = "Where time goes";
const DAY = 86_400_000;
const PERIODS = {
  day: { text: "24 hours", ms: DAY },
  week: { text: "7 days", ms: 7 * DAY },
  month: { text: "30 days", ms: 30 * DAY },
  year: { text: "365 days", ms: 365 * DAY },
  all: { text: "All time", ms: undefined },
};
const PERIOD_NAMES = Object.keys(PERIODS) as (keyof typeof PERIODS)[];
const ROWS_SHOWN = 3;

/** In its largest unit and the next: "2 d 4 h". */
function duration(ms: number): string {
  const unit = [DAY, 3_600_000, 60_000, 1000].findIndex((size) => ms >= size);
  const next = [3_600_000, 60_000, 1000, 1000][unit] ?? 1;
  return exactDuration(Math.floor(ms / next) * next);
}

/** By nearest rank, so it is a time that some row really took. */
function percentile(sorted: readonly number[], percent: number): number {
  return sorted[Math.ceil((sorted.length * percent) / 100) - 1]!;
}

function longest({ name: graph, entityName }: FieldChart, waiting: Waiting | undefined, at: Date): Content {
  if (!waiting) return soft("No row is waiting");
  const { rows, unrecorded, isSample } = waiting;
  const items = rows.slice(0, ROWS_SHOWN).map(({ key, since }) => {
    const waited = duration(Math.max(0, at.getTime() - since.getTime()));
    return markup`<li>${link({ view: "row", graph, id: idOf(key) }, `${entityName} ${idOf(key)}`)} ${soft(`for ${waited}`)}</li>`;
  });
  return [
    items.length > 0 && markup`<ol>${items}</ol>`,
    isSample && markup`<small>A sample: the ${count(rows.length + unrecorded, "row")} with the lowest keys</small>`,
    unrecorded > 0 && markup`<small>${count(unrecorded, "row")} with no record of entering it</small>`,
  ];
}

function timeTable(chart: FieldChart, { byState }: Stays, waiting: ReadonlyMap<State, Waiting>, at: Date): Content {
  const states = [...new Set([...chart.status.states, ...byState.keys(), ...waiting.keys()])];
  const rows = states.flatMap((state) => {
    const times = byState.get(state) ?? [];
    const hasWayOut = chart.field.graphs.some((graph) => graph.neighbors(state).length > 0);
    if (times.length === 0 && !hasWayOut) return [];
    const cell = (label: string, content: Content): Content =>
      markup`<td class="number" data-label="${label}">${content}</td>`;
    const time = (percent: number): Content => (times.length > 0 ? duration(percentile(times, percent)) : soft("none"));
    const figures = [cell("Median", time(50)), cell("95th percentile", time(95)), cell("Stays", count(times.length))];
    return markup`<tr><td>${stateName(state)}</td>${figures}<td data-label="Waiting longest now">${hasWayOut ? longest(chart, waiting.get(state), at) : soft("It has no way out")}</td></tr>`;
  });
  if (rows.length === 0) return empty("No row has left a state in this period.", "This graph has no edges.");
  const numbers = ["Median", "95th percentile", "Stays"].map(
    (text) => markup`<th scope="col" class="number">${text}</th>`,
  );
  return markup`<table class="times"><thead><tr><th scope="col">State</th>${numbers}<th scope="col">Waiting longest now</th></tr></thead><tbody>${rows}</tbody></table>`;
}

function caveats({ basis, unmeasured }: Stays, { field }: FieldChart): string {
  return [
    "A stay counts once it has ended, in the period of its end.",
    basis === "sample" && "These are a sample of the period's stays, which may miss a state that few rows leave.",
    (basis === "living" || field.metadata.parentEntityMetadata) && "Deleted rows are left out.",
    unmeasured > 0 && `Left out, with no record of the start: ${count(unmeasured, "stay")}.`,
  ]
    .filter(Boolean)
    .join(" ");
}

/** How long rows stay in each state, and which have waited longest. `counts` are the page's, for that scope. */
export async function timeCard(
  visit: Visit,
  chart: FieldChart,
  scope: RowFilter,
  counts: ReadonlyMap<State | null, number>,
): Promise<Content> {
  const chosen = choiceOf(visit, "period", PERIOD_NAMES);
  if (!chart.field.history) {
    const advice = markup`Remove <code>history: false</code> from <code>createGuard</code>.`;
    return card(TITLE, empty("Times need history.", advice));
  }
  const period = chosen ?? "month";
  const { ms } = PERIODS[period];
  const times = new TimeInStates(chart.field, scope, counts);
  const { value, at } = await visit.counted(["times", chart.name, period], async () => ({
    stays: await times.stays(ms === undefined ? undefined : new Date(Date.now() - ms), visit.tenant),
    waiting: await times.waiting(),
  }));
  const here = { view: "graph", graph: chart.name, period };
  const periods = tabs("Period", here, "period", PERIOD_NAMES, (name) => PERIODS[name].text);
  return card(
    TITLE,
    [
      // The focus brings a reader who has chosen a period back to this card.
      markup`<div class="periods" tabindex="-1" ${chosen && "autofocus"}>${periods}</div>`,
      timeTable(chart, value.stays, value.waiting, at),
      markup`<p class="caveats">${caveats(value.stays, chart)}</p>`,
    ],
    markup`${value.stays.basis === "sample" ? "Sampled" : "Measured"} ${when(at)}`,
  );
}
