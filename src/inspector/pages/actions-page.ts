import type { StateGraphThread } from "../../threads/internal";
import type { StoredAction } from "../actions/action-entity";
import { actionsOf } from "../actions/find-form";
import type { Page } from "../html/frame";
import { markup } from "../html/markup";
import type { Content } from "../html/markup";
import { badge, card, empty, exactlyWhen, link, notice, PAGE_SIZE, paged, table, when } from "../html/parts";
import { matching } from "../visit";
import type { Visit } from "../visit";
import { threadLink } from "./lists";

const isOnWork = ({ name }: StoredAction): boolean => name === "replay" || name === "discard";

function whatOf(record: StoredAction): Content {
  const { name, detail } = record;
  if (name === "move" || name === "transition") return markup`move to <b>${detail}</b>`;
  return name === "fire" ? markup`fire <b>${detail}</b>` : name;
}

function targetOf(record: StoredAction): Content {
  const { source, field, targetId: id, detail } = record;
  if (isOnWork(record)) return markup`<b>${source}</b><small>${detail}</small>`;
  if (field !== null) return link({ view: "row", graph: `${source}.${field}`, id }, `${source} ${id}`);
  return markup`${threadLink(id)}<small>${source}</small>`;
}

async function actionList(visit: Visit, filter: { threadId?: string }): Promise<{ list: Content; pager: Content }> {
  const cursor = matching(visit, "actions", /^\d{1,15}$/);
  const before = cursor === undefined ? undefined : Number(cursor);
  const found = await actionsOf(visit).log.list({ ...filter, tenant: visit.tenant, before }, PAGE_SIZE + 1);
  const { items, pager, end } = paged(found, visit.query, "actions", ({ id }) => id);
  const rows = items.map((record) => {
    const values = visit.values(record.source);
    return [
      exactlyWhen(record.createdAt),
      markup`${whatOf(record)} ${badge(record.outcome)}`,
      targetOf(record),
      values.show("actorId", record.actorId),
      markup`<p>${values.show("reason", record.reason)}</p>`,
    ];
  });
  return { list: table(["When", "Action", "On", "By", "Why"], rows) ?? end, pager };
}

export async function actionsPage(visit: Visit): Promise<Page> {
  const { list, pager } = await actionList(visit, {});
  const none = empty("No action is on record.", "The pages of rows, threads and dead letters offer them.");
  return {
    section: "Actions",
    title: "Actions",
    summary: "Who did what in the inspector, and why.",
    body: card("Actions taken", [list ?? none, pager], "Newest first"),
  };
}

export async function actionsOnThread(visit: Visit, { id }: StateGraphThread): Promise<Content> {
  const { list, pager } = visit.actions ? await actionList(visit, { threadId: id }) : {};
  return list && card("Actions taken", [list, pager], "Newest first");
}

/** What came of the form that led to this page. It is read from the record, so no link can make a page claim it. */
export async function outcomeNotice(visit: Visit): Promise<Content> {
  const formId = matching(visit, "done", /^[\da-f]{32}$/);
  visit.query.delete("done");
  if (formId === undefined || !visit.actions) return undefined;
  const [record] = await visit.actions.log.list({ tenant: visit.tenant, formId }, 1);
  if (!record) return notice("warn", ["That action is not on record. It may have been refused after a long wait."]);
  const { outcome, source, actorId, createdAt } = record;
  const what = markup`${whatOf(record)}${isOnWork(record) && markup` <b>${source}</b>`}, by ${visit.values(source).show("actorId", actorId)}, ${when(createdAt)}.`;
  if (outcome === "done") return notice("good", [markup`Done: ${what}`]);
  if (outcome === "begun")
    return notice("warn", [
      markup`Begun: ${what} It is still under way, or its process has ended. Load this page again to see.`,
    ]);
  const where = record.threadKey === null ? "in the server's log" : "the thread's error, or else in the server's log";
  return notice("bad", [markup`Failed: ${what} The cause is ${where}.`]);
}
