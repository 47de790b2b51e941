import { attempt } from "../../base/attempt";
import type { InboxView, StateGraphThread } from "../../threads/internal";
import { markup } from "../html/markup";
import type { Content } from "../html/markup";
import { badge, card, exactlyWhen, soft, stateName, table } from "../html/parts";
import type { Visit } from "../visit";
import { pageOfThreads, threadLink } from "./lists";

/** Nothing unless the thread is asleep on messages or children. */
export function awaitedBy({ awaitedNames, awaitedChildren }: InboxView, { wakeAt }: StateGraphThread): Content {
  const names = awaitedNames.map((name, at) => markup`${at > 0 && " or "}<code>${name}</code>`);
  const parts = [
    names.length > 0 && markup`the message ${names}`,
    awaitedChildren > 0 && (awaitedChildren === 1 ? "1 child" : `${awaitedChildren} children`),
    wakeAt && "its time limit",
  ].filter(Boolean) as Content[];
  if (names.length === 0 && awaitedChildren === 0) return undefined;
  return markup`It is waiting for ${parts.map((part, at) => markup`${at > 0 && ", or for "}${part}`)}.`;
}

export async function inboxCards(
  visit: Visit,
  thread: StateGraphThread,
  { messages, unread }: InboxView,
): Promise<Content> {
  const values = visit.values(thread.graphName);
  const waiting = table(
    ["Name", "Data", "Delivered"],
    messages.map((message) => [
      markup`<code>${message.name}</code>`,
      attempt(() => values.show("message", message.read())) ?? soft("cannot be read here"),
      exactlyWhen(message.createdAt),
    ]),
  );
  const children = await pageOfThreads(visit, "children", { parent: thread });
  const family = table(
    ["Thread", "Flow", "State", "Status"],
    children.items.map(({ id, graphName, currentState, status }) => [
      threadLink(id),
      graphName,
      currentState !== null && stateName(currentState),
      badge(status),
    ]),
  );
  return [
    waiting &&
      card("Unread messages", waiting, unread > messages.length && `The oldest ${messages.length} of ${unread}`),
    (family ?? children.end) && card("Children", [family ?? children.end, children.pager], "Newest first"),
  ];
}
