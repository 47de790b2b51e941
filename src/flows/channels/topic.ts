import { quote } from "../../base/message-text";
import { checkOptions, isRecord } from "../../base/option-checks";
import { EmptyChannelError } from "../flow-errors";
import { SerializationError } from "../values/serialization-error";
import { sameValue } from "../values/same-value";
import { BaseChannel } from "./base-channel";

const SEEN = "__seen__";

/** The items that equal none of `known`, and none before them. */
function unseen<Item>(items: readonly Item[], known: readonly Item[]): Item[] {
  const isObject = (item: Item): boolean => typeof item === "object";
  const [objects, others] = [known.filter(isObject), new Set(known)];
  return items.filter((item) =>
    isObject(item)
      ? !objects.some((other) => sameValue(other, item)) && objects.push(item)
      : others.size < others.add(item).size,
  );
}

/**
 * A list of the values written in the last step, or with `accumulate` in all steps. A list written counts as its items.
 *
 * @example
 * ```ts
 * const builder = new StateGraph({ visited: new Topic<string>({ accumulate: true, unique: true }) });
 * ```
 */
export class Topic<Item = unknown> extends BaseChannel<Item[], Item | Item[], Item[]> {
  readonly accumulate: boolean;
  /** Whether a value is left out if it equals one that was written before, in any step. */
  readonly unique: boolean;
  private items: Item[] = [];
  /** With `unique`: the values of earlier steps that have left the list. */
  private seen: Item[] = [];

  constructor(options?: { accumulate?: boolean; unique?: boolean }) {
    super();
    if (options !== undefined) checkOptions("Topic", options, ["accumulate", "unique"]);
    this.accumulate = options?.accumulate ?? false;
    this.unique = options?.unique ?? false;
  }

  fromCheckpoint(checkpoint?: Item[]): this {
    if (!Array.isArray(checkpoint ?? []))
      throw new SerializationError(`The stored value of a Topic must be a list, not ${quote(checkpoint)}`);
    const channel = this.clone();
    const last: unknown = this.unique ? checkpoint?.at(-1) : undefined;
    const seen = isRecord(last) && Array.isArray(last[SEEN]) ? (last[SEEN] as Item[]) : undefined;
    channel.items = (seen ? checkpoint!.slice(0, -1) : checkpoint) ?? [];
    channel.seen = seen ?? [];
    return channel;
  }

  update(values: (Item | Item[])[]): boolean {
    const before = this.items;
    const written = this.unique ? unseen(values.flat() as Item[], this.seen.concat(before)) : (values.flat() as Item[]);
    const items = this.accumulate ? before.concat(written) : written;
    if (this.unique && !this.accumulate && before.length > 0) this.seen = this.seen.concat(before);
    this.items = items;
    return this.accumulate ? items.length > before.length : items.length + before.length > 0;
  }

  get(): Item[] {
    if (this.items.length === 0) throw new EmptyChannelError();
    return this.items;
  }

  /** The list, and after it an entry for the values that `unique` has to remember. */
  checkpoint(): Item[] {
    return this.seen.length > 0 ? [...this.items, { [SEEN]: this.seen } as Item] : this.items;
  }

  override isAvailable(): boolean {
    return this.items.length > 0;
  }
}
