import type { BaseChannel } from "../channels/base-channel";
import { Overwrite } from "../channels/overwrite";
import { requireScope, type TaskScope } from "../nodes/task-scope";
import { SubgraphResult } from "../results/read-result";
import { readInput } from "../results/read-update";
import { beginWithInput } from "../running/begin";
import { mergeOptions } from "../running/call-options";
import type { Action, Flow } from "../running/flow";
import type { RunOptions } from "../running/run-options";
import type { Field } from "../state/field";
import type { Write } from "../state/state";
import type { StateSchema } from "../state/state-schema";
import { isPlainObject, setOwn, type PlainObject } from "../values/plain-object";
import { sameValue } from "../values/same-value";
import { runSubgraph, type Starter } from "./run-subgraph";

/** What `withConfig` gave a graph, under the config of the node that it is. Its limits stay its own. */
function optionsOf({ defaults }: Flow, { attempt: { config, run } }: TaskScope): RunOptions {
  if (!defaults) return {};
  const { configurable, metadata, tags, context } = config;
  const callbacks = run.trace ? config.callbacks : run.options.callbacks;
  return mergeOptions(defaults, { configurable, metadata, tags, context, callbacks });
}

/**
 * A graph as a node of another. A key that both fold starts from the parent's value, and the parent is then given the
 * subgraph's own writes rather than its total, so that nothing is folded in twice.
 */
export function subgraphNode(flow: Flow, parent: StateSchema): Action {
  if (flow.schema.root ?? parent.root) return wholeValueNode(flow, parent);
  return async (given) => {
    const scope = requireScope("subgraph");
    const { task } = scope.attempt;
    const parentField = (key: string): Field | undefined => parent.byKey.get(key);
    const values = given as PlainObject;

    const start: Starter = (run, from) => {
      const input: PlainObject = {};
      const seeds = new Map<Field, BaseChannel>();
      const shared = task.isSend ? [] : flow.schema.input.filter(({ key }) => Object.hasOwn(values, key));
      for (const field of shared) {
        if (field.folds && parentField(field.key)?.folds)
          seeds.set(field, field.channel.fromCheckpoint(values[field.key]));
        setOwn(input, field.key, values[field.key]);
      }
      const writes = readInput(flow, task.isSend ? given : input, seeds);
      return beginWithInput(run, { ...from, state: from.state.with(seeds), journal: [] }, writes);
    };
    const { state, position } = await runSubgraph(flow, scope, given, optionsOf(flow, scope), start);

    const output = state.shared(flow.schema.output.filter(({ key }) => parentField(key)));
    const journal = position.journal ?? [];
    const writes: Write[] = [];
    for (const key of Object.keys(output)) {
      const own = journal.filter((write) => write[0] === key);
      const isNew = parentField(key)!.overwrites && !task.isSend && !Object.hasOwn(values, key);
      if (!parentField(key)!.overwrites && !flow.schema.byKey.get(key)!.overwrites) {
        // The parent takes all these in one step, where an Overwrite would cancel the writes after it.
        if (own.some(([, value]) => Overwrite.isInstance(value))) writes.push([key, new Overwrite(output[key])]);
        else for (const write of own) writes.push(write);
      } else if (own.length > 0 || isNew) writes.push([key, output[key]]);
    }
    return new SubgraphResult(writes, output);
  };
}

/** Where either state is one value, the parent is given what the subgraph has changed of it. */
function wholeValueNode(flow: Flow, parent: StateSchema): Action {
  return async (given) => {
    const start: Starter = (run, from) => beginWithInput(run, from, readInput(flow, given));
    const scope = requireScope("subgraph");
    const { state } = await runSubgraph(flow, scope, given, optionsOf(flow, scope), start);
    const output = state.shared(flow.schema.output);
    if (!isPlainObject(output) || !isPlainObject(given)) return output;
    const isNew = ([key, value]: [string, unknown]): boolean =>
      !Object.hasOwn(given, key) || !sameValue(given[key], value);
    return Object.fromEntries(
      Object.entries(output).filter((entry) => isNew(entry) && (parent.root ?? parent.byKey.has(entry[0]))),
    );
  };
}
