import { TIMED_WORK_CURSOR, workCursor } from "../../workers/internal";
import type { Page } from "../html/frame";
import { markup } from "../html/markup";
import { card, empty, PAGE_SIZE, paged, tabs } from "../html/parts";
import { matching, choiceOf } from "../visit";
import type { Visit } from "../visit";
import { workTable } from "./work-table";

const WORDS = {
  due: {
    title: "Due work",
    about: markup`Work whose time has come. If it stays here, check that a process has called <code>workers.start()</code> and handles it.`,
    none: empty("Nothing is due.", "The workers have kept up. Later work is under scheduled."),
  },
  running: {
    title: "Running work",
    about: "Work that a worker holds right now.",
    none: empty("Nothing is running.", "Work that waits for a worker is under due."),
  },
  scheduled: {
    title: "Scheduled work",
    about: "Timers, retries and threads that wait for their time.",
    none: empty(
      "Nothing is scheduled.",
      markup`A graph's <code>after</code> option starts a timer when a row enters a state.`,
    ),
  },
  held: {
    title: "Held work",
    about: "Messages that wait for an earlier one of their row, and timers that are paused.",
    none: empty("Nothing is held.", "A message is held while an earlier one of its row is unfinished."),
  },
  dead: {
    title: "Dead letters",
    about: markup`Work that failed for good. <code>workers.replay(id)</code> tries it again, and <code>workers.discard(id)</code> drops it.`,
    none: empty("There are no dead letters.", "Work lands here when it is refused or runs out of attempts."),
  },
};
const STATUSES = Object.keys(WORDS) as (keyof typeof WORDS)[];

export async function workPage(visit: Visit): Promise<Page> {
  const { workers } = visit.app;
  const status = choiceOf(visit, "status", STATUSES) ?? "due";
  const { title, about, none } = WORDS[status];
  const heading = { section: status === "dead" ? "Dead letters" : "Due work", title } as const;
  if (!workers) {
    const advice = markup`Call <code>createWorkers(dataSource)</code> before <code>initialize()</code> for timers, an outbox and background threads.`;
    return { ...heading, body: card(title, empty("Workers are not set up.", advice)) };
  }
  const after = matching(visit, "after", TIMED_WORK_CURSOR);
  const found = await workers.listByTime({ ...visit.scope, status, after, limit: PAGE_SIZE + 1 });
  const { items, pager, end } = paged(found, visit.query, "after", workCursor);
  const filters = tabs("Status", { view: "work", status }, "status", STATUSES, String);
  const order = status === "due" || status === "scheduled" ? "Earliest first" : "Oldest first";
  const list = (await workTable(visit, items, true)) ?? end ?? none;
  const summary = status === "dead" && visit.actions ? "Work that failed for good." : about;
  return { ...heading, summary, body: [filters, card(title, [list, pager], order)] };
}
