import { InvalidArgumentError } from "../../base/invalid-argument-error";
import { quote } from "../../base/message-text";
import { checkOptions, isRecord } from "../../base/option-checks";
import { addKind, isTaken } from "./kind-registry";
import { langChainKind, type LangChainMessageClass } from "./langchain-message";
import type { PlainObject } from "./plain-object";
import type { ValueKind } from "./value-kind";

/** How the instances of a class are stored. */
export interface ClassOptions<Instance, Data> {
  /** Its name in stored data. By default the class's name, which a minifier may change. */
  name?: string | undefined;
  /** Gives the data to store. By default, the instance's own fields. */
  encode?: ((instance: Instance) => Data) | undefined;
  /** Builds an instance from that data. By default the fields are put back, and no constructor runs. */
  decode?: ((data: Data) => Instance) | undefined;
}

/** Whether a class or an ancestor is built in or has `#private` members. An instance's own fields do not rebuild it. */
function hasHiddenState(prototype: object): boolean {
  const parent = Object.getPrototypeOf(prototype) as object | null;
  if (parent === null) return false;
  const type: unknown = Object.getOwnPropertyDescriptor(prototype, "constructor")?.value;
  const source = typeof type === "function" ? Function.prototype.toString.call(type) : "";
  return /\bthis\.#|\[native code\]\s*\}$/.test(source) || hasHiddenState(parent);
}

function byOwnFields(prototype: PlainObject, tag: string): ValueKind {
  if (typeof prototype._getType === "function" && "lc_aliases" in prototype)
    return langChainKind(prototype.constructor as LangChainMessageClass, tag);
  return {
    tag,
    flatten: (value: object) => ({ ...value }),
    revive(data): unknown {
      if (!isRecord(data)) throw new TypeError("its data is not an object");
      return Object.create(prototype, Object.getOwnPropertyDescriptors(data));
    },
  };
}

/**
 * Lets instances of a class be stored in checkpoints. Call it in every process, before the first run.
 *
 * @example
 * ```ts
 * registerClass(URLSearchParams, { encode: String, decode: (query) => new URLSearchParams(query) });
 * ```
 */
export function registerClass<Instance extends object, Data = unknown>(
  type: abstract new (...args: never[]) => Instance,
  options: ClassOptions<Instance, Data> = {},
): void {
  const prototype: unknown = typeof type === "function" ? type.prototype : undefined;
  if (!isRecord(prototype)) throw new InvalidArgumentError("type", `registerClass needs a class, not ${quote(type)}`);
  checkOptions("registerClass", options, ["name", "encode", "decode"]);
  const { name = type.name, encode, decode } = options;
  if (!name) throw new InvalidArgumentError("name", "A class without a name needs the option name");
  if (!encode !== !decode) throw new InvalidArgumentError("options", "Give both encode and decode, or neither");
  if (!encode && hasHiddenState(prototype)) {
    throw new InvalidArgumentError(
      "options",
      `${quote(name)} has built-in or #private state, which its own fields do not hold. Give encode and decode`,
    );
  }
  const tag = `class:${name}`;
  if (isTaken(tag, prototype)) {
    throw new InvalidArgumentError("name", `Another class is registered as ${quote(name)}. Give this one its own name`);
  }
  addKind(
    prototype,
    encode && decode ? { tag, storedWhole: true, flatten: encode, revive: decode } : byOwnFields(prototype, tag),
  );
}
