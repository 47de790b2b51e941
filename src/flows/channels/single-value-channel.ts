import { EmptyChannelError } from "../flow-errors";
import { copyValue } from "../values/copy-value";
import { BaseChannel } from "./base-channel";

/** A key's first value, or a function that gives it. Each run gets its own copy of a value. */
export type Initial<Value> = (() => Value) | NoInfer<Value>;

/** A channel that holds one value or none, and stores it as it is. */
export abstract class SingleValueChannel<Value, Update> extends BaseChannel<Value, Update, Value> {
  /** @internal */
  protected held: { value: Value } | undefined;
  private readonly initial: (() => Value) | undefined;

  constructor(initial?: Initial<Value>) {
    super();
    if (typeof initial === "function") this.initial = initial as () => Value;
    else if (initial !== undefined && initial !== null) {
      const value = copyValue(initial);
      this.initial = () => copyValue(value);
    }
    this.held = this.initial && { value: this.initial() };
  }

  fromCheckpoint(checkpoint?: Value): this {
    const channel = this.clone();
    channel.held = checkpoint === undefined ? this.initial && { value: this.initial() } : { value: checkpoint };
    return channel;
  }

  get(): Value {
    if (!this.held) throw new EmptyChannelError();
    return this.held.value;
  }

  checkpoint(): Value {
    return this.get();
  }

  override isAvailable(): boolean {
    return this.held !== undefined;
  }
}
