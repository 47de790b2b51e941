import { messageOf } from "../../base/message-text";
import { InvalidResumeError, ThreadBusyError } from "../../flows/index";
import { drivenFieldOf, hasEnded } from "../../threads/internal";
import type { ThreadRunOptions } from "../../threads/index";
import type { Fault, FormField } from "../html/form";
import { markup } from "../html/markup";
import { badge, facts, stateName } from "../html/parts";
import type { InspectorAction } from "../inspector-options";
import { subjectLink } from "../pages/lists";
import { standingNamed } from "../reads/thread-standing";
import type { ThreadStanding } from "../reads/thread-standing";
import type { Visit } from "../visit";
import { readJson } from "./input-form";
import { ActionRefusal } from "./offer";
import type { ActionForm, Asked, Offer } from "./offer";

type Name = "retry" | "cancel" | "answer" | "move";
type FormPart = Pick<ActionForm, "about" | "fields" | "read">;

const ANSWER_FIELDS: FormField[] = [
  {
    name: "kind",
    label: "Answer",
    control: "radio",
    choices: [
      ["true", "Yes (true)"],
      ["false", "No (false)"],
      ["text", "The text below"],
      ["json", "The JSON below"],
    ],
  },
  { name: "value", label: "Text or JSON", control: "textarea", isOptional: true },
];

const actionOn = ({ thread }: ThreadStanding, name: Name): InspectorAction => ({
  name,
  source: thread.graphName ?? "",
  id: thread.id,
});

/** With a question's id it answers that. Without, it gives a waiting thread its data or the message that it awaits. */
export function answerOffer(standing: ThreadStanding, question?: string): Offer | undefined {
  const { thread, chart, questions, inbox } = standing;
  const { status } = thread;
  const takesData = standing.takesData && !inbox?.awaitedChildren;
  const isOpen =
    question === undefined
      ? status === "waiting" && (takesData || Boolean(inbox?.awaitedNames.length))
      : status !== "running" && questions.some(({ id }) => id === question);
  return chart && isOpen ? { action: actionOn(standing, "answer"), query: { question }, label: "Answer" } : undefined;
}

/** All but the answers to questions, which stand beside those. Only a registered flow can be run or moved. */
export function threadOffers({ app }: Visit, standing: ThreadStanding): Offer[] {
  const { thread, chart, isAbandoned } = standing;
  if (hasEnded(thread)) return [];
  const offer = (name: Name, label: string, warning?: string): Offer => ({
    action: actionOn(standing, name),
    label,
    warning: warning ?? false,
  });
  const isMovable = chart?.status && !drivenFieldOf(app.threads, thread.graphName);
  return [
    chart && (thread.status === "failed" || isAbandoned) && offer("retry", "Retry"),
    chart && thread.status === "ready" && offer("retry", "Run now"),
    answerOffer(standing),
    isMovable && offer("move", "Move", "The nodes in between do not run, and a step that is under way is not stored."),
    offer("cancel", "Cancel", "This cannot be undone: the thread and its children end where they are."),
  ].filter((one) => typeof one === "object");
}

/** A thread that has gone on or ended has no more use for its dead letter. The action is done whether or not that goes. */
async function dropDeadLetters({ app, scope, actions }: Visit, { work }: ThreadStanding): Promise<void> {
  for (const { id, status } of work)
    if (status === "dead") await app.workers!.discard(id, scope).catch(actions!.report);
}

/** Runs the thread in this process. What its nodes throw is its own failure, which is stored on it. */
async function run(visit: Visit, standing: ThreadStanding, options?: ThreadRunOptions): Promise<"failed" | void> {
  const threads = visit.app.threads!;
  const { id, updatedAt } = standing.thread;
  try {
    await threads.run(id, options);
  } catch (error) {
    if (error instanceof ThreadBusyError && error.threadId === id) throw error;
    const now = await threads.get(id);
    if (now.status === "failed" && now.updatedAt.getTime() !== updatedAt.getTime()) return "failed";
    if (error instanceof InvalidResumeError) throw error;
    // Steps may have been stored before it, so this is no refusal.
    visit.actions!.report(error);
    return "failed";
  }
  await dropDeadLetters(visit, standing);
}

