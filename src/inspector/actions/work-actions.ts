import { quote } from "../../base/message-text";
import type { WorkItem } from "../../workers/index";
import { markup } from "../html/markup";
import { facts } from "../html/parts";
import { aboutLink, workName } from "../pages/lists";
import { PageError } from "../visit";
import type { Visit } from "../visit";
import { ActionRefusal } from "./offer";
import type { Asked, Offer } from "./offer";

const LOSSES = {
  message: "the message is never delivered",
  timer: "the timer never fires",
  thread: "no worker runs the thread again, and it stays as it is",
};

function offerOf({ id, name: source, kind }: WorkItem, name: "replay" | "discard"): Offer {
  const action = { name, source, id };
  if (name === "replay") return { action, label: "Replay" };
  return { action, label: "Discard", warning: `This cannot be undone: ${LOSSES[kind]}.` };
}

export const workOffers = (item: WorkItem): Offer[] =>
  item.status === "dead" ? [offerOf(item, "replay"), offerOf(item, "discard")] : [];

export async function askedOfWork(visit: Visit, name: "replay" | "discard", id: string): Promise<Asked> {
  const { workers } = visit.app;
  const item = await workers?.find(id, visit.scope);
  if (!item) throw new PageError(404, "There is no such dead letter", "It may have been replayed or discarded.");
  const offer = offerOf(item, name);
  const { action } = offer;
  if (item.status !== "dead") return { action, form: undefined };

  const { kind, entityName, entityId, threadId, error } = item;
  const what = name === "replay" ? "It becomes due again, with all its attempts." : "It is deleted without being run.";
  const run = async (): Promise<void> => {
    // `discard` takes live work too, and someone may have replayed it while the form was checked.
    const isDead = (await workers!.find(id, visit.scope))?.status === "dead";
    if (!isDead || !(await workers![name](id, visit.scope))) throw new ActionRefusal("It is no longer a dead letter.");
  };
  // The record outlives the work, so it says what that was about.
  const about = entityName === undefined ? `thread ${quote(threadId)}` : `${entityName} ${quote(entityId)}`;
  const detail = `${kind === "thread" ? "run" : kind} of ${about}`;
  return {
    action,
    form: {
      ...offer,
      title: `${offer.label} a dead letter`,
      about: what,
      facts: facts([
        ["Work", markup`${workName(item)}<small>${kind} <code>${id}</code></small>`],
        ["About", aboutLink(visit, item)],
        ["Error", error && visit.values(entityName ?? item.name).failure(error)],
      ]),
      fields: [],
      seen: item.status,
      threadId,
      read: () => ({ detail, run }),
    },
  };
}
