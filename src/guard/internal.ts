/* What the other folders may ask of guard/, beside its public API. They never see a write, a proposal or SQL. */

// The guard of a DataSource, and what was declared to it.
export { guardOf } from "./guard";
export { entityOf } from "./access/declared-entity";
export { auditedEntities, optionsOf, ruleFaults, whenStarted } from "./access/guard-access";

// One status field of one entity. It reads, lists, counts and locks its rows, gives their history, and moves one.
// A machine's own is its `statusField`.
export { isMachineOf, statusFieldsOf } from "./access/guard-access";
export { addressOf, checkSet } from "./machines/machine-arguments";
export type { StatusField } from "./access/status-field";
export type { StatusRow } from "./access/status-row";
export type { RowFilter } from "./access/row-listing";
export type { Entry, Traffic } from "./history/timeline";

// What a status field's rows and history add up to: its values and moves, and how long rows stay in each state.
export { FieldUsage } from "./access/field-usage";
export { TimeInStates } from "./access/time-in-states";
export type { Stays, Waiting } from "./access/time-in-states";
export type { MoveTally } from "./history/move-tally";

// Storing something with each move, in its transaction.
export { addRecorder, withRecorderRollback } from "./access/recorders";
export type { MoveRecorder, RecordedWrite, StoredEdit, StoredMove } from "./access/recorders";

// The tenant that `tenantField` holds the caller to.
export { heldTenant, ownRowsOf } from "./access/guard-access";

// Work that follows from a write is under the rules, even if the write was not.
export { underRules } from "./access/guard-access";

// Primary keys, of guarded entities and of others, and how our tables and links spell them.
export { storedRowName } from "./access/guard-access";
export { idOf, KEY_TEXT_LENGTH, TableKey } from "./tables/table-key";
export type { Key } from "./tables/table-key";

// The write context as it is stored, and the lengths of the columns that all our tables share.
export { ID_LENGTH, NAME_LENGTH, ofTenant, storeContext } from "./history/stored-context";
export type { StoredContext } from "./writes/move";

export type { ManagerOption } from "./machines/transition-options";
