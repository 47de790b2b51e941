import type { State } from "../../rules/status-graph";
import { countThreads, THREAD_STATUSES } from "../../threads/internal";
import type { ThreadGroup } from "../../threads/internal";
import { captionText } from "../charts/chart";
import type { Chart } from "../charts/chart";
import { labelOf } from "../charts/layout";
import type { Page } from "../html/frame";
import { count, markup } from "../html/markup";
import type { Content } from "../html/markup";
import { badge, card, empty, href, legend, link, picture, stateName, table, tabs, when } from "../html/parts";
import type { Visit } from "../visit";
import { chartNamed } from "./chart-lookup";
import { move } from "./lists";

function edgesCard(chart: Chart): Content {
  const rows = chart.edges.map((edge) => [
    move(stateName(labelOf(chart, edge.from)), stateName(labelOf(chart, edge.to))),
    [...captionText(edge), ...(edge.conditional ? ["chosen at run time"] : [])].join(", "),
  ]);
  const edges = table(["Edge", "How"], rows);
  return card("Edges", edges ?? empty("This flow has no edges.", "A thread stays in the state that it starts in."));
}

export async function flowPage(visit: Visit): Promise<Page> {
  const chart = chartNamed(visit.app.flows, visit.query.get("flow"));
  const { name: flow, status: graph } = chart;
  const { value: groups, at } = await visit.counted(["flow", flow], () =>
    countThreads(visit.app.threads!, flow, visit.tenant),
  );
  const sum = (holds: (group: ThreadGroup) => boolean): number =>
    groups.filter(holds).reduce((amount, { total }) => amount + total, 0);
  const stateOf = ({ currentState }: ThreadGroup): State | null => graph?.resolve(currentState) ?? currentState;
  const node = (state: State): { count: number; look: string; href: string } => {
    const threads = sum((group) => stateOf(group) === state);
    return { count: threads, look: threads > 0 ? "filled" : "", href: href({ view: "threads", flow, state }) };
  };
  const tabText = (status: string): Content =>
    markup`${status} <b>${count(sum((group) => group.status === status))}</b>`;
  const all = sum(() => true);
  const key = legend({ entry: "Initial", exit: "Terminal", visited: "Has threads" });
  const states = table(
    ["State", "Threads#"],
    [...new Set([...(graph?.states ?? []), ...groups.flatMap((group) => stateOf(group) ?? [])])].map((state) => [
      markup`${link({ view: "threads", flow, state }, stateName(state))} ${graph?.resolve(state) === undefined && badge("unknown")}`,
      count(sum((group) => stateOf(group) === state)),
    ]),
  );
  return {
    section: "Graphs",
    title: flow,
    crumbs: [link({}, "Graphs")],
    summary: markup`${link({ view: "threads", flow }, count(all, "thread"))}, counted ${when(at)}`,
    body: [
      tabs("Status", { view: "threads", flow }, "status", THREAD_STATUSES, tabText),
      graph
        ? card("Graph", [await picture(chart, "counts", { node }), key], "Choose a state to list its threads")
        : card("Graph", await picture(chart, "captions"), "A dashed edge is chosen at run time"),
      states
        ? markup`<div class="columns flipped">${card("States", states)}${edgesCard(chart)}</div>`
        : edgesCard(chart),
    ],
  };
}
