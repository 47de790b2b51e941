import { setTimeout as sleep } from "node:timers/promises";
import { hash } from "../../base/hash";
import { printable } from "../../base/message-text";
import { within } from "../../base/within";
import { storeContext } from "../../guard/internal";
import { refusalOf } from "../../http/refusal";
import type { Reason } from "../../http/refusal";
import { withContext } from "../../rules/write-context";
import type { Fault } from "../html/form";
import type { Page } from "../html/frame";
import { markup } from "../html/markup";
import { href, link } from "../html/parts";
import { allFieldsOf, formPage, LONGEST_REASON } from "../pages/action-page";
import { PageError } from "../visit";
import type { Visit } from "../visit";
import { HASH_LENGTH } from "./action-entity";
import { threadKeyOf } from "./action-log";
import { actionsOf, findForm, targetOf } from "./find-form";
import { ActionRefusal } from "./offer";
import type { ActionForm, Deed } from "./offer";

/** An action that takes longer goes on, and the visitor is told that it has begun. */
const LONGEST_WAIT_MS = 10_000;
const POLL_MS = 50;

interface Refused {
  readonly status: number;
  readonly faults: readonly Fault[];
}

/**
 * Carries a form out at most once, and leads to the page that it was about. A second copy waits for the first and
 * leads there too, since after a double click the browser shows only the second answer.
 */
export async function submitAction(visit: Visit, sent: URLSearchParams): Promise<Page> {
  const { log } = actionsOf(visit);
  const { tenant, query } = visit;
  if (!sent.get("key"))
    throw new PageError(400, "This form is incomplete", "It has no `key`. Open it again, and send it from there.");
  // The Back button brings a form back with its key, so one that has been edited since is no copy.
  const formId = hash([tenant, [...query], [...sent]], HASH_LENGTH);
  const next = { ...targetOf(visit).page, done: formId };
  const redirect = { status: 303, location: href(next), title: "Sent", body: link(next, "See what came of it") };

  for (const deadline = performance.now() + LONGEST_WAIT_MS; ; await sleep(POLL_MS)) {
    const tried = await tryOnce(visit, sent, formId).catch((error: unknown) => {
      if (error instanceof PageError && error.status !== 403) return error;
      throw error;
    });
    if (tried === "taken") return redirect;
    // What stands in its way may be the work of its own first copy.
    for (;;) {
      const [first] = await log.list({ tenant, formId }, 1);
      if (!first) break;
      if (first.outcome !== "begun" || performance.now() > deadline) return redirect;
      await sleep(POLL_MS);
    }
    if (tried instanceof PageError) throw tried;
    if (tried !== "repeated") return tried;
    if (performance.now() > deadline) throw new PageError(409, "This form is being sent already", "Try again later.");
  }
}

/** Gives the form again if it is refused. */
async function tryOnce(visit: Visit, sent: URLSearchParams, formId: string): Promise<Page | "taken" | "repeated"> {
  const { log, report } = actionsOf(visit);
  const { form, actor } = await findForm(visit);
  if (sent.get("seen") !== hash(form.seen, HASH_LENGTH)) {
    const faults = [{ text: "It has changed since you opened this form. Check it, and send it again." }];
    return formPage(visit, form, actor, { sent, status: 409, faults });
  }
  const faults = faultsOf(form, sent);
  const deed = form.read(sent, faults);
  if (faults.length > 0) return formPage(visit, form, actor, { sent, status: 422, faults });

  const reason = sent.get("reason")!.trim();
  const context = { ...(await visit.context()), actor, reason };
  const { name, source, field = null, id } = form.action;
  const isFirst = await log.begin({
    formId,
    name,
    source: printable(source),
    field,
    targetId: printable(id),
    threadKey: form.threadId === undefined ? null : threadKeyOf(form.threadId),
    detail: deed.detail === undefined ? null : printable(deed.detail),
    actorId: storeContext(context).actorId!,
    tenant: visit.tenant ?? null,
    reason,
  });
  if (!isFirst) return "repeated";

  let refused: Refused | undefined;
  const running = withContext(context, () => carryOut(visit, form, deed, formId));
  await within(
    LONGEST_WAIT_MS,
    running.then((result) => (refused = result), report),
  );
  return refused ? formPage(visit, form, actor, { sent, ...refused }) : "taken";
}

async function carryOut(visit: Visit, form: ActionForm, deed: Deed, formId: string): Promise<Refused | undefined> {
  const { log, report } = actionsOf(visit);
  let outcome: "done" | "failed" = "failed";
  try {
    outcome = (await deed.run()) ?? "done";
  } catch (error) {
    const refused = refusedBy(visit, form, error);
    if (refused) return log.withdraw(formId).then(() => refused);
    report(error);
  }
  await log.end(formId, outcome);
  return undefined;
}

/** What is wrong with the fields that are not an event's input. */
function faultsOf(form: ActionForm, sent: URLSearchParams): Fault[] {
  const faults = allFieldsOf(form).flatMap(({ name, control, choices, path, isOptional }): Fault[] => {
    const value = sent.get(name) ?? "";
    if (path || isOptional) return [];
    if (choices) return choices.some(([one]) => one === value) ? [] : [{ name, text: "Choose one." }];
    if (value.trim() !== "") return [];
    return [{ name, text: control === "checkbox" ? "Tick this to go on." : "Fill this in." }];
  });
  const reason = sent.get("reason") ?? "";
  if (reason.length > LONGEST_REASON || reason.includes("\0"))
    faults.push({ name: "reason", text: `It may have ${LONGEST_REASON} characters, and no NUL among them.` });
  return faults;
}

function refusedBy(visit: Visit, { action, fields }: ActionForm, error: unknown): Refused | undefined {
  if (error instanceof ActionRefusal) return { status: 409, faults: [{ text: error.message }] };
  const reasons = refusalOf(error)?.reasons;
  if (!reasons) return undefined;
  const values = visit.values(action.source);
  const faultOf = ({ path, message, field }: Reason): Fault => {
    // A rule on a column that the event sets from a field of the same name is about that field too.
    const steps = (path[0] === "input" ? path.slice(1) : path).map(String);
    const isAbout = (own: readonly string[]): boolean =>
      own.every((step, at) => step === steps[at]) && (own.length > 0 || path[0] === "input");
    const own = fields.find((one) => one.path && isAbout(one.path));
    const rest = own ? steps.slice(own.path!.length) : field === action.field ? [] : steps;
    return {
      name: own?.name,
      text: markup`${rest.length > 0 && `${rest.join(" › ")}: `}${values.show("violation", message)}`,
    };
  };
  return { status: reasons[0]!.status, faults: reasons.map(faultOf) };
}
