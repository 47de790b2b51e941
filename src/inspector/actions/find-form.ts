import type { Actor } from "../../rules/write-context";
import { markup } from "../html/markup";
import { link } from "../html/parts";
import type { Query } from "../html/parts";
import { brokenLink, choiceOf, PageError } from "../visit";
import type { Actions, Visit } from "../visit";
import type { ActionForm, Asked } from "./offer";
import { askedOfRow } from "./row-actions";
import { askedOfThread } from "./thread-actions";
import { askedOfWork } from "./work-actions";

const NAMES = ["fire", "transition", "replay", "discard", "retry", "cancel", "answer", "move"] as const;

export function actionsOf({ actions }: Visit): Actions {
  if (actions) return actions;
  throw new PageError(404, "Actions are off", "The application turns them on with the option authorizeAction.");
}

/** What an action's address names: the page that it is about, and how to look that up within the tenant. */
export function targetOf(visit: Visit): { page: Query; look(): Promise<Asked> } {
  const name = choiceOf(visit, "name", NAMES);
  const id = visit.query.get("id") ?? "";
  if (name === undefined) throw brokenLink("name");
  if (name === "fire" || name === "transition")
    return { page: { view: "row", graph: visit.query.get("graph"), id }, look: () => askedOfRow(visit, name, id) };
  if (name === "replay" || name === "discard")
    return { page: { view: "work", status: "dead" }, look: () => askedOfWork(visit, name, id) };
  return { page: { view: "thread", id }, look: () => askedOfThread(visit, name, id) };
}

/** The form that the address names, and who the visitor sends it as. Throws unless they may, and it can be done now. */
export async function findForm(visit: Visit): Promise<{ form: ActionForm; actor: Actor }> {
  const actions = actionsOf(visit);
  const target = targetOf(visit);
  const { action, form } = await target.look();
  const actor = await actions.actorFor(action);
  if (!actor) throw new PageError(403, "You may not do this", "Nothing was changed. Ask for access.");
  if (form) return { form, actor };
  const advice = markup`Nothing was changed. ${link(target.page, "See where it is now")}.`;
  throw new PageError(409, "This cannot be done now", advice);
}
