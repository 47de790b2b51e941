import { printable } from "../../base/message-text";

/** Text that is HTML or SVG already. Everything else that goes into a template is escaped. */
export class Markup {
  constructor(readonly text: string) {}
}

export type Content = Markup | string | number | false | null | undefined | readonly Content[];

const escaped = (text: string): string => text.replace(/[&<>"']/g, (sign) => `&#${sign.charCodeAt(0)};`);

/** For the value of a form's control. It is sent back, so its control and direction characters are not spelt out. */
export const verbatim = (text: string): Markup => new Markup(escaped(text));

function render(content: Content): string {
  if (content instanceof Markup) return content.text;
  if (content === false || content === null || content === undefined) return "";
  if (typeof content === "object") return content.map(render).join("");
  return escaped(
    String(content)
      .replace(/[^\n\t]+/g, printable)
      // XML has no way to write these two.
      .replace(/[\ufffe\uffff]/g, "\ufffd"),
  );
}

/** The tag of every template. */
export function markup(strings: TemplateStringsArray, ...contents: Content[]): Markup {
  return new Markup(strings.reduce((text, next, at) => text + render(contents[at - 1]) + next));
}

const numbers = new Intl.NumberFormat("en");

/** "1,200", or with a noun "1,200 rows". */
export function count(amount: number, noun?: string): string {
  return numbers.format(amount) + (noun ? ` ${noun}${amount === 1 ? "" : "s"}` : "");
}
