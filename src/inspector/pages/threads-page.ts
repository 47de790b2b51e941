import { THREAD_STATUSES } from "../../threads/internal";
import type { Page } from "../html/frame";
import { markup } from "../html/markup";
import { card, empty, link, stateName, tabs } from "../html/parts";
import { standingsOf } from "../reads/thread-standing";
import { choiceOf } from "../visit";
import type { Visit } from "../visit";
import { pageOfThreads } from "./lists";
import { threadTable } from "./thread-table";

const FINDER = markup`<form role="search"><input type="hidden" name="view" value="thread">
  <input name="id" required aria-label="Thread id" placeholder="Thread id" autocomplete="off"><button>Find</button></form>`;

export async function threadsPage(visit: Visit): Promise<Page> {
  const { app, query } = visit;
  const heading = { section: "Threads", title: "Threads" } as const;
  if (!app.threads) {
    const advice = markup`Call <code>createThreads(dataSource)</code> before <code>initialize()</code> to keep flows in this database.`;
    return { ...heading, body: card("Threads", empty("Threads are not set up.", advice)) };
  }
  const [flow, state] = [query.get("flow") ?? undefined, query.get("state") ?? undefined];
  const status = choiceOf(visit, "status", THREAD_STATUSES);
  const { items, pager, end } = await pageOfThreads(visit, "after", { flow, status, state });

  const flows = [...new Set([undefined, ...app.flows.map(({ name }) => name), flow])];
  const statuses = [undefined, ...THREAD_STATUSES];
  const everything = link({ view: "threads" }, "show all threads");
  const nothing = ["flow", "status", "state"].some((key) => query.has(key))
    ? empty("No thread matches.", markup`Choose another filter, or ${everything}.`)
    : empty("There are no threads yet.", markup`<code>threads.start(flow)</code> makes one.`);
  return {
    ...heading,
    tag: state !== undefined && stateName(state),
    tools: FINDER,
    body: [
      tabs("Flow", { view: "threads", flow, status }, "flow", flows, (one) => one ?? "All flows"),
      tabs("Status", { view: "threads", flow, state, status }, "status", statuses, (one) => one ?? "Any status"),
      card(
        "Threads",
        [threadTable(visit, await standingsOf(visit, items), true) ?? end ?? nothing, pager],
        "Newest first",
      ),
    ],
  };
}
