import { BusinessRuleViolationError, InvalidModelError } from "model-state-graph";
import { expect } from "vitest";

/** The error that a call must reject with. */
export async function failure(call: Promise<unknown>): Promise<any> {
  return call.then(
    () => expect.unreachable("The call succeeded"),
    (error) => error,
  );
}

/** The violations that a write must be refused with. */
export async function refusal(write: Promise<unknown>) {
  const error = await failure(write);
  if (!(error instanceof InvalidModelError)) throw error;
  return error.violations;
}

export async function refusedCodes(write: Promise<unknown>) {
  return (await refusal(write)).map(({ code }) => code);
}

/** A rule that refuses with `code` whenever `breaks` says so. */
export function rule(code: string, breaks: (model: any, change: any) => unknown, more: object = {}) {
  return {
    name: code,
    ...more,
    validate: async (model, change) => {
      if (await breaks(model, change)) throw new BusinessRuleViolationError(`Breaks ${code}`, { code });
    },
  };
}

export function tally(items: Iterable<unknown>) {
  const counts: Record<string, number> = {};
  for (const item of items) counts[String(item)] = (counts[String(item)] ?? 0) + 1;
  return counts;
}

/** How many calls succeeded, as `ok`, and how many failed with each error. */
export async function outcomes(calls: Promise<unknown>[]) {
  return tally((await Promise.allSettled(calls)).map((one) => (one.status === "fulfilled" ? "ok" : one.reason.name)));
}

export const times = <Item>(length: number, make: (index: number) => Item) =>
  Array.from({ length }, (_, at) => make(at));

/** A promise that a test settles by hand, to hold one caller at a chosen point. */
export function gate() {
  let open!: () => void;
  const opened = new Promise<void>((resolve) => (open = resolve));
  return { open, opened };
}
