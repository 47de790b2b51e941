import { quote } from "../../base/message-text";
import { isRecord } from "../../base/option-checks";
import { reducerTraits } from "../channels/reducer-traits";
import { InvalidUpdateError } from "../flow-errors";
import { setOwn, type PlainObject } from "../values/plain-object";
import { addMessages } from "./add-messages";

/** The first value says what is added: numbers, strings or lists. */
function addAll(value: unknown, given: readonly unknown[]): unknown {
  const updates = given.filter((update) => update !== undefined);
  const first = value ?? updates[0] ?? 0;
  const isList = Array.isArray(first);
  const type = typeof first === "string" ? "string" : "number";
  const unfit = updates.findIndex((update) => (isList ? !Array.isArray(update) : typeof update !== type));
  if (unfit >= 0)
    throw new InvalidUpdateError(`reducers.add takes ${isList ? "list" : type}s, not ${quote(updates[unfit])}`);
  if (isList) return appendAll(value, updates);
  return (updates as number[]).reduce((sum, update) => sum + update, (value ?? (type === "string" ? "" : 0)) as number);
}

function add(value: string, update: string): string;
function add<Item>(value: readonly Item[], update: readonly Item[]): Item[];
function add(value: number, update: number): number;
function add(value: unknown, update: unknown): unknown {
  return addAll(value, [update]);
}

function appendAll(value: unknown, updates: readonly unknown[]): unknown[] {
  const list = ([] as unknown[]).concat(value ?? []);
  for (const update of updates) {
    if (Array.isArray(update)) for (const item of update) list.push(item);
    else if (update !== undefined) list.push(update);
  }
  return list;
}

function mergeAll(value: unknown, updates: readonly unknown[]): PlainObject {
  const merged = { ...(value as PlainObject | undefined) };
  for (const update of updates) {
    if (isRecord(update)) for (const key of Object.keys(update)) setOwn(merged, key, update[key]);
    else if (update !== undefined) throw new InvalidUpdateError(`reducers.merge takes objects, not ${quote(update)}`);
  }
  return merged;
}

/**
 * Ready-made reducers. Each folds all the writes of a step in one pass, however many there are.
 *
 * @example
 * ```ts
 * const builder = new StateGraph({ total: { reducer: reducers.add, default: 0 } });
 * ```
 */
export const reducers = {
  /** Sums numbers, or joins strings or lists. */
  add,
  /** Appends an item, or the items of a list. */
  append: <Item>(value: readonly Item[], update: NoInfer<Item> | readonly NoInfer<Item>[]): Item[] =>
    appendAll(value, [update]) as Item[],
  /** Copies an object's keys over the value's, one level deep. */
  merge: <Value extends object>(value: Value, update: Partial<NoInfer<Value>>): Value =>
    mergeAll(value, [update]) as Value,
  /** Keeps the last write, also of several in one step. */
  replace: <Value>(_value: Value, update: Value): Value => update,
  addMessages,
} as const;

reducerTraits.set(reducers.add, { foldAll: addAll });
reducerTraits.set(reducers.append, { foldAll: appendAll });
reducerTraits.set(reducers.merge, { foldAll: mergeAll });
reducerTraits.set(reducers.replace, { foldAll: (_value, updates) => updates.at(-1) });
