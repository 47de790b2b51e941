import { END } from "../../flows/index";
import { openWork } from "../../flows/internal";
import type { State } from "../../rules/status-graph";
import { drivenFieldOf, hasEnded, inboxOf } from "../../threads/internal";
import type { ListedCheckpoint, StateGraphThread } from "../../threads/internal";
import { buttonsFor } from "../actions/offer";
import { answerOffer, threadOffers } from "../actions/thread-actions";
import type { Chart } from "../charts/chart";
import type { Page } from "../html/frame";
import { markup } from "../html/markup";
import type { Content, Markup } from "../html/markup";
import {
  badge,
  card,
  empty,
  exactlyWhen,
  facts,
  legend,
  link,
  notice,
  PAGE_SIZE,
  picture,
  stateName,
  table,
  when,
} from "../html/parts";
import { goneText, hasRow, keyFrom, lacksTenantField, rowScope } from "../reads/row-scope";
import { standingNamed } from "../reads/thread-standing";
import type { ThreadStanding } from "../reads/thread-standing";
import type { Visit } from "../visit";
import { actionsOnThread } from "./actions-page";
import { checkpointPage, checkpointsCard, originOf, tupleOf } from "./checkpoints-card";
import { awaitedBy, inboxCards } from "./inbox-cards";
import { subjectChart, subjectLink, threadLink } from "./lists";
import { isDeadLetter, troubleOf } from "./thread-table";
import { workTable } from "./work-table";

/** Where a thread is, and has been as far as one page of checkpoints tells. */
interface ThreadPosition {
  readonly active: readonly State[];
  readonly steps: readonly (readonly [from: State, to: State])[];
}

function ofDecisions(thread: StateGraphThread, chart: Chart | undefined, recent: ListedCheckpoint[]): ThreadPosition {
  const resolve = (stored: State | null | undefined): State => chart?.status?.resolve(stored) ?? stored ?? "";
  const steps = recent.map((listed) => [resolve(originOf(listed)), resolve(listed.row.state)] as const);
  return { active: [resolve(thread.currentState)], steps };
}

function ofTasks(thread: StateGraphThread, chart: Chart | undefined, recent: ListedCheckpoint[]): ThreadPosition {
  const tuples = recent.map(tupleOf);
  const steps = tuples.flatMap((tuple) => {
    if (tuple instanceof Error) return [];
    const { ran, tasks } = tuple.checkpoint;
    const next = tasks.length > 0 ? [...new Set(tasks.map(({ name }) => name))] : [END];
    return [...new Set(ran)].flatMap((from) => next.map((to) => [from, to] as const));
  });
  const [latest] = tuples;
  if (thread.status === "finished") return { active: [END], steps };
  if (!latest || latest instanceof Error) return { active: [], steps };
  return { active: [...new Set(openWork(chart?.compiled, latest).nodes)], steps };
}

/** Nodes that ran beside it were stopped, and have not failed. */
function failedNode({ status, error }: StateGraphThread, { active }: ThreadPosition): State | undefined {
  if (status !== "failed") return undefined;
  const named = error?.rootNodeName ?? error?.nodeName;
  return active.length === 1 ? active[0] : active.find((node) => node === named);
}

async function graphCard(thread: StateGraphThread, chart: Chart | undefined, place: ThreadPosition): Promise<Markup> {
  const { active, steps } = place;
  if (!chart) {
    const advice = markup`Compile it with a <code>name</code> and give it to <code>threads.register</code> to see it drawn.`;
    return card("Graph", empty("This thread's flow is not registered in this process.", advice));
  }
  const visited = new Set(steps.flat());
  const failed = failedNode(thread, place);
  const drawing = await picture(chart, "captions", {
    node: (node) => ({
      look: node === failed ? "failed" : active.includes(node) ? "current" : visited.has(node) ? "visited" : "",
    }),
    edge: ({ from, to }) => ({ look: steps.some((ends) => ends[0] === from && ends[1] === to) ? "taken" : "" }),
  });
  const word = hasEnded(thread) ? "Ended here" : thread.status === "failed" ? "Unfinished" : "Active";
  const key = legend({
    ...(failed !== undefined && { failed: "Failed here" }),
    ...(active.some((node) => node !== failed) && { current: word }),
    taken: "Its latest steps",
  });
  return card("Graph", [drawing, key]);
}

