import { InvalidArgumentError } from "../../base/invalid-argument-error";
import { didYouMean, quote } from "../../base/message-text";
import { UnknownNodeError } from "../flow-errors";
import { withHandlers } from "../langchain/callbacks";
import { currentScope } from "../nodes/task-scope";
import type { Field } from "../state/field";
import { describeIssues, validateWith } from "../state/validate-with";
import { warnOnce } from "../warn-once";
import type { Flow } from "./flow";
import { checkRunOptions, RUN_OPTION_NAMES, type Configurable, type RunOptions } from "./run-options";

/** What to use in place of an option that is not one here. */
const INSTEAD: Readonly<Record<string, string>> = {
  cache: " Each node keeps what its cachePolicy caches in this process.",
  control: " Stop a run with signal.",
  encoding: " Use model-state-graph/langgraph, or eventStream from model-state-graph/http.",
  inputKeys: " Give the graph an input schema.",
  thread_id: " Put it in configurable.",
};

const PLACE_KEYS = ["thread_id", "checkpoint_ns", "checkpoint_id", "checkpoint_map"];

/** The keys of `configurable` that name no place in a thread, if there are any. */
export function callersOwn(configurable: Configurable = {}): Configurable | undefined {
  const own = Object.entries(configurable).filter(([key]) => !PLACE_KEYS.includes(key));
  return own.length > 0 ? Object.fromEntries(own) : undefined;
}

/** `given` over `base`. Tags and callbacks add up, and `configurable` and `metadata` are merged. */
export function mergeOptions<Options extends RunOptions>(base: RunOptions | undefined, given: Options): Options {
  if (!base) return given;
  const merged: RunOptions = {
    ...base,
    ...Object.fromEntries(Object.entries(given ?? {}).filter(([, value]) => value !== undefined)),
  };
  if (base.configurable && given?.configurable) merged.configurable = { ...base.configurable, ...given.configurable };
  if (base.metadata && given?.metadata) merged.metadata = { ...base.metadata, ...given.metadata };
  if (base.tags && given?.tags) merged.tags = [...new Set([...base.tags, ...given.tags])];
  if (base.callbacks && given?.callbacks) merged.callbacks = withHandlers(base.callbacks, given.callbacks);
  return merged as Options;
}

function checkBreakpoints(flow: Flow, option: string, names: unknown): void {
  if (names === undefined || names === "*") return;
  if (!Array.isArray(names))
    throw new InvalidArgumentError(option, `${option} must be a list of nodes or '*', not ${quote(names)}`);
  for (const name of names)
    if (name !== "*" && !flow.nodes.has(name as string))
      throw new UnknownNodeError(name, option, [...flow.nodes.keys()]);
}

/** The fields that `outputKeys` names, if it is given. */
export function outputFields({ schema }: Flow, { outputKeys }: RunOptions): Field[] | undefined {
  if (outputKeys === undefined) return undefined;
  return [outputKeys].flat().map((key) => {
    const field = schema.byKey.get(key);
    if (field) return field;
    const hint = didYouMean(key, [...schema.byKey.keys()]);
    throw new InvalidArgumentError(
      "outputKeys",
      `outputKeys names ${quote(key)}, which the state does not have.${hint}`,
    );
  });
}

/** A call's options over the graph's own, checked, with the context as its schema gives it. */
export function checkedOptions(flow: Flow, given: RunOptions): RunOptions {
  checkRunOptions(given, (key) => {
    // A node or a tool hands its whole config on.
    if (currentScope() ?? ("taskId" in given || "toolCall" in given)) return;
    const hint = Object.hasOwn(INSTEAD, key) ? INSTEAD[key] : didYouMean(key, RUN_OPTION_NAMES);
    warnOnce(flow.warned, "ignored_option", `The run option ${quote(key)} has no effect.${hint}`);
  });
  let options = mergeOptions(flow.defaults, given);
  checkBreakpoints(flow, "interruptBefore", options.interruptBefore);
  checkBreakpoints(flow, "interruptAfter", options.interruptAfter);
  outputFields(flow, options);
  if (options.checkpointDuring === false) options = { ...options, durability: options.durability ?? "exit" };
  if (!flow.schema.contextSchema || options.context === undefined) return options;
  const result = validateWith(flow.schema.contextSchema, options.context);
  if (result.issues)
    throw new InvalidArgumentError("context", `The context is invalid. ${describeIssues(result.issues)}`);
  return { ...options, context: result.value };
}
