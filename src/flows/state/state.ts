import { messageOf, quote } from "../../base/message-text";
import type { BaseChannel } from "../channels/base-channel";
import { LastValue } from "../channels/last-value";
import { Overwrite } from "../channels/overwrite";
import { ROOT } from "../constants";
import { EmptyChannelError, InvalidUpdateError } from "../flow-errors";
import { copyForState, copyValue, setCopy } from "../values/copy-value";
import { setOwn, type PlainObject } from "../values/plain-object";
import type { Field } from "./field";
import type { StateSchema } from "./state-schema";

export type Write = readonly [key: string, value: unknown];

/** The writes of one task, or of an input. */
export interface Writer {
  readonly writes: readonly Write[];
  /** Channels that have already taken these writes and no others, so that no reducer has to run on them again. */
  readonly reduced?: Map<Field, BaseChannel> | undefined;
}

interface FieldWrites {
  readonly values: unknown[];
  /** The channel after the first writer's values, and how many those are. */
  readonly head: BaseChannel | undefined;
  headLength: number;
}

function storedBy(channel: BaseChannel): unknown {
  try {
    return channel.checkpoint();
  } catch (error) {
    if (error instanceof EmptyChannelError) return undefined;
    throw error;
  }
}

/**
 * The state between two steps. Neither it nor any value in it ever changes, because users' code is only given copies.
 * So siblings, streams and savers can all hold on to it, and a step that fails leaves nothing to undo.
 */
export class State {
  private constructor(
    private readonly schema: StateSchema,
    private readonly channels: readonly BaseChannel[],
    /** Stored keys that this version of the graph does not have. They are passed on, so that a rollback finds them. */
    private readonly unknownKeys: PlainObject | undefined,
  ) {}

  /** The state that a checkpoint's values stand for, or without them the initial one. */
  static restore(schema: StateSchema, stored?: PlainObject): State {
    if (!stored)
      return new State(
        schema,
        schema.fields.map(({ channel }) => channel.fromCheckpoint()),
        undefined,
      );
    const channels = schema.fields.map(({ key, channel, overwrites, folds, mutates }) => {
      if (!Object.hasOwn(stored, key)) return channel.fromCheckpoint();
      const restored = channel.fromCheckpoint(mutates && !folds ? copyValue(stored[key]) : stored[key]);
      if (overwrites && stored[key] === undefined) restored.update([undefined]);
      return restored;
    });
    const unknownKeys = Object.entries(stored).filter(([key]) => !schema.byKey.has(key));
    return new State(schema, channels, unknownKeys.length > 0 ? Object.fromEntries(unknownKeys) : undefined);
  }

  /** The values for a checkpoint. */
  stored(): PlainObject {
    const values: PlainObject = { ...this.unknownKeys };
    for (const { key, index, overwrites, folds } of this.schema.fields) {
      const channel = this.channels[index]!;
      if ((overwrites || folds) && !channel.isAvailable()) continue;
      const value = storedBy(channel);
      if (value !== undefined || overwrites) setOwn(values, key, value);
    }
    return values;
  }

  /** The values themselves, which must not reach users' code. */
  shared(fields: readonly Field[]): PlainObject {
    return this.collect(fields, setOwn);
  }

  /** A copy of the values. */
  copy(fields: readonly Field[]): PlainObject {
    return this.collect(fields, (values, key, value) => setOwn(values, key, copyValue(value)));
  }

  /** A copy for a node or a router, whose large parts are copied when they are read. */
  view(fields: readonly Field[]): PlainObject {
    return this.collect(fields, setCopy);
  }

  private collect(fields: readonly Field[], set: typeof setOwn): PlainObject {
    const values: PlainObject = {};
    for (let at = 0; at < fields.length; at++) {
      const { key, index } = fields[at]!;
      const channel = this.channels[index]!;
      if (channel.isAvailable()) set(values, key, channel.get());
    }
    return this.schema.root ? (values[ROOT] as PlainObject) : values;
  }

