import { defineTransitions, ModelStateGraph, Transitions } from "model-state-graph";
import type {
  BusinessRule,
  Change,
  Guard,
  Machine,
  StatusGraph,
  TransitionFilter,
  TransitionsDefinition,
  TransitionsOptions,
  WatchedChange,
} from "model-state-graph";

/* Programs that spell out their types, and name no groups. */

type S = "open" | "done";
type E = "finish";
declare const guard: Guard;
declare class Item {
  id: number;
  status: S;
}

const definition: TransitionsDefinition<S, E> = { initial: "open", transitions: { open: ["done"], done: [] } };
const graph: StatusGraph<S, E> = defineTransitions(definition);
const options: TransitionsOptions<S> = { after: { open: { ms: 1, to: "done" } } };
Transitions<S>(graph, options);
ModelStateGraph.for(Item).addTransitions<"status", S>("status", graph);
const machine = guard.machine<Item, "status", S, E>(Item, "status", graph);

const filter: TransitionFilter<S> = { to: "done" };
const byEvent: TransitionFilter<S, E> = { event: "finish" };
machine.onTransition(filter, () => {});
machine.afterCommit(filter, () => {});
machine.afterCommit(byEvent, () => {});
export function listen<Event extends string>(any: Machine<Item, S, Event>) {
  return any.onTransition(filter, () => {});
}

export const ms: number | undefined = options.after?.open?.ms;
export const to: S | readonly S[] | undefined = definition.events?.finish.to;

const plain = { validate: (item: Item, change: Change) => change.isDirty("status") && item.id };
declare const forAnyModel: BusinessRule;
declare const typed: BusinessRule<Item>;
declare class PlainRule {
  validate(item: Item, change: Change): void;
}
ModelStateGraph.for<Item>("Item")
  .addModelRules({ validate(_item, _change: Change) {} })
  .addModelRules(plain, forAnyModel, typed, PlainRule, {
    validate: (_item, change) => change.getOriginal("id")?.toFixed(),
  })
  .addRules("id", plain, PlainRule)
  .addInvariant(plain, { watch: ["status"] })
  .addInvariant({ validate(_item: Item, _change: WatchedChange) {} }, { watch: ["status"] });
