import type { FieldChange, TransitionRecord } from "../../guard/index";
import type { Key, StatusField } from "../../guard/internal";
import { markup } from "../html/markup";
import type { Content, Markup } from "../html/markup";
import { badge, card, empty, exactlyWhen, PAGE_SIZE, paged, soft, stateName, table } from "../html/parts";
import { changeOf } from "../html/value-change";
import type { ValueView } from "../html/value-view";
import { forTenant } from "../reads/row-scope";
import { matching } from "../visit";
import type { Visit } from "../visit";
import { move } from "./lists";

/** A transition, or the changes of one write. Each kind has ids of its own. */
type Entry = { readonly id: number; readonly at: Date } & (
  | { readonly record: TransitionRecord; readonly isCreation: boolean }
  | { readonly changes: readonly FieldChange[] }
);

/** A page of one row's transitions and field changes, and the transitions themselves. */
export async function timelineCard(
  visit: Visit,
  { history, changes, name }: StatusField,
  key: Key,
  entityName: string,
): Promise<{ records: TransitionRecord[]; isEmpty: boolean; card: Markup }> {
  if (!history && !changes) {
    const advice = markup`Remove <code>history: false</code> from <code>createGuard</code> to record transitions.`;
    return { records: [], isEmpty: true, card: card("Timeline", empty("History is off.", advice)) };
  }
  // The last id of each kind that the page before showed, if it showed any.
  const cursor = matching(visit, "before", /^(\d{1,15}|\d{0,15}-\d{1,15})$/)?.split("-") ?? [];
  const [moved, changed] = cursor.map((id) => (id === "" ? undefined : Number(id)));
  const page = { tenant: visit.tenant, before: undefined, limit: PAGE_SIZE + 1 };
  const moves = (await history?.recordsOf(key, { ...page, before: moved })) ?? [];
  const writes = (await changes?.latest(key, { ...page, before: changed }, history && name)) ?? [];
  const hasRecords = async (): Promise<boolean> =>
    Boolean(
      (await history?.recordsOf(key, page))?.length || (await changes?.latest(key, page, history && name))?.length,
    );
  const found = newestFirst(
    moves.map((move) => ({ ...move, at: move.record.createdAt })),
    writes.map((write) => ({ ...write, at: write.changes[0]!.createdAt })),
  );
  const { items, pager, end } = paged(found, visit.query, "before", (last) => {
    const shown = found.slice(0, found.indexOf(last) + 1);
    const lastMove = shown.findLast((entry) => "record" in entry);
    // Nothing comes before a row's creation.
    const moveId = lastMove?.isCreation ? 0 : (lastMove?.id ?? moved ?? "");
    const writeId = shown.findLast((entry) => "changes" in entry)?.id ?? changed;
    return writeId === undefined ? moveId : `${moveId}-${writeId}`;
  });
  const values = visit.values(entityName);
  const rows = items.map((entry) => [exactlyWhen(entry.at), ...cellsOf(entry, values)]);
  const body =
    table(["When", changes ? "What" : "Move", "By", "Why"], rows) ??
    end ??
    empty(`Nothing is recorded${forTenant(visit)}.`, "A row's transitions through the guard are listed here.");
  // A later page may be empty while the first is not.
  const isEmpty = end ? !(await hasRecords()) : items.length === 0;
  const records = items.flatMap((entry) => ("record" in entry ? entry.record : []));
  return { records, isEmpty, card: card("Timeline", [body, pager], "Newest first") };
}

/** Each list keeps its own order, which is the true one. Clocks only say how the two interleave. */
function newestFirst(one: Entry[], other: Entry[]): Entry[] {
  const merged: Entry[] = [];
  while (one.length > 0 && other.length > 0) merged.push((other[0]!.at > one[0]!.at ? other : one).shift()!);
  return [...merged, ...one, ...other];
}

function cellsOf(entry: Entry, values: ValueView): Content[] {
  const { actorId, reason, forced } = "record" in entry ? entry.record : entry.changes[0]!;
  const by = actorId !== null && values.show("actorId", actorId);
  const why = reason !== null && markup`<p>${values.show("reason", reason)}</p>`;
  if ("changes" in entry)
    return [[entry.changes.map((change) => lineOf(change, values)), forced && badge("forced")], by, why];
  const { from, to, event, metadata } = entry.record;
  return [
    markup`${move(entry.isCreation ? soft("created") : stateName(from), stateName(to))}
      ${forced && badge("forced")}${event !== null && markup`<small>${event}</small>`}`,
    by,
    [why, metadata !== null && values.entries("metadata", metadata)],
  ];
}

function lineOf({ operation, field, from, to }: FieldChange, values: ValueView): Markup {
  const verb = soft({ insert: "set", update: "changed", delete: "deleted" }[operation]);
  const shown =
    to === undefined
      ? soft("hidden")
      : operation === "delete"
        ? markup`<del>${values.show(field, from)}</del>`
        : operation === "insert"
          ? values.show(field, to)
          : changeOf(values, field, from, to);
  return markup`<div>${verb} <code>${field}</code> ${shown}</div>`;
}
