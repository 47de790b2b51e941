import { channel } from "node:diagnostics_channel";

/** One message for each guarded write, however it ended. */
export const writeChannel = channel("model-state-graph:write");

/** One message for each transition, once it is committed. */
export const transitionChannel = channel("model-state-graph:transition");
