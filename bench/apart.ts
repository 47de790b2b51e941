import { fork, type ChildProcess } from "node:child_process";
import { interleave, type Contender } from "./compare";

/** What a contender's process does. Only `call` is timed. */
export interface Work {
  /** Before each turn. */
  prepare?(): unknown;
  /** `index` counts the process's calls from 0. */
  call(index: number): unknown;
  /** After the last turn. It should throw if the work was not really done. */
  finish?(): unknown;
}

export interface Method {
  /** How many calls a contender makes before the next has its turn. */
  readonly calls: number;
  /** Turns that are not counted. */
  readonly warmUp: number;
  readonly turns: number;
  /** Each run starts new processes. */
  readonly runs: number;
  /** How many of a turn's calls are under way at once. */
  readonly clients?: number;
}

type Request = { open: unknown } | { calls: number; clients: number } | { finish: true };

/** Makes this process a contender. `open` gets the setting that `inTurns` was given for it. */
export function serve<Setting>(open: (setting: Setting) => Work | Promise<Work>): void {
  let work: Work;
  let made = 0;
  const answer = async (request: Request): Promise<number> => {
    if ("open" in request) work = await open(request.open as Setting);
    else if ("finish" in request) await work.finish?.();
    else {
      await work.prepare?.();
      const last = made + request.calls;
      const client = async () => {
        while (made < last) await work.call(made++);
      };
      const start = performance.now();
      await Promise.all(Array.from({ length: request.clients }, client));
      return (performance.now() - start) / request.calls;
    }
    return 0;
  };
  process.on("message", (request: Request) => void answer(request).then((time) => process.send!(time)));
  process.on("disconnect", () => process.exit());
}

function ask(child: ChildProcess, request: Request): Promise<number> {
  return new Promise((resolve, reject) => {
    const fail = (code: number | null) => reject(new Error(`A contender's process ended with status ${code}`));
    child.once("exit", fail).once("message", (time: number) => (child.off("exit", fail), resolve(time)));
    child.send(request);
  });
}

/**
 * Starts `file`, which calls `serve`, once for each contender, and lets them take turns. It gives each one's
 * milliseconds for a call in every run: the median of that run's turns.
 */
export async function inTurns<Name extends string>(
  file: string,
  settings: Record<Name, unknown>,
  { calls, warmUp, turns, runs, clients = 1 }: Method,
): Promise<Record<Name, number[]>> {
  const names = Object.keys(settings) as Name[];
  const times = Object.fromEntries(names.map((name) => [name, [] as number[]])) as Record<Name, number[]>;
  for (let run = 0; run < runs; run++) {
    const children = names.map(() => fork(file));
    try {
      await Promise.all(children.map((child, index) => ask(child, { open: settings[names[index]!] ?? null })));
      const contenders = children.map((child, index): [Name, Contender] => [
        names[index]!,
        { run: () => ask(child, { calls, clients }), timesItself: true },
      ]);
      const medians = await interleave(Object.fromEntries(contenders), { rounds: turns, warmUp });
      for (const name of names) times[name].push(medians[name]!);
      await Promise.all(children.map((child) => ask(child, { finish: true })));
    } finally {
      for (const child of children) if (child.connected) child.disconnect();
    }
  }
  return times;
}
