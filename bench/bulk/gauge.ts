// Prints the statements of one call, and the most that it keeps reachable in MB. Collecting garbage would spoil a timing.
import assert from "node:assert/strict";
import { open } from "./works";

/** At least half as many looks at the heap, spread evenly over the statements of the call. */
const LOOKS = 24;

async function main() {
  let [statements, every, peak] = [0, Infinity, 0];
  const heap = () => (gc!(), process.memoryUsage().heapUsed / 1e6);
  const onStatement = () => {
    if (++statements % every === 0) peak = Math.max(peak, heap());
  };
  // A large warm-up may stay reachable for a while, and would then hide the peak.
  const work = await open({ ...JSON.parse(process.argv[2]!), warmUp: [100, 100], onStatement });
  await work.prepare();
  // What an earlier call of this size has left reachable must count.
  const before = heap();
  statements = 0;
  await work.call(0);
  const sent = statements;
  await work.prepare();
  [statements, every] = [0, Math.ceil(sent / LOOKS)];
  await work.call(1);
  every = Infinity;
  const memory = Math.max(peak, heap()) - before;
  assert(memory > 0, "The heap was larger before the call than during it");
  await work.finish();
  console.log(JSON.stringify({ statements: sent, memory }));
}

void main();
