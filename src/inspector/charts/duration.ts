const UNITS = [
  ["d", 86_400_000],
  ["h", 3_600_000],
  ["min", 60_000],
  ["s", 1000],
] as const;

/** With nothing rounded away: "1 h 30 min". */
export function exactDuration(ms: number): string {
  const parts: string[] = [];
  let left = ms;
  for (const [unit, size] of UNITS) {
    if (left >= size) parts.push(`${Math.floor(left / size)} ${unit}`);
    left %= size;
  }
  return [...parts, ...(left > 0 || ms === 0 ? [`${left} ms`] : [])].join(" ");
}

/** In its largest unit alone. */
export function roughDuration(ms: number): string {
  const [unit, size] = UNITS.find(([, length]) => ms >= length) ?? UNITS[3];
  return `${Math.floor(Math.max(0, ms) / size)} ${unit}`;
}
