import type { Choice } from "../../guard/index";
import { idOf } from "../../guard/internal";
import type { StatusRow } from "../../guard/internal";
import { needsInput } from "../../rules/event-options";
import type { Target } from "../../rules/model-state-graph";
import type { State } from "../../rules/status-graph";
import { fieldChart } from "../charts/chart";
import { markup } from "../html/markup";
import { stateName } from "../html/parts";
import { chartNamed } from "../pages/chart-lookup";
import { keyFrom, rowScope } from "../reads/row-scope";
import { PageError } from "../visit";
import type { Visit } from "../visit";
import { inputForm } from "./input-form";
import { ActionRefusal } from "./offer";
import type { Asked, Offer } from "./offer";

type Way = Pick<Choice, "to" | "event">;

/** Where the way may lead. An event chooses among its targets when it is fired. */
function targetsOf({ field, state }: StatusRow, { to, event }: Way): readonly State[] {
  const { graph } = field.declaration;
  return event === null ? graph.graph.neighbors(state).filter((one) => one === to) : graph.targetsOf(state, event);
}

export function rowOffer(row: StatusRow, way: Way): Offer {
  const { field, key } = row;
  const { graph } = field.declaration;
  const { to, event } = way;
  const goal = event === null ? { to } : { event };
  const source = field.metadata.name;
  const ends = targetsOf(row, way).filter((state) => graph.isTerminal(state));
  return {
    action: { name: event === null ? "transition" : "fire", source, id: idOf(key), field: field.name, ...goal },
    query: { graph: fieldChart(field).name, ...goal },
    label: event === null ? `Move to ${to}` : (graph.labels.events.get(event) ?? `Fire ${event}`),
    warning: ends.length > 0 && `This cannot be undone: nothing leads out of ${ends.join(" or ")}.`,
  };
}

/** The row's tenant as a condition, so that it is checked again under the row's lock. */
function scopeOf(visit: Visit, row: StatusRow): { where?: object } {
  const path = rowScope(visit, row.field).having?.path;
  if (path === undefined) return {};
  return { where: path.split(".").reduceRight((inner, step) => ({ [step]: inner }), row.valueAt(path) as object) };
}

export async function askedOfRow(visit: Visit, name: string, id: string): Promise<Asked> {
  const { query, app } = visit;
  const named = chartNamed(app.allFields, query.get("graph")).field;
  const key = keyFrom(named, id);
  const [row] = key ? await named.list({ ...rowScope(visit, named), key }, 1) : [];
  if (!row) throw new PageError(404, "There is no such row", "It may have been deleted.");

  const { field, state: from } = row;
  const { declaration } = field;
  const event = name === "fire" ? (query.get("event") ?? "") : null;
  const way = { event, to: field.resolveOwn(query.get("to")) ?? query.get("to") ?? "" };
  const offer = rowOffer(row, way);
  const { action } = offer;
  const targets = targetsOf(row, way);
  // An edge that has events is taken by one of them, so that `authorizeAction` is asked about that event.
  if (targets.length === 0 || (event === null && declaration.graph.eventsOn(from, way.to).length > 0))
    return { action, form: undefined };

  const schema = event === null ? undefined : declaration.events.get(event)?.input;
  const form = schema && inputForm(schema, needsInput(declaration, event!));
  const run = async (input: unknown): Promise<void> => {
    const machine = app.guard!.machine<object, string, State>(field.metadata.target as Target<object>, field.name);
    const options = { from, ...scopeOf(visit, row) };
    const { outcome } = await (event === null
      ? machine.transition(row.ids, way.to, options)
      : machine.fire(row.ids, event, { ...options, input }));
    if (outcome === "already") throw new ActionRefusal("Someone else has moved it there in the meantime.");
  };
  return {
    action,
    form: {
      ...offer,
      title: `${offer.label}: ${action.source} ${action.id}`,
      about: markup`It goes from ${stateName(from)} to ${targets.map((to, at) => markup`${at > 0 && " or "}${stateName(to)}`)}, if its rules agree.`,
      fields: form?.fields ?? [],
      seen: String(from),
      read(sent, faults) {
        const input = form?.read(sent, faults);
        return { detail: event ?? String(way.to), run: () => run(input) };
      },
    },
  };
}
