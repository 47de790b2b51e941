import { markup, verbatim } from "./markup";
import type { Content, Markup } from "./markup";

/** One control of a form. */
export interface FormField {
  /** It has no brackets, which some body parsers read as nesting. */
  readonly name: string;
  readonly label: string;
  readonly control: "text" | "date" | "textarea" | "select" | "radio" | "checkbox";
  readonly isOptional?: boolean;
  readonly hint?: string | undefined;
  readonly choices?: readonly (readonly [value: string, text: string])[];
  /** Its place in an event's input, which a violation may name. */
  readonly path?: readonly string[];
}

/** Why a form was not carried out. Without the name of a field, it is about the whole. */
export interface Fault {
  readonly name?: string | undefined;
  readonly text: Content;
}

/** The browser checks only that a field is filled in. Everything else is the server's to say. */
export function formField(field: FormField, value: string, faults: readonly Fault[], hasFocus: boolean): Markup {
  const { name, label, control, isOptional, hint, choices = [] } = field;
  const id = `field-${name}`;
  const notes = markup`<div id="${id}-notes">${hint && markup`<small>${hint}</small>`}${faults.map(({ text }) => markup`<p class="fault">${text}</p>`)}</div>`;
  const state = markup`aria-describedby="${id}-notes" aria-invalid="${String(faults.length > 0)}"`;
  const shared = markup`name="${name}" ${state} ${!isOptional && !field.path && "required"} ${hasFocus && "autofocus"}`;
  const title = markup`${label}${isOptional && markup` <span class="soft">(optional)</span>`}`;
  if (control === "checkbox" || control === "radio") {
    const boxes = (control === "radio" ? choices : [["yes", label]]).map(
      ([one, text]) =>
        markup`<label><input type="${control}" value="${verbatim(one)}" ${shared} ${one === value && "checked"}>${text}</label>`,
    );
    return markup`<fieldset class="field">${control === "radio" && markup`<legend>${title}</legend>`}${boxes}${notes}</fieldset>`;
  }
  const options = [["", ""], ...choices].map(
    ([one, text]) => markup`<option value="${verbatim(one)}" ${one === value && "selected"}>${text}</option>`,
  );
  const controls = {
    // A parser drops the first line break.
    textarea: markup`<textarea id="${id}" rows="3" ${shared}>\n${verbatim(value)}</textarea>`,
    select: markup`<select id="${id}" ${shared}>${options}</select>`,
    text: markup`<input id="${id}" value="${verbatim(value)}" ${shared}>`,
    date: markup`<input id="${id}" value="${value}" type="date" ${shared}>`,
  };
  return markup`<div class="field"><label for="${id}">${title}</label>${controls[control]}${notes}</div>`;
}
