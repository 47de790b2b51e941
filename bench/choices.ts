import { backends } from "../test/support/databases";
import type { Backend } from "../test/support/databases";

const { BENCH_BACKEND = "" } = process.env;

/** The back ends that two processes can share, and whose name has `BENCH_BACKEND` in it. */
export const chosenBackends = backends.filter(({ canShare, name }) => canShare && name.includes(BENCH_BACKEND));

export const backendNamed = (wanted: string): Backend => backends.find(({ name }) => name === wanted)!;

/** The parts that the environment variable lists, with commas between them, or else all. */
export function chosen<Part>(parts: Record<string, Part>, variable = "BENCH_ROWS"): Part[] {
  return (process.env[variable]?.split(",") ?? Object.keys(parts)).map((name) => {
    if (Object.hasOwn(parts, name)) return parts[name]!;
    throw new Error(`${variable} names "${name}". This suite has: ${Object.keys(parts).join(", ")}`);
  });
}