function readAnswer(sent: URLSearchParams, faults: Fault[]): unknown {
  const [kind, text] = [sent.get("kind"), sent.get("value") ?? ""];
  try {
    if (kind === "json") return readJson(text);
    if (kind === "text") return text;
    if (text.trim() !== "") throw new Error("Choose text or JSON above, or leave this empty.");
  } catch (error) {
    faults.push({ name: "value", text: messageOf(error) });
  }
  return kind === "true";
}

function answerForm(visit: Visit, standing: ThreadStanding, question: string | undefined): FormPart {
  const { thread, inbox } = standing;
  const names = question === undefined ? (inbox?.awaitedNames ?? []) : [];
  const choices = names.map((name, at) => [String(at), name] as const);
  if (names.length > 0) {
    return {
      about: "The message is delivered, and the thread goes on.",
      fields: [{ name: "message", label: "Message", control: "radio", choices }, ...ANSWER_FIELDS],
      read(sent, faults) {
        const [name, data] = [names[Number(sent.get("message"))]!, readAnswer(sent, faults)];
        const deliver = async (): Promise<"failed" | void> => {
          const woken = await visit.app.threads!.deliver(thread.id, name, data);
          // The message is stored, so what goes wrong from here on is no refusal.
          if (!visit.app.workers) return run(visit, { ...standing, thread: woken }).catch(visit.actions!.report);
        };
        return { detail: name, run: deliver };
      },
    };
  }
  return {
    about: "The thread goes on with the answer, in this process.",
    fields: ANSWER_FIELDS,
    read(sent, faults) {
      const answer = readAnswer(sent, faults);
      const options =
        question === undefined ? { data: answer, from: thread.currentState! } : { data: { [question]: answer } };
      return { detail: question, run: () => run(visit, standing, options) };
    },
  };
}

function moveForm(visit: Visit, standing: ThreadStanding): FormPart {
  const { thread, chart } = standing;
  const { states } = chart!.status!;
  return {
    about: "The thread is put into that state, with or without an edge.",
    fields: [
      { name: "to", label: "State", control: "select", choices: states.map((one) => [String(one), String(one)]) },
    ],
    read(sent) {
      const to = sent.get("to")!;
      const move = async (): Promise<void> => {
        await visit.app.threads!.moveTo(thread.id, chart!.status!.resolve(to) ?? to, {
          reason: sent.get("reason")!.trim(),
        });
        await dropDeadLetters(visit, standing);
      };
      return { detail: to, run: move };
    },
  };
}

function formPart(visit: Visit, standing: ThreadStanding, name: Name, question: string | undefined): FormPart {
  if (name === "answer") return answerForm(visit, standing, question);
  if (name === "move") return moveForm(visit, standing);
  if (name === "retry") {
    const about = "It goes on from its last checkpoint, in this process.";
    return { about, fields: [], read: () => ({ run: () => run(visit, standing) }) };
  }
  const cancel = async (): Promise<void> => {
    const { status } = await visit.app.threads!.cancel(standing.thread.id);
    if (status !== "cancelled") throw new ActionRefusal("It has finished in the meantime.");
    await dropDeadLetters(visit, standing);
  };
  return { about: "Its subject is left as it is.", fields: [], read: () => ({ run: cancel }) };
}

export async function askedOfThread(visit: Visit, name: Name, id: string): Promise<Asked> {
  const standing = await standingNamed(visit, id, [id]);
  const { thread, questions, inbox } = standing;
  const question = visit.query.get("question") ?? undefined;
  const action = actionOn(standing, name);
  const offer =
    name === "answer"
      ? answerOffer(standing, question)
      : threadOffers(visit, standing).find((one) => one.action.name === name);
  if (!offer) return { action, form: undefined };

  const values = visit.values(thread.graphName);
  const asked = questions.find((one) => one.id === question);
  const { status, currentState, error, updatedAt } = thread;
  // A question has an id. Any other wait is told from a later one in the same state only by its time.
  const wait = name === "answer" && question === undefined ? updatedAt : null;
  return {
    action,
    form: {
      ...offer,
      ...formPart(visit, standing, name, question),
      title: `${offer.label}: thread`,
      id,
      facts: facts([
        ["Flow", thread.graphName],
        ["Subject", subjectLink(visit, thread)],
        ["Status", markup`${badge(status)} ${currentState !== null && stateName(currentState)}`],
        ["Question", asked && values.show("question", asked.value)],
        ["Error", error && values.failure(error)],
      ]),
      seen: JSON.stringify([currentState, inbox?.awaitedNames ?? [], wait]),
      threadId: id,
    },
  };
}
