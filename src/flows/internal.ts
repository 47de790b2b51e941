/* What the other folders may ask of flows/, besides the public names of `index.ts`. */

// Run a compiled graph on a thread of the caller's saver, or only check an input for it.
export { CompiledStateGraph } from "./compiled-state-graph";
export { checkInput, runThread } from "./running/run-graph";

// Run one node that is in no graph, with its retries, and then commit its result.
export { takeNodeStep } from "./nodes/node-step";
export { retryPolicyFaults } from "./building/find-faults";

// From inside a node: ask which one is running, stage a value for its commit, wait for something, and blame an error on it.
export { runningNode } from "./nodes/task-scope";
export { stageEffect } from "./nodes/stage-effect";
export { waitInNode, type Wait, type WaitingCall } from "./nodes/wait";
export { thrownByNode } from "./flow-errors";
export { nodeError } from "./nodes/run-node";

// Write a saver: read and make configs, filter a list, and queue the callers of one process.
export { asThreadId, checkpointConfig, placeOf, taskPlaceOf, type Place } from "./savers/place";
export { matchesFilter } from "./savers/matches-filter";
export { ThreadLocks } from "./savers/thread-lock";

// Store checkpoints as JSON records. Most hold only changes, so one is read from its chain: the records since a whole one.
export { RecordCodec } from "./savers/record-codec";
export { asRecord, chainTo, wholeRecord, type CheckpointRecord, type Sized } from "./savers/stored-record";

// Turn a value into JSON and back, or copy it. `reading` says where a value that cannot be read was stored.
export { encodeValue } from "./values/value-encoder";
export { decodeValue } from "./values/decode-value";
export { escapeKey } from "./values/json-tree";
export { copyValue } from "./values/copy-value";
export { reading } from "./values/serialization-error";
export { FORMAT_VERSION } from "./savers/checkpoint";

// Build a layer for LangGraph.js's programs: its compiled graph, its messages, its zod metadata and its tools.
/** @internal */
export { forwardSettings } from "./compiled-state-graph";
export { NodeInterrupt } from "./flow-errors";
export { callersOwn, mergeOptions } from "./running/call-options";
export type { Flow } from "./running/flow";
export type { GraphSettings } from "./running/graph-settings";
export type { LangChain } from "./langchain/langchain";
export { langChainStorage } from "./langchain/ambient-config";
export { currentScope } from "./nodes/task-scope";
export { sideBySide } from "./nodes/side-by-side";
export { addAllMessages, withId } from "./state/add-messages";
export { AnnotationRoot } from "./state/annotation";
export { reducerTraits } from "./channels/reducer-traits";
export { registered } from "./state/schema-metadata";
export type { OverwriteValue } from "./channels/overwrite";
export type { EventFilter } from "./langchain/stream-events";
export type { StoreItem } from "./running/base-store";
export type { ToolEvent } from "./streams/stream-chunk";
export { kindOf } from "./values/kind-registry";

// Show a thread: what a checkpoint still has to run or to be told, and where a diagram starts and ends.
export { openWork } from "./history/open-work";
export { FLOW_ENDS } from "./constants";
