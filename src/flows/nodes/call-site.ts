import { isThenable } from "../../base/coroutine";

const MOST_FRAMES = 100;
/** A site is stored, so it leaves out the lines that an upgrade of Node or of this package moves. */
const MOVING_FILE = /^node:|[\\/]node_modules[\\/]model-state-graph[\\/]/;

/** Runs users' code under a frame that `callSite` knows. */
export function throughNodeFrame(work: () => unknown): unknown {
  const result = work();
  return isThenable(result) ? awaitInNodeFrame(result) : result;
}

async function awaitInNodeFrame(result: PromiseLike<unknown>): Promise<unknown> {
  return await result;
}

/**
 * The chain of calls and awaits from the node to the caller, with its place in each `Promise.all`. It is `undefined`
 * if the chain is broken, because then the caller cannot be told from its concurrent neighbours.
 */
export function callSite(): string | undefined {
  const { stackTraceLimit } = Error;
  const prepare: unknown = Reflect.get(Error, "prepareStackTrace");
  const holder: { stack?: unknown } = {};
  let frames: unknown;
  try {
    Reflect.set(Error, "stackTraceLimit", MOST_FRAMES);
    Reflect.set(Error, "prepareStackTrace", (_error: Error, sites: NodeJS.CallSite[]) => sites);
    Error.captureStackTrace(holder);
    frames = holder.stack;
  } finally {
    Reflect.set(Error, "stackTraceLimit", stackTraceLimit);
    Reflect.set(Error, "prepareStackTrace", prepare);
  }
  if (!Array.isArray(frames)) return undefined;
  const sites = frames as NodeJS.CallSite[];
  const end = sites.findIndex((frame) =>
    [throughNodeFrame.name, awaitInNodeFrame.name].includes(frame.getFunctionName() ?? ""),
  );
  if (end < 0) return undefined;
  return sites
    .slice(0, end)
    .filter((frame) => !MOVING_FILE.test(frame.getFileName() ?? ""))
    .map((frame) => frame.getPromiseIndex() ?? `${frame.getLineNumber()}:${frame.getColumnNumber()}`)
    .join();
}
