/* What workers, the inspector, the command and NestJS may ask of threads/, beside its public API. */

// The threads of a DataSource. Their `runIfDue` and `abandoned` are for workers.
export { threadsOf } from "./threads";
export type { Threads } from "./threads";

// The flows that are registered, and the nodes of a Decision flow as a container gives them.
export { flowNamed, flowsOf } from "./thread-access";
export { DecisionFlow } from "./decisions/define-flow";
export { NodeSource } from "./decisions/decision-node";

// Hearing of due threads and of events, inside the transaction that causes them.
export { addListener } from "./thread-access";
export type { DueThread, ThreadListener } from "./thread-store";

// Telling a child's parent that nobody will try it again, and letting a test's time pass.
export { giveUpThread, whileTimePasses } from "./thread-access";

// The row that a thread belongs to.
export { drivenFieldOf, lockSubject } from "./thread-access";
export { typesOf } from "./subjects/subject-types";

// Reading threads for display, damaged ones too.
/** @internal */
export { abandonedAmong, checkpointsOf, countThreads, findThread } from "./thread-access";
export { inboxOf } from "./inbox/inbox-view";
export type { InboxView } from "./inbox/inbox-view";
export type { ThreadGroup } from "./thread-access";
export type { ListedCheckpoint } from "./storage/checkpoint-table";
export { hasEnded, THREAD_STATUSES } from "./thread";
export type { StateGraphThread } from "./thread";

// What a `tenant` filter must be, and the error for a value that the server would not take.
export { TENANT } from "./list-threads";
export { unstorable } from "./storage/stored-value";
