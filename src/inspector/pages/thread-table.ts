import { hasEnded } from "../../threads/internal";
import { count, markup } from "../html/markup";
import type { Content } from "../html/markup";
import { badge, exactlyWhen, soft, stateName, table, when } from "../html/parts";
import type { ThreadStanding } from "../reads/thread-standing";
import type { Visit } from "../visit";
import { awaitedBy } from "./inbox-cards";
import { subjectLink, threadLink } from "./lists";
import { isOverdue, overdueText } from "./work-table";

const MOST_QUESTIONS = 3;

/** Whether the workers have given it up. A dead letter from before it was last run by hand says nothing. */
export function isDeadLetter({ thread: { status, wakeAt }, work, isAbandoned }: ThreadStanding): boolean {
  const dead = work.filter((item) => item.status === "dead").length;
  if (status === "waiting") return wakeAt !== null && dead > 0 && dead === work.length;
  return dead > 0 && (status !== "running" || isAbandoned);
}

/** A sentence about `name` if the thread's status hides that it will not go on, or has not when it should. */
export function troubleOf(standing: ThreadStanding, name: Content): Content {
  const { thread, work, isAbandoned } = standing;
  const { status, wakeAt } = thread;
  if (hasEnded(thread)) return undefined;
  if (isDeadLetter(standing))
    return markup`${name} ${status === "failed" && "has failed and "}is a dead letter: no worker will try it again.`;
  if (isAbandoned) return markup`${name} is not running: its runner has died, or stalled until its lease ran out.`;
  if (status === "running" || (status === "waiting" && !wakeAt)) return undefined;
  const late = work.find((item) => (status === "waiting" ? item.status === "due" : isOverdue(item)));
  if (late) return markup`${name} ${overdueText(late.dueAt!)}`;
  // The workers' time is the surer one, so this is for a thread that has no work.
  if (work.length > 0 || !wakeAt || wakeAt > new Date()) return undefined;
  return markup`${name} is overdue: it was to wake ${when(wakeAt)}.`;
}

function detailsOf(visit: Visit, standing: ThreadStanding): Content {
  const { thread, questions, inbox } = standing;
  const { error } = thread;
  const values = visit.values(thread.graphName);
  const trouble = troubleOf(standing, "It");
  return [
    trouble && markup`<span class="fault">${trouble}</span>`,
    error &&
      (error.violations?.[0]
        ? values.brief("violation", error.violations[0].message)
        : values.brief("error", error.message)),
    ...questions
      .slice(0, MOST_QUESTIONS)
      .map(({ value }) => markup`${soft("Asks:")} ${values.brief("question", value)}`),
    questions.length > MOST_QUESTIONS && soft(count(questions.length - MOST_QUESTIONS, "more question")),
    inbox && awaitedBy(inbox, thread),
  ].map((line) => line && markup`<p>${line}</p>`);
}

export function threadTable(visit: Visit, standings: readonly ThreadStanding[], withSubject: boolean): Content {
  return table(
    ["Thread", "Status", ...(withSubject ? ["Subject"] : []), "Details", "Started", "Last change"],
    standings.map((standing) => {
      const { thread } = standing;
      return [
        markup`${threadLink(thread.id)}<small>${thread.graphName ?? "unnamed flow"}</small>`,
        markup`${badge(thread.status)} ${thread.currentState !== null && stateName(thread.currentState)}`,
        ...(withSubject ? [subjectLink(visit, thread)] : []),
        detailsOf(visit, standing),
        exactlyWhen(thread.startedAt),
        exactlyWhen(thread.updatedAt),
      ];
    }),
  );
}
