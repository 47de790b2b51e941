import { InvalidUpdateError } from "../flow-errors";
import { Overwrite } from "./overwrite";
import { reducerTraits, type Reducer } from "./reducer-traits";
import { SingleValueChannel, type Initial } from "./single-value-channel";

function folded<Value, Update>(operator: Reducer<Value, Update>, value: Value, update: Update): Value {
  const result = operator(value, update);
  if (!(result instanceof Promise) || result === value || (result as unknown) === update) return result;
  result.catch(() => {});
  throw new InvalidUpdateError("Its reducer gave a promise, and a reducer must answer at once");
}

function overwritten(values: readonly unknown[]): unknown {
  const overwrites = values.filter(Overwrite.isInstance);
  if (overwrites.length === 1) return overwrites[0]!.__overwrite__;
  throw new InvalidUpdateError(`It takes one Overwrite in a step, and got ${overwrites.length}`);
}

/** Folds each write into its value with a reducer. Without an initial value, the first write is the value. */
export class BinaryOperatorAggregate<Value = unknown, Update = Value> extends SingleValueChannel<Value, Update> {
  /** @internal */
  readonly operator: unknown;

  constructor(operator: Reducer<Value, Update>, initial?: Initial<Value>) {
    super(initial);
    this.operator = operator;
  }

  update(values: Update[]): boolean {
    if (values.length === 0) return false;
    let value: unknown = this.held?.value;
    if (value === undefined && Overwrite.isInstance(values[0]))
      [value, values] = [values[0].__overwrite__, values.slice(1)];
    const operator = this.operator as Reducer<Value, Update>;
    const traits = reducerTraits.get(operator);
    if (values.some(Overwrite.isInstance)) value = overwritten(values);
    else if (traits) value = traits.foldAll(value, values);
    else for (const update of values) value = value === undefined ? update : folded(operator, value as Value, update);
    this.held = value === undefined ? undefined : { value: value as Value };
    return true;
  }
}
