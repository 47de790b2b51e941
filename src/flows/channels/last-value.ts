import { InvalidUpdateError } from "../flow-errors";
import { SingleValueChannel } from "./single-value-channel";

/** Keeps the last value written, and takes at most one in a step. A key without a reducer is one of these. */
export class LastValue<Value = unknown> extends SingleValueChannel<Value, Value> {
  update(values: Value[]): boolean {
    if (values.length > 1) {
      throw new InvalidUpdateError(`It takes one value in a step, and got ${values.length}. Give it a reducer`);
    }
    if (values.length === 1) this.held = { value: values[0] as Value };
    return values.length === 1;
  }

  /** The channel after one write, made far sooner than a copy is. @internal */
  static holding(value: unknown): LastValue {
    const channel = new LastValue();
    channel.held = { value };
    return channel;
  }
}
