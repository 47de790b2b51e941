import type { WorkItem } from "../../workers/index";
import { buttonsFor } from "../actions/offer";
import { workOffers } from "../actions/work-actions";
import { markup } from "../html/markup";
import type { Content, Markup } from "../html/markup";
import { badge, exactlyWhen, table, when } from "../html/parts";
import type { Visit } from "../visit";
import { aboutLink, workName } from "./lists";

/** Messages and threads are due from the moment that they are written, so the workers get a minute for them. */
const GRACE_MS = 60_000;

export function isOverdue({ status, kind, dueAt }: WorkItem): boolean {
  return status === "due" && (kind === "timer" || Date.now() - dueAt!.getTime() > GRACE_MS);
}

export const overdueText = (dueAt: Date): Markup =>
  markup`is overdue: it was due ${when(dueAt)}, and no worker has it.`;

export async function workTable(visit: Visit, items: readonly WorkItem[], withSubject: boolean): Promise<Content> {
  const rows = items.map(async (item) => {
    const values = visit.values(item.entityName ?? item.name);
    const { kind, id, status, dueAt, createdAt, attempts, error, payload } = item;
    return [
      markup`${workName(item)}<small>${kind} <code class="exact">${id}</code></small>`,
      ...(withSubject ? [aboutLink(visit, item)] : []),
      badge(status),
      dueAt ? markup`due ${exactlyWhen(dueAt)}` : markup`created ${exactlyWhen(createdAt)}`,
      attempts,
      [
        error && values.failure(error),
        payload !== undefined && values.show("payload", payload),
        await buttonsFor(visit, workOffers(item)),
      ],
    ];
  });
  return table(
    ["Work", ...(withSubject ? ["About"] : []), "Status", "When", "Attempts#", "Details"],
    await Promise.all(rows),
  );
}
