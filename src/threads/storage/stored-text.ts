import type { ValueTransformer } from "typeorm";
import { asClientMistake, NO_SUCH_THREAD } from "../../base/client-mistake";
import { InvalidArgumentError } from "../../base/invalid-argument-error";
import { quote } from "../../base/message-text";

const ESCAPE = "\u241b";
/** PostgreSQL refuses NUL, no database keeps a lone surrogate, MariaDB ignores a last space and sql.js a first BOM. */
// oxlint-disable-next-line no-control-regex
const UNSAFE = /[\u0000\p{Cs}\u241b\ufeff]| $/gu;
/** Most ids are such, and this is the quicker test. */
const ORDINARY = /^(?:[ -~]*[!-~])?$/;

/** Any text, in a form that every database stores and compares exactly. Ordinary text stays as it is. */
export function escapeText(text: string): string {
  if (ORDINARY.test(text)) return text;
  return text.replace(UNSAFE, (unit) => ESCAPE + unit.charCodeAt(0).toString(16).padStart(4, "0"));
}

function unescapeText(text: string): string {
  return text.replace(/\u241b([\da-f]{4})/g, (_match, code: string) => String.fromCharCode(parseInt(code, 16)));
}

export const escapedText: ValueTransformer = {
  to: (value: unknown) => (typeof value === "string" || typeof value === "number" ? escapeText(String(value)) : value),
  from: (value: unknown) => (typeof value === "string" ? unescapeText(value) : value),
};

/** MariaDB may cut what is too long, and SQLite keeps it, so the limit is enforced here. */
export function checkLength(name: string, text: string, limit: number): string {
  if (escapeText(text).length <= limit) return text;
  const error = new InvalidArgumentError(
    name,
    `\`${name}\` may have at most ${limit} characters, unlike ${quote(text)}.`,
  );
  throw name === "thread_id" ? asClientMistake(error, NO_SUCH_THREAD) : error;
}
