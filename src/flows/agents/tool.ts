import type { StandardSchemaV1 } from "@standard-schema/spec";
import type { NodeConfig } from "../running/run-options";

/** A node's config, with the call that the tool is serving. */
export interface ToolConfig<Context = unknown> extends NodeConfig<Context> {
  toolCall: { id: string | undefined; name: string; args: unknown };
}

/** Something that a model can call. A LangChain tool is one too. */
export interface Tool<Args = never> {
  readonly name: string;
  /** For the model. */
  readonly description?: string | undefined;
  /** A Standard Schema, such as zod's, checks the arguments. Anything else is only passed on to the model's client. */
  readonly schema?: StandardSchemaV1<unknown, Args> | object | undefined;
  /** Gives text, data to send as JSON, or a `Command`. */
  invoke(args: Args, config: ToolConfig): unknown;
}

/** A tool, a LangChain tool, or a function that goes by its own name. */
export type ToolLike =
  | Tool
  | { readonly name: string; invoke(args: never, config: never): unknown }
  | ((args: never, config: ToolConfig) => unknown);
