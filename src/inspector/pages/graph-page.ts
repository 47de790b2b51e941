import type { Traffic } from "../../guard/internal";
import type { State } from "../../rules/status-graph";
import type { FieldChart } from "../charts/chart";
import type { Page } from "../html/frame";
import { count, markup } from "../html/markup";
import type { Content } from "../html/markup";
import { badge, card, empty, href, legend, link, picture, soft, stateName, table, when } from "../html/parts";
import type { Query } from "../html/parts";
import { lacksTenantField, rowScope } from "../reads/row-scope";
import type { Visit } from "../visit";
import { chartNamed, noTenantField, rowFinder } from "./chart-lookup";
import { move } from "./lists";
import { timeCard } from "./time-card";

const TRAFFIC_WINDOW = 20_000;

function movesAlong({ moves }: Traffic, from: State | null, to: State | null): number {
  return moves.reduce((sum, one) => sum + (one.from === from && one.to === to ? one.total : 0), 0);
}

const rowsIn = ({ name }: FieldChart, state: State | null): Query =>
  state === null ? { view: "rows", graph: name, unset: 1 } : { view: "rows", graph: name, state };

function stateTable(chart: FieldChart, counts: ReadonlyMap<State | null, number>, total: number): Content {
  const states = [...new Set([...chart.status.states, ...counts.keys()])];
  return table(
    ["State", "Share", "Rows#"],
    states.map((state) => {
      const rows = counts.get(state) ?? 0;
      return [
        markup`${link(rowsIn(chart, state), stateName(state))} ${chart.field.resolve(state) === undefined && badge("unknown")}`,
        markup`<svg class="share" aria-hidden="true"><rect height="6" rx="3" width="${((100 * rows) / total).toFixed(1)}%"/></svg>`,
        count(rows),
      ];
    }),
  );
}

function edgeTable({ edges, graph }: FieldChart, traffic: Traffic | undefined): Content {
  const moves = [...new Map(traffic?.moves.map((one) => [JSON.stringify([one.from, one.to]), one])).values()];
  const offGraph = moves.filter(({ from, to }) => from === null || to === null || !graph.hasEdge(from, to));
  const rows = [
    ...edges.map(({ from, to, events, rules, timer }) => [
      move(stateName(from), stateName(to)),
      markup`${[...events, ...(timer ? [timer] : [])].join(", ")}${rules.length > 0 && markup`<small>${rules.join(", ")}</small>`}`,
      traffic && count(movesAlong(traffic, from, to)),
    ]),
    ...offGraph.map(({ from, to }) => [
      move(stateName(from), stateName(to)),
      soft("not an edge"),
      count(movesAlong(traffic!, from, to)),
    ]),
  ];
  const list = table(["Edge", "Events, timers and rules", traffic ? "Moves#" : ""], rows);
  return list ?? empty("This graph has no edges.", "A row stays in the state that it starts in.");
}

function periodOf(traffic: Traffic | undefined): Content {
  if (!traffic) return markup`Traffic needs history. Remove <code>history: false</code> from <code>createGuard</code>.`;
  if (!traffic.since) return "Moves in the whole history";
  return markup`Moves among the latest ${count(TRAFFIC_WINDOW)} history records, which began ${when(traffic.since)}`;
}

export async function graphPage(visit: Visit): Promise<Page> {
  const chart = chartNamed(visit.app.allFields, visit.query.get("graph"));
  const scope = rowScope(visit, chart.field);
  const heading = { section: "Graphs", title: chart.name, crumbs: [link({}, "Graphs")] } as const;
  if (lacksTenantField(scope))
    return { ...heading, body: card("Graph", [await picture(chart, "captions"), noTenantField(chart)]) };

  const { value, at } = await visit.counted(["graph", chart.name], async () => ({
    counts: await chart.field.count(scope),
    traffic: await chart.field.history?.traffic(TRAFFIC_WINDOW, visit.tenant),
  }));
  const { counts, traffic } = value;
  const total = [...counts.values()].reduce((sum, amount) => sum + amount, 0);
  const drawing = await picture(chart, "counts", {
    node: (state) => ({
      count: counts.get(state) ?? 0,
      look: counts.has(state) ? "filled" : "",
      href: href(rowsIn(chart, state)),
    }),
    edge({ from, to }) {
      const moves = traffic && movesAlong(traffic, from, to);
      return moves ? { count: moves, look: "taken" } : {};
    },
  });
  const key = legend({ entry: "Initial", exit: "Terminal", visited: "Has rows", taken: "Moves along the edge" });
  const states =
    total > 0
      ? stateTable(chart, counts, total)
      : empty("There are no rows yet.", `Save one ${chart.entityName}, and it is counted here.`);
  return {
    ...heading,
    summary: markup`${link({ view: "rows", graph: chart.name }, count(total, "row"))}, counted ${when(at)}`,
    tools: rowFinder(chart),
    body: [
      card("Graph", [drawing, key], "Choose a state to list its rows"),
      markup`<div class="columns flipped">${card("States", states)}${card("Edges", edgeTable(chart, traffic), periodOf(traffic))}</div>`,
      await timeCard(visit, chart, scope, counts),
    ],
  };
}
