import { backends } from "../test/support/databases";
import type { Backend } from "../test/support/databases";

const { BENCH_BACKEND = "", BENCH_ROWS } = process.env;

/** The back ends that two processes can share, and whose name has `BENCH_BACKEND` in it. */
export const chosenBackends = backends.filter(({ canShare, name }) => canShare && name.includes(BENCH_BACKEND));

export const backendNamed = (wanted: string): Backend => backends.find(({ name }) => name === wanted)!;

/** The groups of rows that `BENCH_ROWS` lists, with commas between them, or else all. */
export function chosenRows<Group>(groups: Record<string, Group>): Group[] {
  return (BENCH_ROWS?.split(",") ?? Object.keys(groups)).map((name) => {
    if (Object.hasOwn(groups, name)) return groups[name]!;
    throw new Error(`BENCH_ROWS names "${name}". This suite has: ${Object.keys(groups).join(", ")}`);
  });
}
