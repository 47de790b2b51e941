import { isDeepStrictEqual } from "node:util";
import { SerializationError, START } from "../../flows/index";
import type { CheckpointTuple } from "../../flows/index";
import { checkpointsOf } from "../../threads/internal";
import type { ListedCheckpoint, StateGraphThread } from "../../threads/internal";
import { markup } from "../html/markup";
import type { Content, Markup } from "../html/markup";
import { badge, card, empty, exactlyWhen, facts, PAGE_SIZE, paged, soft, stateName, table } from "../html/parts";
import { changeOf } from "../html/value-change";
import type { ValueView } from "../html/value-view";
import { matching } from "../visit";
import type { Visit } from "../visit";
import { move } from "./lists";

const SOURCES = { input: "input", update: "updateState", fork: "replay", loop: "step" };

/** One damaged checkpoint must not hide the others. */
export function tupleOf(listed: ListedCheckpoint): CheckpointTuple | SerializationError {
  try {
    return listed.tuple;
  } catch (error) {
    if (error instanceof SerializationError) return error;
    throw error;
  }
}

/** The state that a Decision's node ran in. */
export function originOf({ row }: ListedCheckpoint): string | undefined {
  const { state } = row.metadata;
  return typeof state === "string" || typeof state === "number" ? String(state) : undefined;
}

function changes(values: ValueView, before: Readonly<Record<string, unknown>>, after: typeof before): Markup {
  const changed = [...new Set([...Object.keys(after), ...Object.keys(before)])].flatMap((key): [string, Content][] => {
    if (!Object.hasOwn(after, key)) return [[key, soft("removed")]];
    if (!Object.hasOwn(before, key)) return [[key, values.show(key, after[key])]];
    const [old, value] = [before[key], after[key]];
    return isDeepStrictEqual(old, value) ? [] : [[key, changeOf(values, key, old, value)]];
  });
  return changed.length > 0 ? facts(changed) : soft("No value of the state");
}

function decisionStep(values: ValueView, listed: ListedCheckpoint): Content[] {
  const { state: _state, executionTime, ...added } = listed.row.metadata;
  const took = typeof executionTime === "number" && markup`<small>took ${Math.round(executionTime)} ms</small>`;
  const [from, to] = [originOf(listed), listed.row.state];
  const step = from === to ? markup`${soft("stayed in")} ${stateName(to)}` : move(stateName(from), stateName(to));
  const forced = executionTime === undefined && added.forced === true && markup` ${badge("forced")}`;
  return [[step, forced, took], values.entries("metadata", added) || soft("No metadata")];
}

function graphStep(values: ValueView, listed: ListedCheckpoint, parent: ListedCheckpoint | undefined): Content[] {
  const tuple = tupleOf(listed);
  if (tuple instanceof Error) return [soft("unreadable"), values.failure(tuple)];
  const earlier = parent && tupleOf(parent);
  const before = earlier instanceof Error ? undefined : earlier?.checkpoint.channel_values;
  const { ran, channel_values: after } = tuple.checkpoint;
  const nodes = [...new Set(ran)].filter((name) => name !== START);
  const { source } = tuple.metadata;
  const cause = (source !== "loop" || nodes.length === 0) && soft(ran.includes(START) ? "start" : SOURCES[source]);
  const isWhole = !before && listed.row.parentId !== null;
  const note = isWhole && markup`<small>The checkpoint before it is gone, so this is the whole state.</small>`;
  return [
    [nodes.map((name) => markup`${stateName(name)} `), cause],
    [note, changes(values, before ?? {}, after)],
  ];
}

/** A page of the thread's checkpoints and one more, newest first. */
export function checkpointPage({ app }: Visit, { id }: StateGraphThread, before?: number): Promise<ListedCheckpoint[]> {
  return checkpointsOf(app.threads!).page(id, { before, limit: PAGE_SIZE + 1 });
}

/** `recent` is the first page. */
export async function checkpointsCard(
  visit: Visit,
  thread: StateGraphThread,
  recent: ListedCheckpoint[],
): Promise<Markup> {
  const before = matching(visit, "before", /^\d{1,9}$/);
  const found = before === undefined ? recent : await checkpointPage(visit, thread, Number(before));
  const values = visit.values(thread.graphName);
  const { items, pager, end } = paged(found, visit.query, "before", ({ row }) => row.sequence);
  const rows: Content[][] = [];
  for (const listed of items) {
    const { sequence, parentId, state, createdAt } = listed.row;
    // After a replay, a checkpoint's parent is not the one that was stored before it.
    let parent = found.find(({ row }) => row.id === parentId);
    if (!parent && parentId !== null && state === null) {
      [parent] = await checkpointsOf(visit.app.threads!).page(thread.id, { id: parentId, limit: 1 });
    }
    const step = state === null ? graphStep(values, listed, parent) : decisionStep(values, listed);
    rows.push([sequence, exactlyWhen(createdAt), ...step]);
  }
  const advice = markup`Workers run a thread that is ready, and so does <code>threads.run(id)</code>.`;
  const body = table(["Number", "When", "Step", "What it changed"], rows) ?? end ?? empty("No step is stored.", advice);
  const others = thread.threadableId === null ? "written to rows" : "changed its subject or other rows";
  return card("Checkpoints", [body, pager], `Newest first. A step may also have ${others}, which is not listed here.`);
}
