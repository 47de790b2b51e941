import { quote } from "../../base/message-text";
import { SerializationError } from "../../flows/index";
import type { Interrupt } from "../../flows/index";
import { openWork } from "../../flows/internal";
import { abandonedAmong, checkpointsOf, findThread, flowsOf, hasEnded, inboxOf } from "../../threads/internal";
import type { InboxView, StateGraphThread, Threads } from "../../threads/internal";
import type { WorkItem } from "../../workers/index";
import type { Chart } from "../charts/chart";
import { PAGE_SIZE } from "../html/parts";
import { idsMeant, PageError } from "../visit";
import type { Visit } from "../visit";

/** The most that `workers.list` gives. A thread has about one item. */
const ALL_WORK = 1000;

/** A thread, and what beyond its own row tells whether it will go on. */
export interface ThreadStanding {
  readonly thread: StateGraphThread;
  /** Absent if its flow is not registered in this process. */
  readonly chart: Chart | undefined;
  /** The workers' items for running it. */
  readonly work: readonly WorkItem[];
  /** It is stored as running, but nobody holds its lease. */
  readonly isAbandoned: boolean;
  /** It is a Decision thread whose state has a node, or may have one for all that this process knows. */
  readonly takesData: boolean;
  readonly questions: readonly Interrupt[];
  /** Read only while it waits. */
  readonly inbox: InboxView | undefined;
}

/** A damaged checkpoint has none, since it must not hide the other threads of a list. */
async function questionsOf(threads: Threads, thread: StateGraphThread, chart: Chart | undefined): Promise<Interrupt[]> {
  if (thread.currentState !== null || hasEnded(thread)) return [];
  try {
    const [latest] = await checkpointsOf(threads).page(thread.id, { limit: 1 });
    return latest ? openWork(chart?.compiled, latest.tuple).questions : [];
  } catch (error) {
    if (error instanceof SerializationError) return [];
    throw error;
  }
}

export async function standingsOf(visit: Visit, listed: readonly StateGraphThread[]): Promise<ThreadStanding[]> {
  if (listed.length === 0) return [];
  const { workers, flows } = visit.app;
  const threads = visit.app.threads!;
  const ids = listed.map(({ id }) => id);
  const work = (await workers?.listOfThreads(ids, { ...visit.scope, limit: ALL_WORK })) ?? [];
  const abandoned = await abandonedAmong(threads, listed);
  const standings: ThreadStanding[] = [];
  for (const thread of listed) {
    const chart = flows.find(({ name }) => name === thread.graphName);
    const flow = flowsOf(threads).find(({ name }) => name === thread.graphName)?.definition;
    standings.push({
      thread,
      chart,
      work: work.filter(({ threadId }) => threadId === thread.id),
      isAbandoned: abandoned.has(thread.id),
      takesData: thread.currentState !== null && (!flow || flow.nodes.has(flow.graph.resolve(thread.currentState)!)),
      questions: await questionsOf(threads, thread, chart),
      inbox: thread.status === "waiting" ? await inboxOf(threads, thread, PAGE_SIZE) : undefined,
    });
  }
  return standings;
}

/** The tenant's thread that has the first of these ids. */
export async function standingNamed(visit: Visit, id: string, ids = idsMeant(id)): Promise<ThreadStanding> {
  const { threads } = visit.app;
  for (const one of ids) {
    const thread = threads && (await findThread(threads, one, visit.tenant));
    if (thread) return (await standingsOf(visit, [thread]))[0]!;
  }
  throw new PageError(404, `There is no thread ${quote(id)}`, "Check the id, or choose one under Threads.");
}
