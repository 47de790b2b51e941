import { quote } from "../../base/message-text";
import { addTo } from "../add-to";
import type { BaseChannel } from "../channels/base-channel";
import type { Coroutine } from "../../base/coroutine";
import type { Action, Flow, FlowNode } from "../running/flow";
import type { TaskResult } from "../running/task";
import type { Field } from "../state/field";
import type { State, Write } from "../state/state";
import { copyValue } from "../values/copy-value";
import { setLazily, type PlainObject } from "../values/plain-object";
import { TargetReader } from "./read-targets";

function byField(flow: Flow, writes: readonly Write[]): Map<Field, unknown[]> {
  const written = new Map<Field, unknown[]>();
  for (const [key, value] of writes) {
    const field = flow.schema.byKey.get(key);
    if (field) addTo(written, field, value);
  }
  return written;
}

/** Each written channel after these writes alone. The step adopts them, so that no reducer sees a write twice. */
export function tryWrites(flow: Flow, state: State, writes: readonly Write[]): Map<Field, BaseChannel> {
  const reduced = new Map<Field, BaseChannel>();
  const only = writes.length === 1 ? flow.schema.byKey.get(writes[0]![0]) : undefined;
  if (only) return reduced.set(only, state.reduce(only, [writes[0]![1]]));
  byField(flow, writes).forEach((values, field) => reduced.set(field, state.reduce(field, values)));
  return reduced;
}

/** Beside siblings, whose writes may have to come first, a reducer runs for a router only if that reads its key. */
function viewBesideSiblings(
  flow: Flow,
  state: State,
  writes: readonly Write[],
  reduced: Map<Field, BaseChannel>,
): PlainObject {
  const view = state.view(flow.schema.fields);
  for (const [field, values] of byField(flow, writes)) {
    setLazily(view, field.key, () => {
      const channel = reduced.get(field) ?? state.reduce(field, values);
      reduced.set(field, channel);
      return channel.isAvailable() ? copyValue(channel.get()) : undefined;
    });
  }
  return view;
}

/** The result with the targets of its node's routers, which see the state with that node's writes and no sibling's. */
export function* followRouters(
  flow: Flow,
  node: FlowNode,
  state: State,
  result: TaskResult,
  alone: boolean,
  ask: (route: Action, state: unknown) => unknown,
): Coroutine<TaskResult> {
  const isEager = alone || flow.schema.root !== undefined;
  const reduced = result.reduced ?? (isEager ? tryWrites(flow, state, result.writes) : new Map<Field, BaseChannel>());
  const targets = new TargetReader(flow);
  const source = (): string => `The router after ${quote(node.name)}`;
  for (const router of node.routers) {
    const view = isEager
      ? state.with(reduced).view(flow.schema.fields)
      : viewBesideSiblings(flow, state, result.writes, reduced);
    targets.read(yield ask(router.route, view), source, router);
  }
  const next = result.next.length > 0 ? result.next.concat(targets.tasks) : targets.tasks;
  return { writes: result.writes, next, reduced, shown: result.shown, cached: result.cached };
}
