/** Where a run begins. */
export const START = "__start__";
/** Where a branch of a run ends. */
export const END = "__end__";
/** The key under which an interrupted run gives its open questions. */
export const INTERRUPT = "__interrupt__";

/** What a diagram of a flow marks as its way in and its way out. */
export const FLOW_ENDS = { entries: [START], exits: [END] };

/** The only key of a state that is one value: a graph's without a schema, or a list of messages. */
export const ROOT = "__root__";

/** The keys under which a task's record holds what is not a write to the state. */
export const GOTO = "__goto__";
export const ERROR = "__error__";
export const RESUME = "__resume__";
