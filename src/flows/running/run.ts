import type { Trace } from "../langchain/trace";
import type { Halt } from "../nodes/halt";
import type { Session } from "../nodes/session";
import type { CheckpointMetadata } from "../savers/checkpoint";
import type { ChunkStream } from "../streams/chunk-stream";
import { Reporter } from "../streams/reporter";
import { uniqueId } from "../unique-id";
import type { Flow } from "./flow";
import { Recorder } from "./recorder";
import type { RunOptions } from "./run-options";

/** What a node, and a graph that it calls, need of the run that it is in. */
export interface RunContext {
  readonly session: Session;
  /** In a subgraph, with what it inherits. */
  readonly options: RunOptions;
  /** Empty for the root. */
  readonly namespace: string;
  /** The checkpoint of each graph above, by namespace. */
  readonly parents: CheckpointMetadata["parents"];
  /** Whether its steps go to the session's saver. */
  readonly isStored: boolean;
  /** Absent while nobody reads a stream or a log. */
  readonly reporter: Reporter | undefined;
  /** Absent for a node that runs in no graph. */
  readonly flow?: Flow | undefined;
  /** Set while LangChain's callbacks are told of the run. */
  trace?: Trace | undefined;
}

/** One call of one graph, root or subgraph. */
export interface Run extends RunContext {
  readonly flow: Flow;
  readonly halt: Halt;
  readonly recorder: Recorder | undefined;
  readonly newId: (step: number) => string;
}

/** The context of a root graph, or of a node that runs in no graph. */
export function rootContext(session: Session, options: RunOptions, flow?: Flow): RunContext {
  return {
    session,
    options,
    namespace: "",
    parents: {},
    isStored: session.store !== undefined,
    reporter: undefined,
    flow,
  };
}

/** The context's `reporter` is that of the graph above. The run has its own, unless nobody is listening. */
export function createRun(
  flow: Flow,
  { session, options, namespace, parents, isStored, reporter: above }: RunContext,
  halt: Halt,
  stream: ChunkStream | undefined,
  newId: Run["newId"] = uniqueId,
): Run {
  if (options.timeout && options.timeout !== Infinity)
    halt.haltAfter(options.timeout, "The run took longer than its timeout");
  const recorder = isStored ? new Recorder(session, namespace, parents, options.durability === "exit") : undefined;
  const reporter =
    (stream ?? above ?? options.debug ?? flow.debug)
      ? new Reporter(flow, options, namespace, recorder, stream, above)
      : undefined;
  return { flow, session, options, namespace, parents, isStored, halt, recorder, reporter, newId, trace: undefined };
}
