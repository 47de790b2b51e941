const RANGE = /^([a-z]{2,3}(?:-[a-z\d]{1,8})*)(?:\s*;\s*q=(0(?:\.\d*)?|1(?:\.0*)?))?$/i;

/** The language that an `Accept-Language` header likes best. It is always a well-formed tag, since it may name a file. */
export function preferredLanguage(header: string | undefined): string | undefined {
  let best: string | undefined;
  let bestWeight = 0;
  for (const range of header?.split(",") ?? []) {
    const [, tag, weight = "1"] = RANGE.exec(range.trim()) ?? [];
    if (tag && Number(weight) > bestWeight) [best, bestWeight] = [tag, Number(weight)];
  }
  return best;
}
