import type { Key, StatusField } from "../../guard/internal";
import { markup } from "../html/markup";
import type { Content } from "../html/markup";
import { card, empty, link, notice, PAGE_SIZE, paged } from "../html/parts";
import { forTenant } from "../reads/row-scope";
import { standingsOf } from "../reads/thread-standing";
import { matching } from "../visit";
import type { Visit } from "../visit";
import { pageOfThreads, workName } from "./lists";
import { threadTable, troubleOf } from "./thread-table";
import { isOverdue, overdueText, workTable } from "./work-table";

const WORK_CURSOR = /^\d{1,15}-[\da-f]+$/;
const MOST_ALERTS = 5;

/** A card, and what the reader should see first, on whichever page of the card it is. */
interface Section {
  readonly card: Content;
  readonly alerts: Content[];
  readonly isEmpty: boolean;
}

async function workSection(visit: Visit, field: StatusField, key: Key): Promise<Section | undefined> {
  const { workers } = visit.app;
  if (!workers) return undefined;
  const after = matching(visit, "work", WORK_CURSOR);
  const found = await workers.listOf(field, key, { ...visit.scope, after, limit: PAGE_SIZE + 1 });
  const { items, pager, end } = paged(found, visit.query, "work", ({ id }) => id);
  const stuck = pager ? [] : [...items];
  for (const status of pager ? (["dead", "due"] as const) : [])
    stuck.push(...(await workers.listOf(field, key, { ...visit.scope, status, limit: MOST_ALERTS })));
  const alerts = stuck.flatMap((item) => {
    const trouble = item.status === "dead" ? "is a dead letter." : isOverdue(item) && overdueText(item.dueAt!);
    return trouble ? markup`The ${item.kind} ${workName(item)} ${trouble}` : [];
  });
  const body =
    (await workTable(visit, items, false)) ??
    end ??
    empty(`Nothing is waiting${forTenant(visit)}.`, "Timers and messages are listed here until they have run.");
  return { card: card("Timers and messages", [body, pager]), alerts, isEmpty: items.length + alerts.length === 0 };
}

async function threadsSection(visit: Visit, field: StatusField, entity: object): Promise<Section | undefined> {
  const { threads } = visit.app;
  if (!threads) return undefined;
  const subject = { target: field.metadata.target, id: entity };
  const { items, pager, end } = await pageOfThreads(visit, "threads", { subject });
  const status = ["ready", "running", "waiting", "failed"] as const;
  const listed = await standingsOf(visit, items);
  const open = pager
    ? await standingsOf(visit, await threads.list({ ...visit.scope, subject, status, limit: PAGE_SIZE }))
    : listed;
  const alerts = open.flatMap((standing) => {
    const { id, graphName, status } = standing.thread;
    const name = markup`Its ${link({ view: "thread", id }, `${graphName ?? ""} thread`)}`;
    return [troubleOf(standing, name) ?? (status === "failed" && markup`${name} has failed.`)].filter(Boolean);
  });
  const body =
    threadTable(visit, listed, false) ??
    end ??
    empty(
      `This row has no thread${forTenant(visit)}.`,
      markup`<code>threads.start(flow, { subject })</code> gives it one.`,
    );
  return { card: card("Threads", [body, pager]), alerts, isEmpty: items.length + open.length === 0 };
}

/** The work and the threads of a row, which may outlive it. `entity` needs only its key. */
export async function rowSections(
  visit: Visit,
  field: StatusField,
  key: Key,
  entity: object,
): Promise<{ alerts: Content; cards: Content; isEmpty: boolean }> {
  const found = await Promise.all([workSection(visit, field, key), threadsSection(visit, field, entity)]);
  const sections = found.filter((section) => section !== undefined);
  return {
    alerts: notice(
      "bad",
      sections.flatMap(({ alerts }) => alerts.slice(0, MOST_ALERTS)),
    ),
    cards: sections.map((section) => section.card),
    isEmpty: sections.every(({ isEmpty }) => isEmpty),
  };
}
