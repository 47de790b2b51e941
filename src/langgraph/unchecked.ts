import type { RunnableConfig } from "@langchain/core/runnables";

/**
 * LangChain's type for a value that only the application knows. It stands where LangGraph.js leaves a type open, since
 * programs read such values without a cast.
 */
export type Unchecked = NonNullable<RunnableConfig["configurable"]>[string];

export type UncheckedRecord = Record<string, Unchecked>;
