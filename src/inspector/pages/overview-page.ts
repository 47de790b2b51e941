import type { Chart } from "../charts/chart";
import type { Page } from "../html/frame";
import { count, markup } from "../html/markup";
import type { Markup } from "../html/markup";
import { card, empty, href, link, picture } from "../html/parts";
import type { Query } from "../html/parts";
import type { Visit } from "../visit";
import { rowFinder } from "./chart-lookup";

async function tile(chart: Chart, query: Query, footer: Markup): Promise<Markup> {
  const kind = chart.kind === "status" ? "Status graph" : chart.compiled ? "StateGraph flow" : "Decision flow";
  const size = chart.compiled
    ? count(chart.compiled.flow.nodes.size, "node")
    : count(chart.graph.nodes.length, "state");
  return markup`<section class="card" aria-label="${chart.name}"><header><h2>${link(query, chart.name)}</h2><p>${kind} · ${size}</p></header>
    <a href="${href(query)}" tabindex="-1" aria-hidden="true">${await picture(chart, "outline")}</a>${footer}</section>`;
}

export async function overviewPage({ app }: Visit): Promise<Page> {
  const tiles = await Promise.all([
    ...app.fields.map((chart) => tile(chart, { view: "graph", graph: chart.name }, rowFinder(chart))),
    ...app.flows.map((chart) => {
      const threads = link({ view: "threads", flow: chart.name }, "Threads of this flow");
      return tile(chart, { view: "flow", flow: chart.name }, markup`<div class="pager">${threads}</div>`);
    }),
  ]);
  const advice = markup`Put <code>@Transitions</code> on a column and call <code>createGuard</code>, or give <code>createThreads</code> a flow.`;
  return {
    section: "Graphs",
    title: "Graphs",
    summary: "Open a graph to see where its rows are, or find one row to see why it is where it is.",
    body:
      tiles.length > 0
        ? markup`<div class="gallery">${tiles}</div>`
        : card("Graphs", empty("This DataSource has no status graph and no flow.", advice)),
  };
}
