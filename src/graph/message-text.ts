import { distance } from "fastest-levenshtein";

const LONGEST_SHOWN = 200;

/** Spells out control and direction characters, so that text cannot steer a terminal or forge a log line. */
export function printable(text: string): string {
  return text.replace(
    /[\p{Cc}\p{Cs}\u2028\u2029\u202a-\u202e\u2066-\u2069]/gu,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`,
  );
}

/** Any value as a message shows it: strings in single quotes, long ones cut. */
export function quote(value: unknown): string {
  if (typeof value === "string") return `'${shorten(value)}'`;
  if (typeof value === "function") return `function ${shorten(value.name)}`.trim();
  if (typeof value !== "object" || value === null) return shorten(String(value));
  try {
    return shorten(JSON.stringify(value, (_key, item: unknown) => (typeof item === "bigint" ? String(item) : item)));
  } catch {
    return "an object";
  }
}

function shorten(text: string): string {
  return printable(text.length > LONGEST_SHOWN ? `${text.slice(0, LONGEST_SHOWN)}…` : text);
}

/** ` Did you mean 'x'?` for the closest known name, or nothing if none is close. */
export function didYouMean(given: unknown, known: Iterable<string | number>): string {
  if (typeof given !== "string" && typeof given !== "number") return "";
  const wanted = String(given).slice(0, LONGEST_SHOWN).trim().toLowerCase();
  let best: string | number | undefined;
  let limit = Math.max(1, Math.floor(wanted.length / 2.5));
  for (const name of known) {
    const steps = distance(wanted, String(name).toLowerCase());
    if (steps <= limit && steps < wanted.length) [best, limit] = [name, steps - 1];
  }
  return best === undefined ? "" : ` Did you mean ${quote(best)}?`;
}

/** A heading with one fault beside it, or several below it. */
export function listFaults(heading: string, faults: readonly string[]): string {
  if (faults.length === 1) return `${heading}: ${faults[0]}`;
  return `${heading}, ${faults.length} faults:${faults.map((fault) => `\n- ${fault}`).join("")}`;
}
