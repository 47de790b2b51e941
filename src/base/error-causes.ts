import { attempt } from "./attempt";
import { messageOf } from "./message-text";

const MOST_CAUSES = 8;
const LONGEST_MESSAGE = 4000;

/** An error's `cause`, that one's and so on, as plain data. An `AggregateError`'s errors count as its causes. */
export function causesOf(error: unknown): { causes?: { name: string; message: string; code?: string }[] } {
  // A set visits what is added on the way, and each error once.
  const chain = new Set([error]);
  for (const one of chain) {
    const { cause, errors } = attempt(() => ({ cause: (one as Error).cause, errors: errorsOf(one) })) ?? {};
    for (const next of [cause, ...(errors ?? [])])
      if (next !== undefined && next !== null && chain.size <= MOST_CAUSES) chain.add(next);
  }
  const causes = [...chain].slice(1).flatMap((cause) => attempt(() => describe(cause)) ?? []);
  return causes.length > 0 ? { causes } : {};
}

const errorsOf = (error: unknown): unknown[] =>
  error instanceof AggregateError ? error.errors.slice(0, MOST_CAUSES) : [];

function describe(cause: unknown): { name: string; message: string; code?: string } {
  const { name, code } = cause as { name?: unknown; code?: unknown };
  const cut = (text: string): string => text.slice(0, LONGEST_MESSAGE);
  return {
    name: typeof name === "string" ? cut(name) : "Error",
    message: cut(messageOf(cause)),
    ...(typeof code === "string" && { code: cut(code) }),
  };
}
