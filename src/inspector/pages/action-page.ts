import { randomUUID } from "node:crypto";
import { hash } from "../../base/hash";
import type { Actor } from "../../rules/write-context";
import { HASH_LENGTH } from "../actions/action-entity";
import { findForm, targetOf } from "../actions/find-form";
import type { ActionForm } from "../actions/offer";
import { formField } from "../html/form";
import type { Fault, FormField } from "../html/form";
import type { Page } from "../html/frame";
import { markup } from "../html/markup";
import { card, link, notice } from "../html/parts";
import type { Visit } from "../visit";

export const LONGEST_REASON = 2000;

const REASON: FormField = { name: "reason", label: "Why", control: "textarea", hint: "This goes on record." };
const CONFIRMATION: FormField = { name: "confirmed", label: "I understand, and want to go on", control: "checkbox" };

export const allFieldsOf = ({ fields, warning }: ActionForm): FormField[] => [
  ...fields,
  REASON,
  ...(warning ? [CONFIRMATION] : []),
];

/** A form that was sent and refused. */
interface Returned {
  readonly sent: URLSearchParams;
  readonly status: number;
  readonly faults: readonly Fault[];
}

/** The form has no `action`, so it goes to the page's own address, under any path and behind any proxy. */
export function formPage(visit: Visit, form: ActionForm, actor: Actor, returned?: Returned): Page {
  const { sent, status = 200, faults = [] } = returned ?? {};
  const fields = allFieldsOf(form);
  const firstAtFault = fields.find((field) => faults.some(({ name }) => name === field.name));
  const controls = fields.map((field) => [
    field === CONFIRMATION && notice("warn", [form.warning]),
    formField(
      field,
      sent?.get(field.name) ?? "",
      faults.filter(({ name }) => name === field.name),
      field === firstAtFault,
    ),
  ]);
  const general = faults.filter(({ name }) => name === undefined).map(({ text }) => text);
  const lead = markup`<b>Nothing was changed.</b> ${firstAtFault && "See the marked fields."}`;
  const body = markup`<form class="form" method="post" autocomplete="off">
    <input type="hidden" name="key" value="${sent?.get("key") ?? randomUUID()}"><input type="hidden" name="seen" value="${hash(form.seen, HASH_LENGTH)}">${controls}
    <div class="buttons"><button class="${form.warning && "destructive"}">${form.label}</button>${link(targetOf(visit).page, "Go back, and change nothing")}</div></form>`;
  return {
    title: form.title,
    id: form.id,
    summary: form.about,
    status,
    body: [
      returned && notice("bad", [lead, ...general]),
      form.facts && card("About", form.facts),
      card("Action", body, markup`As ${visit.values(form.action.source).show("actorId", actor.id)}`),
    ],
  };
}

export async function actionPage(visit: Visit): Promise<Page> {
  const { form, actor } = await findForm(visit);
  return formPage(visit, form, actor);
}