  /** The state with these channels in place of its own. */
  with(replaced: ReadonlyMap<Field, BaseChannel>): State {
    const channels = this.channels.slice();
    for (const [{ index }, channel] of replaced) channels[index] = channel;
    return new State(this.schema, channels, this.unknownKeys);
  }

  /** A new channel: `from` after it has taken `values`. */
  reduce(field: Field, values: unknown[], from: BaseChannel = this.channels[field.index]!): BaseChannel {
    const { key, overwrites, folds, mutates } = field;
    if (values.length === 1 && from.constructor === LastValue) return LastValue.holding(values[0]);
    const held = (overwrites || folds) && !from.isAvailable() ? undefined : storedBy(from);
    const own = mutates ? copyForState(held, key) : held;
    try {
      const channel = from.fromCheckpoint(own);
      channel.update(mutates ? values.map(copyValue) : values);
      return channel;
    } catch (cause) {
      throw new InvalidUpdateError(`State key ${quote(key)} cannot take this step's writes. ${messageOf(cause)}`, {
        key,
        cause,
      });
    }
  }

  /**
   * The state after the writes, taken in order. `endsStep` also tells the channels that nobody wrote to.
   * A key that refuses its writes throws, unless `mayStay` lets it keep its value.
   */
  apply(writers: readonly Writer[], endsStep: boolean, mayStay?: (key: string) => boolean): State {
    const plain = writers.length === 1 && !mayStay ? this.applyPlain(writers[0]!) : undefined;
    if (plain) return plain;
    const written = this.byField(writers);
    const channels = this.channels.slice();
    for (const field of this.schema.fields) {
      const { values, head, headLength } = written[field.index] ?? NO_WRITES;
      if (values.length === 0 && !(endsStep && field.updatesEveryStep)) continue;
      try {
        if (head && headLength === values.length) channels[field.index] = head;
        else if (head && field.folds && !values.some(Overwrite.isInstance))
          channels[field.index] = this.reduce(field, values.slice(headLength), head);
        else channels[field.index] = this.reduce(field, values.length > 0 ? values : []);
      } catch (error) {
        if (!mayStay?.(field.key)) throw error;
      }
    }
    return new State(this.schema, channels, this.unknownKeys);
  }

  /** The state after writes that each came from a call of their own, and so cannot clash. */
  applyEach(writes: readonly Write[]): State {
    return writes.reduce<State>((state, write) => state.apply([{ writes: [write] }], false), this);
  }

  /** The short way, for one writer whose writes need no reducer to run, and each go to a key of their own. */
  private applyPlain({ writes, reduced }: Writer): State | undefined {
    if (this.schema.updatesEveryStep) return undefined;
    const channels = this.channels.slice();
    for (let at = 0; at < writes.length; at++) {
      const write = writes[at]!;
      const field = this.schema.byKey.get(write[0]);
      if (!field || channels[field.index] !== this.channels[field.index]) return undefined;
      const channel =
        reduced?.get(field) ?? (field.channel.constructor === LastValue ? LastValue.holding(write[1]) : undefined);
      if (!channel) return undefined;
      channels[field.index] = channel;
    }
    return new State(this.schema, channels, this.unknownKeys);
  }

  private byField(writers: readonly Writer[]): (FieldWrites | undefined)[] {
    const written: (FieldWrites & { first: Writer })[] = [];
    for (const writer of writers) {
      for (const [key, value] of writer.writes) {
        const field = this.schema.byKey.get(key);
        if (!field) continue;
        const entry = (written[field.index] ??= {
          values: [],
          head: writer.reduced?.get(field),
          headLength: 0,
          first: writer,
        });
        entry.values.push(value);
        if (entry.first === writer) entry.headLength++;
      }
    }
    return written;
  }
}

const NO_WRITES: FieldWrites = { values: [], head: undefined, headLength: 0 };