function summaryOf(standing: ThreadStanding, isDriving: boolean): Content {
  const { thread, work, questions, inbox, takesData } = standing;
  const { status, wakeAt, currentState } = thread;
  const retry = work.find(({ error, dueAt }) => error && dueAt)?.dueAt;
  if (status === "ready" && !isDeadLetter(standing)) return "It is waiting for a worker, or for a call of run().";
  if (status === "failed" && retry) return markup`Its next attempt is due ${when(retry)}.`;
  if (status === "failed") return "Once the cause is fixed, it can go on from its last checkpoint.";
  if (status !== "waiting") return undefined;
  const awaited = inbox && awaitedBy(inbox, thread);
  if (questions.length > 0) return ["It is waiting for an answer. ", awaited];
  if (awaited) return awaited;
  if (wakeAt) return !isDeadLetter(standing) && "It is waiting for its time.";
  if (currentState === null) return "It has stopped at a breakpoint.";
  const mover = isDriving ? "a transition of its subject" : "a call of moveTo()";
  return takesData
    ? `It is waiting for data, or for ${mover}.`
    : `Its state has no node, so it is waiting for ${mover}.`;
}

async function subjectAlert(visit: Visit, thread: StateGraphThread): Promise<Content> {
  const field = subjectChart(visit, thread)?.field;
  if (!field || hasEnded(thread)) return undefined;
  const [scope, key] = [rowScope(visit, field), keyFrom(field, thread.threadableId!)];
  if (!key || lacksTenantField(scope) || (await hasRow(field, scope, key))) return undefined;
  return markup`Its subject, ${subjectLink(visit, thread)}, ${goneText(visit)}.`;
}

async function questionsCard(visit: Visit, standing: ThreadStanding): Promise<Content> {
  const values = visit.values(standing.thread.graphName);
  const rows = await Promise.all(
    standing.questions.map(async ({ id, value }) => [
      markup`<p>${values.show("question", value)}<small><code>${id}</code></small></p>`,
      ...(visit.actions ? [await buttonsFor(visit, [answerOffer(standing, id)])] : []),
    ]),
  );
  const list = table(["Question", ...(visit.actions ? [""] : [])], rows);
  return list && card("Open questions", list, !visit.actions && markup`Answer with <code>Command({ resume })</code>`);
}

export async function threadPage(visit: Visit): Promise<Page> {
  const standing = await standingNamed(visit, visit.query.get("id") ?? "");
  const { thread, chart } = standing;
  const recent = await checkpointPage(visit, thread);
  const place = (thread.currentState === null ? ofTasks : ofDecisions)(thread, chart, recent);
  const values = visit.values(thread.graphName);
  const inbox = standing.inbox ?? (await inboxOf(visit.app.threads!, thread, PAGE_SIZE));
  const { error, wakeAt, finishedAt } = thread;

  const nodes = [...new Set([failedNode(thread, place), error?.nodeName].flatMap((node) => node?.toString() ?? []))];
  const failure =
    error &&
    facts([
      ["Node", nodes.length > 0 && nodes.map((node, at) => markup`${at > 0 && " › "}${stateName(node)}`)],
      ["Cause", values.failure(error)],
    ]);
  const work = await workTable(visit, standing.work, false);
  const about = facts([
    ["Flow", chart ? link({ view: "flow", flow: chart.name }, chart.name) : thread.graphName],
    ["Subject", subjectLink(visit, thread)],
    [
      hasEnded(thread) ? "Ended in" : thread.status === "failed" ? "Unfinished" : "Active",
      place.active.some((node) => node !== END) && place.active.map((node) => markup`${stateName(node)} `),
    ],
    ["Parent", inbox?.parentId !== undefined && threadLink(inbox.parentId)],
    ["Tenant", thread.tenant],
    ["Started", exactlyWhen(thread.startedAt)],
    ["Wakes", wakeAt && exactlyWhen(wakeAt)],
    finishedAt ? ["Ended", exactlyWhen(finishedAt)] : ["Last change", exactlyWhen(thread.updatedAt)],
    ["Metadata", Object.keys(thread.metadata).length > 0 && values.show("metadata", thread.metadata)],
  ]);
  return {
    section: "Threads",
    title: "Thread",
    id: thread.id,
    tag: badge(thread.status),
    crumbs: [link({ view: "threads" }, "Threads")],
    summary: summaryOf(standing, drivenFieldOf(visit.app.threads, thread.graphName) !== undefined),
    tools: await buttonsFor(visit, threadOffers(visit, standing)),
    body: [
      notice("bad", [troubleOf(standing, "It"), await subjectAlert(visit, thread)]),
      failure && card("Error", failure),
      await questionsCard(visit, standing),
      work && card("Work", work),
      await graphCard(thread, chart, place),
      inbox && (await inboxCards(visit, thread, inbox)),
      markup`<div class="columns wide">${await checkpointsCard(visit, thread, recent)}${card("About", about)}</div>`,
      await actionsOnThread(visit, thread),
    ],
  };
}
