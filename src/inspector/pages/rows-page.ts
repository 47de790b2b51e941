import { idOf } from "../../guard/internal";
import type { Page } from "../html/frame";
import { card, empty, exactlyWhen, link, PAGE_SIZE, paged, soft, stateName, table, tabs } from "../html/parts";
import { keyFrom, lacksTenantField, rowScope } from "../reads/row-scope";
import { brokenLink } from "../visit";
import type { Visit } from "../visit";
import { chartNamed, noTenantField, rowFinder } from "./chart-lookup";

const FIELDS_SHOWN = 3;

export async function rowsPage(visit: Visit): Promise<Page> {
  const { query } = visit;
  const chart = chartNamed(visit.app.allFields, query.get("graph"));
  const { entityName, field, name: graph } = chart;
  const scope = rowScope(visit, field);
  const state = query.has("unset") ? null : (query.get("state") ?? undefined);
  const before = query.has("after") ? keyFrom(field, query.get("after")!) : undefined;
  if (query.has("after") && !before) throw brokenLink("after");

  const found = await field.list({ ...scope, state, before }, PAGE_SIZE + 1);
  const { items, pager, end } = paged(found, query, "after", ({ key }) => idOf(key));
  const entered = (await field.history?.entriesOf(items)) ?? [];
  const fields = field.properties
    .filter(({ columns }) => columns.every(({ isPrimary, isSelect }) => isSelect && !isPrimary))
    .map(({ path }) => path)
    .filter((path) => path !== field.name && !path.includes("."))
    .slice(0, FIELDS_SHOWN);
  const list = table(
    [entityName, "State", ...fields, "Entered this state"],
    items.map((row, at) => [
      link({ view: "row", graph, id: idOf(row.key) }, idOf(row.key)),
      stateName(row.state),
      ...fields.map((path) => visit.values(row.field.metadata.name).brief(path, row.valueAt(path))),
      entered[at] ? exactlyWhen(entered[at].createdAt) : soft("not recorded"),
    ]),
  );
  const nothing = lacksTenantField(scope)
    ? noTenantField(chart)
    : state === undefined
      ? empty("There are no rows here.", `Save one ${entityName}, and it is listed.`)
      : empty("No row is in this state.", "Choose another state above, or find a row by its key.");
  const here = { view: "rows", graph, state: field.resolve(state) ?? state };
  const filters = tabs("State", here, "state", [undefined, ...chart.status.states], (one) => one ?? "All states");
  return {
    section: "Graphs",
    title: `Rows of ${entityName}`,
    tag: state !== undefined && stateName(state),
    crumbs: [link({}, "Graphs"), link({ view: "graph", graph }, graph)],
    tools: rowFinder(chart),
    body: [filters, card("Rows", [list ?? end ?? nothing, pager], "Highest key first")],
  };
}
