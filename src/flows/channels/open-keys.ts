import { quote } from "../../base/message-text";
import { INTERRUPT } from "../constants";
import { InvalidUpdateError } from "../flow-errors";
import { setOwn, type PlainObject } from "../values/plain-object";
import { Overwrite } from "./overwrite";
import { SingleValueChannel } from "./single-value-channel";

/** The state of a graph without a schema. It takes any key, and each behaves as a `LastValue`. */
export class OpenKeys extends SingleValueChannel<PlainObject, PlainObject> {
  constructor() {
    super(() => ({}));
  }

  update(updates: PlainObject[]): boolean {
    const value = { ...this.get() };
    const written = new Set<string>();
    for (const [key, next] of updates.flatMap((update) => Object.entries(update))) {
      if (written.size === written.add(key).size)
        throw new InvalidUpdateError(
          `${quote(key)} takes one value in a step. Declare the state, and give it a reducer`,
        );
      if (key !== INTERRUPT) setOwn(value, key, next instanceof Overwrite ? next.value : next);
    }
    this.held = { value };
    return written.size > 0;
  }
}
