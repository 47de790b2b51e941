import type { Choice, TransitionRecord } from "../../guard/index";
import { idOf } from "../../guard/internal";
import type { Key, StatusField, StatusRow } from "../../guard/internal";
import type { State } from "../../rules/status-graph";
import { fieldChart } from "../charts/chart";
import type { FieldChart } from "../charts/chart";
import { roughDuration } from "../charts/duration";
import type { Page } from "../html/frame";
import { count, markup } from "../html/markup";
import type { Content, Markup } from "../html/markup";
import { card, empty, facts, legend, link, picture, stateName } from "../html/parts";
import { goneText, hasRow, keysMeant, lacksTenantField, rowScope } from "../reads/row-scope";
import type { Visit } from "../visit";
import { chartNamed, noTenantField, rowFinder } from "./chart-lookup";
import { rowSections } from "./row-sections";
import { timelineCard } from "./timeline-card";
import { judge, waysCard } from "./ways-card";
import type { Verdict } from "./ways-card";

async function placeCard(
  chart: FieldChart,
  state: State,
  choices: readonly Choice[],
  records: readonly TransitionRecord[],
): Promise<Markup> {
  const resolved = (stored: State | null): State | null => chart.status.resolve(stored) ?? null;
  const moves = records.map(({ from, to }) => [resolved(from), resolved(to)] as const);
  const drawing = await picture(chart, "captions", {
    node: (node) => ({ look: node === state ? "current" : moves.some((ends) => ends.includes(node)) ? "visited" : "" }),
    edge({ from, to }) {
      const ways = from === state ? choices.filter((choice) => choice.to === to) : [];
      if (ways.length > 0) return { look: ways.some(({ allowed }) => allowed) ? "allowed" : "refused" };
      return { look: moves.some((ends) => ends[0] === from && ends[1] === to) ? "taken" : "" };
    },
  });
  const key = legend({ current: "It is here", taken: "It came this way", allowed: "Allowed", refused: "Refused" });
  return card("Place in the graph", [drawing, key]);
}

/** An embedded object is one value, so that `redact` sees it whole before its parts. */
function fieldsCard(visit: Visit, row: StatusRow): Markup {
  const fields: Record<string, unknown> = {};
  for (const { path, columns } of row.field.properties) {
    if (!columns.every(({ isSelect }) => isSelect)) continue;
    const steps = path.split(".");
    const holder = steps.slice(0, -1).reduce((outer, step) => (outer[step] ??= {}) as typeof fields, fields);
    holder[steps.at(-1)!] = row.valueAt(path);
  }
  const view = visit.values(row.field.metadata.name);
  return card("Fields", facts(Object.entries(fields).map(([name, value]) => [name, view.show(name, value)])));
}

function summaryOf(entered: Date | undefined, verdicts: readonly Verdict[]): string {
  const refused = verdicts.filter(({ choice }) => choice?.allowed === false).length;
  const open = verdicts.filter(({ choice }) => !choice).length;
  const all = count(verdicts.length, "action");
  return [
    entered && `In this state for ${roughDuration(Date.now() - entered.getTime())}.`,
    refused > 0 && `${refused} of ${all} ${refused > 1 ? "are" : "is"} refused.`,
    open > 0 && `${open} of ${all} could not be judged.`,
    verdicts.length > 0 && refused + open === 0 && "No action is refused.",
  ]
    .filter(Boolean)
    .join(" ");
}

/** What is left of a row that is gone, if anything is. */
async function remainsOf(visit: Visit, { field, entityName }: FieldChart, key: Key): Promise<Content> {
  if (await hasRow(field, rowScope(visit, field), key)) return undefined;
  const timeline = await timelineCard(visit, field, key, entityName);
  const sections = await rowSections(visit, field, key, idsOf(field, key));
  return !(timeline.isEmpty && sections.isEmpty) && [sections.alerts, timeline.card, sections.cards];
}

/** A key's properties, as they would be on the entity. */
function idsOf({ key: { columns }, metadata }: StatusField, key: Key): object {
  const ids = {};
  for (const [at, column] of columns.entries())
    column.setEntityValue(
      ids,
      column.transformer ? metadata.connection.driver.prepareHydratedValue(key[at], column) : key[at],
    );
  return ids;
}

async function missingRowPage(visit: Visit, chart: FieldChart, keys: readonly Key[], id: string): Promise<Page> {
  const isBlind = lacksTenantField(rowScope(visit, chart.field));
  for (const key of isBlind ? [] : keys) {
    const body = await remainsOf(visit, chart, key);
    if (body) return { title: `${chart.entityName} ${idOf(key)}`, summary: `This row ${goneText(visit)}.`, body };
  }
  const all = link({ view: "rows", graph: chart.name }, "list the rows");
  const why = isBlind ? noTenantField(chart) : empty("There is no such row.", markup`Check the key, or ${all}.`);
  return { title: `${chart.entityName} ${id}`, status: 404, body: card("Not found", why) };
}

export async function rowPage(visit: Visit): Promise<Page> {
  const named = chartNamed(visit.app.allFields, visit.query.get("graph"));
  const { field } = named;
  const given = visit.query.get("id") ?? "";
  const keys = keysMeant(field, given);
  let row: StatusRow | undefined;
  for (const key of keys) row ??= (await field.list({ ...rowScope(visit, field), key }, 1))[0];
  const crumbs = [link({}, "Graphs"), link({ view: "graph", graph: named.name }, named.name)];
  const heading = { section: "Graphs", crumbs, tools: rowFinder(named) } as const;
  if (!row) return { ...heading, ...(await missingRowPage(visit, named, keys, given)) };

  const chart = fieldChart(row.field);
  const { state } = row;
  const id = idOf(row.key);
  const [verdicts, timeline, entered, sections] = await Promise.all([
    judge(visit, row),
    timelineCard(visit, field, row.key, chart.entityName),
    field.history?.entriesOf([row]),
    rowSections(visit, row.field, row.key, row.entity()),
  ]);
  const others = visit.app.allFields
    .filter((other) => other !== chart && other.field.metadata === chart.field.metadata)
    .map((other) => markup` ${link({ view: "row", graph: other.name, id }, `See its ${other.field.name}`)}.`);
  const choices = verdicts.flatMap(({ choice }) => choice ?? []);
  return {
    ...heading,
    title: `${chart.entityName} ${id}`,
    tag: stateName(state),
    summary: [summaryOf(entered?.[0]?.createdAt, verdicts), others],
    body: [
      sections.alerts,
      await placeCard(chart, state, choices, timeline.records),
      markup`<div class="columns"><div class="stack">${waysCard(visit, chart, state, verdicts)}${timeline.card}</div>${fieldsCard(visit, row)}</div>`,
      sections.cards,
    ],
  };
}
