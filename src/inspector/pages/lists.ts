import { attempt } from "../../base/attempt";
import { addressOf, idOf } from "../../guard/internal";
import { drivenFieldOf, typesOf } from "../../threads/internal";
import type { StateGraphThread, Threads } from "../../threads/internal";
import type { WorkItem } from "../../workers/index";
import type { FieldChart } from "../charts/chart";
import { markup } from "../html/markup";
import type { Content, Markup } from "../html/markup";
import { link, PAGE_SIZE, paged, stateName } from "../html/parts";
import type { Paged } from "../html/parts";
import { matching } from "../visit";
import type { Visit } from "../visit";

/** With a fifteenth digit the time could lie past the year 9999, which `threads.list` refuses. */
const THREAD_CURSOR = /^(\d{1,14})_([^]+)$/;

/** The page of threads that starts after the one in the parameter `key`. */
export async function pageOfThreads(
  visit: Visit,
  key: string,
  filter: Parameters<Threads["list"]>[0],
): Promise<Paged<StateGraphThread>> {
  const [, time, id] = THREAD_CURSOR.exec(matching(visit, key, THREAD_CURSOR) ?? "") ?? [];
  const after = id === undefined ? undefined : { createdAt: new Date(Number(time)), id };
  const found = await visit.app.threads!.list({ ...visit.scope, ...filter, after, limit: PAGE_SIZE + 1 });
  return paged(found, visit.query, key, (last) => `${last.createdAt.getTime()}_${last.id}`);
}

export function move(from: Content, to: Content): Markup {
  return markup`<span class="move">${from} → ${to}</span>`;
}

export function workName({ kind, name, to, timer }: WorkItem): Markup {
  if (kind !== "timer") return markup`<b>${name}</b>`;
  return to === undefined ? markup`<b>${timer}</b>` : move(stateName(name), stateName(to));
}

export const threadLink = (id: string): Markup => link({ view: "thread", id }, markup`<code>${id}</code>`);

/** The status graph under which a thread's subject has a page. */
export function subjectChart({ app }: Visit, { threadableType, graphName }: StateGraphThread): FieldChart | undefined {
  if (threadableType === null) return undefined;
  const driven = drivenFieldOf(app.threads, graphName);
  const charts = app.allFields.filter(({ field }) =>
    driven ? driven.key === field.key : typesOf(app.dataSource, field.metadata).own.includes(threadableType),
  );
  return charts.find(({ field }) => field.name === driven?.name) ?? charts[0];
}

export function subjectLink(visit: Visit, thread: StateGraphThread): Content {
  const { threadableType, threadableId } = thread;
  if (threadableType === null || threadableId === null) return undefined;
  const chart = subjectChart(visit, thread);
  const text = `${threadableType} ${threadableId}`;
  return chart ? link({ view: "row", graph: chart.name, id: threadableId }, text) : text;
}

export function aboutLink(visit: Visit, { entityName, entityId, field, threadId }: WorkItem): Content {
  const thread = threadId !== undefined && threadLink(threadId);
  const chart = visit.app.allFields.find((one) => one.entityName === entityName && one.field.name === field);
  if (!chart) return thread || entityName;
  // The work may be from a release in which the entity had another key.
  const id = attempt(() => idOf(addressOf(chart.field, entityId).key ?? []));
  return id === undefined ? entityName : link({ view: "row", graph: chart.name, id }, `${entityName} ${id}`);
}
